"""The method's own cost on a cheap elementwise map: per evaluation, in memory, and to compile."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.peers import libraries

SIZES = {100: 300, 10**4: 300, 10**6: 100}  # unknowns: evaluations


def cheap_map(x: jax.Array, rates: jax.Array) -> jax.Array:
    return rates * x + 1


def ours(x0: jax.Array, rates: jax.Array, max_evals: int) -> libraries.Result:
    sol = jaxcaa.fixed_point(cheap_map, x0, (rates,), max_evals=max_evals)
    return libraries.Result(sol.value, sol.num_evals, sol.converged)


def theirs(x0: jax.Array, rates: jax.Array, max_evals: int, **settings: Any) -> libraries.Result:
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


def compile_row(max_evals: int) -> list[str]:
    def compile_anew(solve: Any) -> None:
        jax.clear_caches()
        report.compiled(functools.partial(solve, max_evals=max_evals), *example)

    example = problem(100)
    mine, other = report.best_times(
        [functools.partial(compile_anew, s) for s in (ours, theirs)], 10
    )
    return [f"{max_evals:,}", f"{mine:.2f}", f"{other:.2f}", f"{mine / other:.2f}x"]


def main() -> None:
    with jax.enable_x64(True):
        speed, costs = bandwidth(), []
        for n, max_evals in SIZES.items():
            costs.append(cost_row(n, max_evals, speed))
            report.progress(str(costs[-1]))
        compiles = [compile_row(10_000)]
    header = [
        "n",
        "µs per evaluation",
        "jaxopt over ours",
        "same, mixing every 5th step",
        "in passes over x",
        "peak vectors",
    ]
    report.publish(
        "scale",
        report.table(header, costs),
        f"A pass is the time to read or write `x` once at this machine's {speed / 1e9:.0f} GB/s.",
        report.table(
            ["`max_evals`", "trace and compile, s", "jaxopt, s", "ours over jaxopt"], compiles
        ),
        peers=["jaxopt"],
    )


if __name__ == "__main__":
    main()
