"""Time to solution on large problems, against plain iteration and jaxopt's best setting on each."""

import functools
import itertools
from typing import Any

import jax

from bench import report
from bench.peers.calls import run_jaxcaa
from bench.peers.libraries import run_jaxopt
from bench.peers.plain import run_plain
from bench.problems.large import LARGE_PROBLEMS

RTOL = 1e-6
GRID = list(itertools.product((5, 10), (1, 2, 5)))  # history, and steps from one mix to the next


def best_jaxopt(fn: Any, x0: jax.Array, args: Any, budget: int) -> tuple[Any, str]:
    """A setting that needs `budget` evaluations has lost, and is not run any further."""

    def solve(history: int, x0: jax.Array, args: Any, frequency: int) -> Any:
        settings = {"history_size": history, "mixing_frequency": frequency, "ridge": 1e-20}
        return run_jaxopt(fn, x0, *args, rtol=RTOL, max_evals=budget, **settings)

    jitted, found = jax.jit(solve, static_argnums=0), []
    for history, frequency in GRID:
        with jax.default_matmul_precision("highest"):  # as in `report.compiled`
            executable = jitted.lower(history, x0, args, frequency).compile()
        run = functools.partial(executable, x0, args)
        seconds, result = report.timed(functools.partial(run, frequency))
        found.append((not result.converged, seconds, history, frequency, run))
    *_, history, frequency, run = min(found)
    return lambda: jax.block_until_ready(run(frequency)), f"{history}, {frequency}"


def measure(name: str) -> tuple[list[str], float, float]:
    fn, x0, args = LARGE_PROBLEMS[name]()
    ours, plain = (
        report.compiled(functools.partial(solve, fn, rtol=RTOL), x0, *args).run
        for solve in (run_jaxcaa, run_plain)
    )
    single = report.compiled(functools.partial(run_jaxcaa, fn, rtol=RTOL, degree=1), x0, *args).run
    theirs, setting = best_jaxopt(fn, x0, args, 4 * int(single().num_evals))
    results = [run() for run in (ours, theirs, plain)]
    assert all(result.converged for result in results), name
    mine, *others = times = report.best_times([ours, theirs, plain, single])
    row = [
        name,
        f"{x0.size:,}",
        " / ".join(f"{result.num_evals:,}" for result in results),
        " / ".join(f"{1e3 * seconds:,.0f}" for seconds in times[:3]),
        setting,
        *(f"{other / mine:.2f}x" for other in others),
    ]
    report.progress(str(row))
    return row, others[0] / mine, others[1] / mine


def main() -> None:
    with jax.enable_x64(True):
        rows, *ratios = zip(*map(measure, LARGE_PROBLEMS), strict=True)
    header = ["jaxcaa / jaxopt / plain", "unknowns", "evaluations", "ms"]
    header += ["jaxopt's history, period", "speed-up over jaxopt", "over plain", "over `degree=1`"]
    means = (f"**{report.geometric_mean(column):.2f}x**" for column in ratios)
    summary = ["**geometric mean**", "", "", "", "", *means, ""]
    report.publish("large", report.table(header, [*rows, summary]), peers=["jaxopt"])
    on_jaxopt, on_plain = map(report.geometric_mean, ratios)
    report.headline(
        "large", f"{on_plain:.1f}x the speed of plain iteration, {on_jaxopt:.1f}x that of jaxopt"
    )


if __name__ == "__main__":
    main()
