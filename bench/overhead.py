"""What Python costs: a repeated call outside `jit`, and an evaluation with `jit=False`."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcaa
from bench import report


def evaluation_row(n: int, evaluations: int) -> list[str]:
    rates, x0 = 1 - np.geomspace(1e-7, 1, n), np.zeros(n)

    def fn(x: np.ndarray) -> np.ndarray:
        return rates * x + 1

    def ours() -> None:
        sol = jaxcaa.fixed_point(fn, x0, rtol=0, atol=0, max_evals=evaluations, jit=False)
        assert sol.num_evals == evaluations

    def theirs(memory: int) -> None:
        options = {"M": memory, "alpha": 1, "line_search": None, "maxiter": evaluations - 1}
        with contextlib.suppress(scipy.optimize.NoConvergence):
            scipy.optimize.anderson(lambda x: fn(x) - x, x0, f_tol=0, **options)

    runs = [ours, functools.partial(theirs, 5), functools.partial(theirs, 10), lambda: fn(x0)]
    *solves, one_map = report.best_times(runs, 4)
    return [f"{n:,}", *(f"{1e6 * (seconds / evaluations - one_map):,.0f}" for seconds in solves)]


def call_row() -> list[str]:
    rates = jnp.linspace(0, 0.9, 10)

    def solve(rates: jax.Array) -> jax.Array:
        return jaxcaa.fixed_point(lambda x: rates * x + 1, rates).value

    calls = solve, jax.jit(solve), jax.grad(lambda rates: solve(rates).sum())
    times = report.best_times([lambda f=f: f(rates).block_until_ready() for f in calls], 3)
    return [f"{1e3 * seconds:.2f}" for seconds in times]


def main() -> None:
    header = ["n", "`jit=False`, µs", "SciPy's `anderson`, `M=5`", "`M=10`"]
    evaluations = report.table(header, [evaluation_row(100, 200), evaluation_row(10**6, 40)])
    calls = report.table(
        ["a repeated call, ms", "under `jit`", "its `grad`, outside `jit`"], [call_row()]
    )
    report.publish("overhead", evaluations, calls, peers=["scipy"])


if __name__ == "__main__":
    main()
