"""The solver's own cost on a cheap map: compiled, with `jit=False`, and for a repeated call."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcaa
from bench import report
from bench.peers import calls, libraries

SIZES = {100: 300, 10**4: 300, 10**6: 100}  # unknowns: evaluations


def cheap_map(x: jax.Array, rates: jax.Array) -> jax.Array:
    return rates * x + 1


def ours(x0: jax.Array, rates: jax.Array, max_evals: int) -> calls.Result:
    sol = jaxcaa.fixed_point(cheap_map, x0, (rates,), max_evals=max_evals)
    return calls.Result(sol.value, sol.num_evals, sol.converged)


def theirs(x0: jax.Array, rates: jax.Array, max_evals: int, **settings: Any) -> calls.Result:
    return libraries.run_jaxopt(
        cheap_map, x0, rates, rtol=0, max_evals=max_evals, history_size=10, **settings
    )


def problem(n: int) -> tuple[jax.Array, jax.Array]:
    return jnp.zeros(n), jnp.asarray(1 - np.geomspace(1e-7, 1, n))


def bandwidth() -> float:
    """Bytes a second, read plus written, of an in-place update too large for any cache."""
    x, passes = jnp.zeros(2 * 10**7), 20
    update = jax.jit(lambda x: x + 1, donate_argnums=0)

    def stream() -> None:
        nonlocal x
        for _ in range(passes):
            x = update(x)
        x.block_until_ready()

    return 2 * passes * x.nbytes / report.best_times([stream])[0]


def cost_row(n: int, max_evals: int, bytes_per_second: float) -> list[str]:
    solvers = [ours, theirs, functools.partial(theirs, mixing_frequency=5)]
    runs = [
        report.compiled(functools.partial(s, max_evals=max_evals), *problem(n)) for s in solvers
    ]
    counts = [int(run.run().num_evals) for run in runs]
    mine, *others = np.divide(
        report.best_times([run.run for run in runs], 6 if n == 10**6 else 2), counts
    )
    memory, vector = runs[0].executable.memory_analysis(), problem(n)[0].nbytes
    # Beside the solver's own buffers, x0 and the result count; the map's data does not.
    vectors = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / vector + 1
    ratios = [f"{other / mine:.2f}x" for other in others]
    passes = f"{mine * bytes_per_second / vector:.0f}" if n >= 10**6 else ""
    return [f"{n:,}", f"{1e6 * mine:,.1f}", *ratios, passes, f"{vectors:.1f}"]


def python_row(n: int, evaluations: int) -> list[str]:
    rates, x0 = 1 - np.geomspace(1e-7, 1, n), np.zeros(n)

    def fn(x: np.ndarray) -> np.ndarray:
        return rates * x + 1

    def by_jaxcaa() -> None:
        sol = jaxcaa.fixed_point(fn, x0, rtol=0, atol=0, max_evals=evaluations, jit=False)
        assert sol.num_evals == evaluations

    def by_scipy(memory: int) -> None:
        options = {"M": memory, "alpha": 1, "line_search": None, "maxiter": evaluations - 1}
        with contextlib.suppress(scipy.optimize.NoConvergence):
            scipy.optimize.anderson(lambda x: fn(x) - x, x0, f_tol=0, **options)

    runs = [by_jaxcaa, *(functools.partial(by_scipy, M) for M in (5, 10)), lambda: fn(x0)]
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
    with jax.enable_x64(True):
        speed = bandwidth()
        costs = [cost_row(n, max_evals, speed) for n, max_evals in SIZES.items()]
    header = ["n", "µs per evaluation", "speed-up over jaxopt", "if that mixes every 5th step"]
    report.publish(
        "compiled step",
        report.table([*header, "in passes over x", "peak copies of x"], costs),
        f"A pass is the time to read or write `x` once at this machine's {speed / 1e9:.0f} GB/s.",
        peers=["jaxopt"],
    )
    rows = [python_row(100, 200), python_row(10**6, 40)]
    header = ["n", "`jit=False`, µs", "SciPy's `anderson`, `M=5`", "`M=10`"]
    report.publish("python step", report.table(header, rows), peers=["scipy"])
    report.headline("python step", "{1} µs, against {3} µs".format(*rows[0]))
    header = ["a repeated call, ms", "under `jit`", "its `grad`, outside `jit`"]
    report.publish("repeated call", report.table(header, [call_row()]))


if __name__ == "__main__":
    main()
