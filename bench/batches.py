"""Vmapped sweeps of small problems against the fastest plain loop, and an equilibrium layer."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.peers.calls import run_jaxcaa
from bench.peers.plain import plain_sweeps, run_plain
from bench.problems.batches import HELD_OUT_BATCHES, TUNING_BATCHES, Batch

RTOL = {"float32": 1e-4, "float64": 1e-8}
Sweep = Callable[[], Batch]


def measure(make: Sweep, rtol: float) -> tuple[list[str], float | None]:
    """A row, and the speed-up, of which there is none unless both solve every member."""
    fn, x0, batch = make()
    members = len(jax.tree.leaves(batch)[0])
    ours = report.compiled(jax.vmap(functools.partial(run_jaxcaa, fn, x0, rtol=rtol)), batch)
    ways = plain_sweeps(functools.partial(run_plain, fn, x0, rtol=rtol), members)
    way, plain = report.fastest({name: report.compiled(f, batch).run for name, f in ways.items()})
    times = report.best_times([ours.run, plain])
    results = ours.run(), plain()
    ratio = times[1] / times[0] if all(result.converged.all() for result in results) else None
    row = [
        make.__name__,
        f"{members:,} of {x0.size}",
        " / ".join(f"{np.mean(result.converged):.1%}" for result in results),
        " / ".join(f"{result.num_evals.max():,}" for result in results),
        way,
        " / ".join(f"{1e3 * seconds:.1f}" for seconds in times),
        "not all solved" if ratio is None else f"{ratio:.2f}x",
    ]
    report.progress(str(row))
    return row, ratio


def sweeps_table(sweeps: Sequence[Sweep], dtype: str) -> tuple[str, list[float]]:
    """Also each sweep's speed-up."""
    with jax.enable_x64(dtype == "float64"):
        rows, found = zip(*(measure(make, RTOL[dtype]) for make in sweeps), strict=True)
    ratios = [ratio for ratio in found if ratio is not None]
    header = [f"{dtype}: jaxcaa / plain", "problems, unknowns", "solved", "most evaluations"]
    header += ["fastest plain loop", "ms", "speed-up"]
    mean = ["**geometric mean**", *[""] * 5, f"**{report.geometric_mean(ratios):.2f}x**"]
    return report.table(header, [*rows, mean]), ratios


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
        f"{single:.1f}x the speed of the fastest plain loop in float32, {double:.1f}x in float64, "
        f"{min(map(min, ratios)):.2f}x at worst",
    )


def main() -> None:
    publish_sweeps("sweeps", TUNING_BATCHES)
    publish_sweeps("held-out sweeps", HELD_OUT_BATCHES)
    report.publish("equilibrium layer", training_table())


if __name__ == "__main__":
    main()
