"""What the bound `C` on the weights buys: the default method beside the same one without it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxcaa
from bench import report
from bench.problems import classic
from bench.problems.applied import MORE_PROBLEMS

BUDGET, SEEDS = 3000, 10
Case = tuple[Callable[[np.ndarray], Any], np.ndarray, float]  # the map, the start and `rtol`


def as_given(rtol: float) -> Iterator[Case]:
    for make in (classic.PROBLEMS | MORE_PROBLEMS).values():
        fn, x0 = make()
        yield jax.jit(fn), np.asarray(x0), rtol


def far_starts() -> Iterator[Case]:
    """On the problems whose maps are defined everywhere."""
    for name in ("logistic", "lasso_diabetes", "sinkhorn", "kinked", "value_iteration"):
        fn, x0 = classic.PROBLEMS[name]()
        fn = jax.jit(fn)
        for start in 100 * np.random.default_rng(0).normal(size=(SEEDS, *x0.shape)):
            yield fn, start, 1e-8


def noisy() -> Iterator[Case]:
    """The noise is a third of the tolerance."""
    for fn, x0, rtol in as_given(1e-3):
        rng, size = np.random.default_rng(0), np.linalg.norm(fn(x0) - x0) / x0.size**0.5

        def with_noise(x: Any, fn: Any = fn, rng: Any = rng, size: float = rtol * size / 3) -> Any:
            return fn(x) + size * rng.normal(size=x.shape)

        yield with_noise, x0, rtol


def row(label: str, cases: Iterator[Case]) -> list[Any]:
    def count(fn: Any, x0: np.ndarray, rtol: float, min_C: float) -> int:
        method = jaxcaa.Adaptive(min_C=min_C)
        sol = jaxcaa.fixed_point(fn, x0, method=method, rtol=rtol, max_evals=BUDGET, jit=False)
        return int(sol.num_evals) if sol.converged else 2 * BUDGET

    both = np.array([[count(*case, min_C) for min_C in (1, np.inf)] for case in cases]).T
    cells = [f"{report.geometric_mean(c):.1f} ({np.sum(c <= BUDGET)})" for c in both]
    return [
        label,
        both.shape[1],
        *cells,
        f"{np.sum(both[0] < both[1])} / {np.sum(both[0] > both[1])}",
    ]


def main() -> None:
    with jax.enable_x64(True):
        rows = [row("as given", as_given(1e-8)), row("far starts", far_starts())]
        rows.append(row("a noisy map", noisy()))
    with jax.enable_x64(False):
        rows.append(row("float32", as_given(1e-4)))
    header = ["evaluations (solved)", "problems", "with `C`", "without", "`C` wins / loses"]
    report.publish("constraint", report.table(header, rows))


if __name__ == "__main__":
    main()
