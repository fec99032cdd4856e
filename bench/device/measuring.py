"""Compile many programs at once, and then time them one after another."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from bench import report

Row = dict[str, Any]


class Entrant(NamedTuple):
    """A lowered program that returns a `Result`, and its arguments."""

    lowered: Any
    arguments: tuple[Any, ...]
    is_float64: bool
    is_ours: bool


def entrant(function: Callable[..., Any], *arguments: Any, is_ours: bool = False) -> Entrant:
    """All get the same precision, as none could reach the tolerance with TF32 products."""
    with jax.default_matmul_precision("highest"):
        lowered = jax.jit(function).lower(*arguments)
    return Entrant(lowered, arguments, jax.config.jax_enable_x64, is_ours)


def timed_rows(cases: dict[str, dict[str, Entrant]]) -> Iterator[Row]:
    """A row for each entrant of each case. It has not `passed` if one of ours fails to solve."""
    with ThreadPoolExecutor() as pool:
        compiling = {
            case: [pool.submit(each.lowered.compile) for each in entrants.values()]
            for case, entrants in cases.items()
        }
    for case, entrants in cases.items():
        try:
            executables = [future.result() for future in compiling[case]]
            yield from _rows(case, entrants, executables)
        except jax.errors.JaxRuntimeError as error:  # such as a lack of memory
            yield {"case": case, "error": str(error)[:300], "passed": False}


def _rows(case: str, entrants: dict[str, Entrant], executables: list[Any]) -> Iterator[Row]:
    def runner(each: Entrant, executable: Any) -> Callable[[], Any]:
        def run() -> Any:
            with jax.enable_x64(each.is_float64):
                return jax.block_until_ready(executable(*each.arguments))

        return run

    runs = list(map(runner, entrants.values(), executables))
    times = report.best_times(runs, 0.2)
    for (name, each), run, seconds in zip(entrants.items(), runs, times, strict=True):
        result = run()
        solved = float(np.mean(np.asarray(result.converged)))
        yield {
            "case": case,
            "solver": name,
            "ms": 1e3 * seconds,
            "evaluations": int(np.max(np.asarray(result.num_evals))),
            "solved": solved,
            "passed": solved == 1 or not each.is_ours,
        }
