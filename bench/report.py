"""Timing, and writing each benchmark's results where the manual and the README include them."""

import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

DOCS = Path(__file__).parent.parent / "docs"
COLOURS = {
    "jaxcaa": "tab:blue",
    "jaxcaa with a history": "tab:cyan",
    "plain iteration": "tab:gray",
    "tuned jaxopt": "tab:orange",
    "Broyden": "tab:green",
    "SQUAREM": "tab:purple",
}
_LONGEST_TURN = 1.0


class Compiled(NamedTuple):
    run: Callable[[], Any]
    compile_seconds: float  # tracing, lowering and compiling
    executable: Any


def compiled(function: Callable[..., Any], *arguments: Any) -> Compiled:
    start = time.perf_counter()
    # With TF32 products, an accelerator's default, a peer could not reach the tolerance.
    with jax.default_matmul_precision("highest"):
        executable = jax.jit(function).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    return Compiled(lambda: jax.block_until_ready(executable(*arguments)), seconds, executable)


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def best_times(runs: Sequence[Callable[[], Any]], seconds: float = 1.0) -> list[float]:
    """The fastest round after a warm-up. Runs take equal turns, to share the machine's noise."""
    times = [[_mean_time(run, 0)] for run in runs]
    turn = min(max(record[0] for record in times) + seconds / 200, _LONGEST_TURN)
    deadline = time.perf_counter() + seconds
    while len(times[0]) < 3 or time.perf_counter() < deadline:
        for run, record in zip(runs, times, strict=True):
            record.append(_mean_time(run, turn))
    return [min(record[1:]) for record in times]


def fastest(runs: Mapping[str, Callable[[], Any]]) -> tuple[str, Callable[[], Any]]:
    """The name and the run that takes least time, by the better of two calls."""
    name = min(runs, key=lambda name: min(timed(runs[name])[0] for _ in range(2)))
    return name, runs[name]


def _mean_time(run: Callable[[], Any], seconds: float) -> float:
    """Timed alone, a short run would start cold, and could slip between two disturbances."""
    start, calls = time.perf_counter(), 0
    while not calls or (time.perf_counter() - start) * (calls + 0.5) < seconds * calls:
        run()
        calls += 1
    return (time.perf_counter() - start) / calls


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def count_and_share(cases: np.ndarray) -> str:
    return f"{cases.sum()} ({cases.mean():.2%})" if cases.any() else "0"


def progress(text: str) -> None:
    print(f"  {text}", flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def details(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table that helps whoever works on the solver, and is too long for the manual."""
    print(table(header, rows), end="\n\n", flush=True)


def publish(name: str, *blocks: str, peers: Sequence[str] = (), verb: str = "Measured") -> None:
    """Print the blocks, and write them into the manual with the machine that they come from."""
    text = "\n\n".join([*blocks, f"{verb} on {machine(peers)}."])
    replace_block(name, f"\n\n{text}\n\n")


def headline(name: str, text: str) -> None:
    """One line for the summary in docs/performance.md, and for the README if it quotes that."""
    replace_block(f"headline: {name}", text)


def machine(peers: Sequence[str] = ()) -> str:
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("jax", *peers))
    return f"{_hardware()}; Python {platform.python_version()}, {versions}"


def pages() -> list[Path]:
    return [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def replace_block(name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->`, on every page."""
    print(text, flush=True)
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    block = re.compile(f"{re.escape(opening)}.*?{re.escape(closing)}", re.DOTALL)
    found = [page for page in pages() if block.search(page.read_text())]
    if not found:
        raise LookupError(f"No page has a block {opening}.")
    for page in found:
        page.write_text(block.sub(lambda _: opening + text + closing, page.read_text()))


def _hardware() -> str:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return f"{device.device_kind} ({device.platform})"
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return f"a CPU ({names[0] if names else platform.machine()}, {os.cpu_count()} cores)"
