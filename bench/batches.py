"""Vmapped sweeps of small problems against a vmapped plain loop, and an equilibrium layer."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.peers.libraries import run_jaxcaa
from bench.peers.plain import run_plain
from bench.problems.batches import HELD_OUT_BATCHES, TUNING_BATCHES, Batch

RTOL = {"float32": 1e-4, "float64": 1e-8}
Sweep = Callable[[], Batch]


def measure(make: Sweep, rtol: float) -> tuple[list[str], float]:
    fn, x0, batch = make()
    runs = [
        report.compiled(jax.vmap(functools.partial(solve, fn, x0, rtol=rtol)), batch)
        for solve in (run_jaxcaa, run_plain)
    ]
    times, results = report.best_times([run.run for run in runs]), [run.run() for run in runs]
    row = [
        make.__name__,
        f"{len(results[0].num_evals):,} of {x0.size}",
        " / ".join(f"{np.mean(result.converged):.1%}" for result in results),
        " / ".join(f"{result.num_evals.max():,}" for result in results),
        " / ".join(f"{1e3 * seconds:.1f}" for seconds in times),
        f"{times[1] / times[0]:.2f}x",
    ]
    report.progress(str(row))
    return row, times[1] / times[0]


def sweeps_table(sweeps: Sequence[Sweep], dtype: str) -> tuple[str, tuple[float, ...]]:
    """Also each sweep's speed-up."""
    with jax.enable_x64(dtype == "float64"):
        rows, ratios = zip(*(measure(make, RTOL[dtype]) for make in sweeps), strict=True)
    header = [f"{dtype}: jaxcaa / plain", "problems, unknowns", "solved", "most evaluations", "ms"]
    mean = ["**geometric mean**", "", "", "", "", f"**{report.geometric_mean(ratios):.2f}x**"]
    return report.table([*header, "speed-up"], [*rows, mean]), ratios


def training_table(budget: int = 12) -> str:
    """The loss and gradient of a layer of width 64, which is solved for each of 128 samples."""
    rng = np.random.default_rng(0)
    weights, inputs = 0.9 * rng.normal(size=(64, 64)) / 8, rng.normal(size=(128, 64))
    adjoint = jaxcaa.Adjoint(max_evals=budget, truncate=True)

    def layer(z: jax.Array, w: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.tanh(w @ z + x)

    def solved(w: jax.Array, x: jax.Array) -> jax.Array:
        return jaxcaa.fixed_point(layer, 0 * x, (w, x), max_evals=budget, adjoint=adjoint).value

    def unrolled(w: jax.Array, x: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda z, _: (layer(z, w, x), None), 0 * x, length=budget)[0]

    def loss(model: Any, w: jax.Array, xs: jax.Array) -> jax.Array:
        return jnp.sum(jax.vmap(model, (None, 0))(w, xs) ** 2)

    with jax.enable_x64(False):
        steps = (jax.value_and_grad(functools.partial(loss, model)) for model in (solved, unrolled))
        data = jnp.asarray(weights), jnp.asarray(inputs)
        ours, theirs = report.best_times([report.compiled(step, *data).run for step in steps], 3)
    row = [f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{ours / theirs:.1f}x"]
    return report.table(["a training step, ms", "unrolled", "ratio"], [row])


def publish_sweeps(name: str, sweeps: Sequence[Sweep]) -> None:
    tables, ratios = zip(*(sweeps_table(sweeps, dtype) for dtype in RTOL), strict=True)
    report.publish(name, *tables)
    single, double = map(report.geometric_mean, ratios)
    report.headline(
        name,
        f"{single:.1f}x the speed of plain iteration in float32, {double:.1f}x in float64, "
        f"{np.min(ratios):.1f}x at worst",
    )


def main() -> None:
    publish_sweeps("sweeps", TUNING_BATCHES)
    publish_sweeps("held-out sweeps", HELD_OUT_BATCHES)
    report.publish("equilibrium layer", training_table())


if __name__ == "__main__":
    main()
