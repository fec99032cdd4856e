"""Vmapped sweeps of small problems against the fastest plain loop, and an equilibrium layer."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.peers.calls import Result, run_jaxcaa
from bench.peers.light import run_momentum, run_squarem
from bench.peers.plain import plain_sweeps, run_plain
from bench.problems.batches import (
    DIFFERENTIATED,
    HELD_OUT_BATCHES,
    TUNING_BATCHES,
    Batch,
    programmes,
)

RTOL = {"float32": 1e-4, "float64": 1e-8}
Sweep = Callable[[], Batch]
PEERS = {
    "restarted momentum": [functools.partial(run_momentum, damping=d) for d in (1, 2 / 3)],
    "SQUAREM": [run_squarem],
}


def ways_to_sweep(run: Callable[..., Result], sweep: Batch, **limits: Any) -> dict[str, Any]:
    fn, x0, batch = sweep
    return plain_sweeps(functools.partial(run, fn, x0, **limits), len(jax.tree.leaves(batch)[0]))


def best_peer(settings: Sequence[Any], sweep: Batch, way: str, **limits: Any) -> Any:
    """Its fastest run, in batches or in that `way`. None if each leaves a member unsolved."""
    runs = {}
    for setting in settings:
        ways = ways_to_sweep(setting, sweep, **limits)
        for name in dict.fromkeys(["batches of 128", way]):
            run = report.compiled(ways[name], sweep[2]).run
            if not run().converged.all():
                break
            runs[f"{setting}, {name}"] = run
    return report.fastest(runs)[1] if runs else None


def by_jaxcaa(sweep: Batch, rtol: float) -> Callable[[], Result]:
    fn, x0, batch = sweep
    return report.compiled(jax.vmap(functools.partial(run_jaxcaa, fn, x0, rtol=rtol)), batch).run


def measure(make: Sweep, rtol: float) -> tuple[list[str], float | None]:
    """A row, and the speed-up, of which there is none unless both solve every member."""
    _, x0, batch = sweep = make()
    ways = ways_to_sweep(run_plain, sweep, rtol=rtol)
    way, plain = report.fastest({name: report.compiled(f, batch).run for name, f in ways.items()})
    ours = by_jaxcaa(sweep, rtol)
    results = ours(), plain()
    budget = 2 * int(results[1].num_evals.max())
    peers = [best_peer(each, sweep, way, rtol=rtol, max_evals=budget) for each in PEERS.values()]
    runs = [ours, plain, *filter(None, peers)]
    seconds = dict(zip(runs, report.best_times(runs), strict=True))
    is_solved = all(result.converged.all() for result in results)
    row = [
        make.__name__,
        f"{len(jax.tree.leaves(batch)[0]):,} of {x0.size}",
        " / ".join(f"{result.num_evals.max():,}" for result in results),
        f"{1e3 * seconds[ours]:.1f} / {1e3 * seconds[plain]:.1f}",
        f"{seconds[plain] / seconds[ours]:.2f}x" if is_solved else "not all solved",
        *("fails" if run is None else f"{seconds[plain] / seconds[run]:.2f}x" for run in peers),
    ]
    report.progress(f"{row}, with the plain loop as {way}")
    return row, seconds[plain] / seconds[ours] if is_solved else None


def sweeps_table(sweeps: Sequence[Sweep], dtype: str) -> tuple[str, list[float]]:
    """Also each sweep's speed-up."""
    with jax.enable_x64(dtype == "float64"):
        rows, found = zip(*(measure(make, RTOL[dtype]) for make in sweeps), strict=True)
    ratios = [ratio for ratio in found if ratio is not None]
    header = [f"{dtype}: jaxcaa / plain", "problems, unknowns", "most evaluations"]
    header += ["ms", "speed-up: jaxcaa", *PEERS]
    mean = ["**geometric mean**", *[""] * 3, f"**{report.geometric_mean(ratios):.2f}x**", "", ""]
    return report.table(header, [*rows, mean]), ratios


def gradients_table() -> str:
    """Of the sum of the squared answers, in float32."""

    def measure_gradient(make: Sweep) -> list[float]:
        fn, x0, batch = make()

        def loss(degree: int | None, given: Any) -> jax.Array:
            method, adjoint = jaxcaa.Adaptive(degree=degree), jaxcaa.Adjoint(rtol=1e-4)
            sol = jaxcaa.fixed_point(fn, x0, (given,), method=method, rtol=1e-4, adjoint=adjoint)
            return jnp.sum(sol.value**2)

        gradients = (jax.vmap(jax.grad(functools.partial(loss, degree))) for degree in (None, 1))
        return report.best_times([report.compiled(each, batch).run for each in gradients])

    with jax.enable_x64(False):
        times = {make.__name__: measure_gradient(make) for make in DIFFERENTIATED}
    rows = [
        [name, f"{1e3 * a:.1f} / {1e3 * b:.1f}", f"{b / a:.1f}x"] for name, (a, b) in times.items()
    ]
    return report.table(["gradient of", "ms: default / `degree=1`", "speed-up"], rows)


def hopeless_table() -> str:
    with jax.enable_x64(False):
        runs = [by_jaxcaa(programmes(share), RTOL["float32"]) for share in (0, 0.01)]
        feasible, mixed = report.best_times(runs)
        failed = np.sum(~runs[1]().converged)
    row = [f"{1e3 * feasible:.1f}", f"{1e3 * mixed:.1f}", failed, f"{mixed / feasible:.2f}x"]
    return report.table(["all feasible, ms", "1% infeasible, ms", "not converged", "ratio"], [row])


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
    report.publish("gradients of sweeps", gradients_table())
    report.publish("hopeless members", hopeless_table())
    report.publish("equilibrium layer", training_table())


if __name__ == "__main__":
    main()
