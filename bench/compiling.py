"""Seconds to trace and compile: one solve, many leaves, and one solve inside another."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.experimental import checkify

import jaxcaa
from bench import overhead, report

GRID = jnp.linspace(0, 1, 20)


def seconds(function: Callable[..., Any], argument: Any, tries: int = 2) -> float:
    """The least of several tries, each of which finds every cache empty."""

    def once() -> float:
        jax.clear_caches()
        return report.compiled(lambda argument: function(argument), argument).compile_seconds

    return min(once() for _ in range(tries))


def step(x: Any, rates: Any) -> Any:
    return jax.tree.map(lambda leaf, rate: rate * jnp.tanh(leaf) + 0.1, x, rates)


def energy(x: Any, rates: Any) -> jax.Array:
    return sum(jnp.sum((1.1 - a) * leaf**2 / 2 - leaf) for leaf, a in zip(x, rates, strict=True))


def solve(rates: Any, **options: Any) -> jaxcaa.Solution:
    return jaxcaa.fixed_point(step, rates, (rates,), **options)


CALLS: dict[str, Callable[[Any], Any]] = {
    "`fixed_point`": solve,
    "its gradient": jax.grad(lambda rates: sum(leaf.sum() for leaf in solve(rates).value)),
    "with `lower`": functools.partial(solve, lower=0),
    "with a history": lambda rates: solve(rates, history=jaxcaa.empty_history(rates, 8)),
    "`minimize`": lambda rates: jaxcaa.minimize(energy, rates, (rates,)),
}


def leaves(count: int) -> list[jax.Array]:
    """Of 40 different lengths, as XLA compiles equal kernels only once."""
    return [jnp.linspace(0.1, 0.95, 50 - i % 40) for i in range(count)]


def leaves_table() -> str:
    rows = []
    for name, call in CALLS.items():
        one, many = (seconds(call, leaves(count)) for count in (1, 100))
        rows.append([name, f"{one:.1f}", f"{many:.1f}", f"{many / one:.1f}x"])
        report.progress(str(rows[-1]))
    return report.table(["seconds", "one leaf", "100 leaves", "ratio"], rows)


def misfit(p: jax.Array) -> jax.Array:
    sol = jaxcaa.fixed_point(lambda x: 0.8 * jnp.tanh(p[0] * jnp.roll(x, 1)) + p[1] * GRID, GRID)
    return jnp.sum((sol.value - GRID) ** 2)


def pairs_table() -> str:
    start, fit = jnp.array([0.5, 0.5]), CALLS["`minimize`"]
    pairs = {
        "`minimize` around a solve / its `value_and_grad`": (
            *(functools.partial(jaxcaa.minimize, misfit), jax.value_and_grad(misfit), start, 2),
        ),
        "`minimize` under `checkify` / without": (
            *(checkify.checkify(fit, checkify.float_checks), fit, leaves(1), 1),
        ),
    }
    rows = []
    for name, (*functions, argument, tries) in pairs.items():
        first, second = (seconds(function, argument, tries) for function in functions)
        rows.append([name, f"{first:.1f} / {second:.1f}", f"{first / second:.2f}x"])
        report.progress(str(rows[-1]))
    return report.table(["", "seconds", "ratio"], rows)


def state_table() -> str:
    def copies(**options: Any) -> str:
        params = jax.ShapeDtypeStruct((10**6,), jnp.float32)
        state = jax.eval_shape(jaxcaa.accelerate(optax.sgd(0.1), **options).init, params)
        return f"{sum(leaf.size for leaf in jax.tree.leaves(state)) / params.size:.1f}"

    def compile_step(count: int) -> float:
        opt, params = jaxcaa.accelerate(optax.adam(0.1)), leaves(count)
        return seconds(lambda a: opt.update(*a), (params, opt.init(params), params))

    one, many = compile_step(1), compile_step(30)
    header = ["copies of the parameters", "with sketches", "compiling a step, s: 1 / 30 leaves"]
    return report.table(header, [[copies(), copies(sketch=True), f"{one:.1f} / {many:.1f}"]])


def against_jaxopt() -> None:
    def compile_anew(solver: Callable[..., Any]) -> None:
        seconds(lambda given: solver(*given, max_evals=10_000), example, tries=1)

    with jax.enable_x64(True):
        example, solvers = overhead.problem(100), (overhead.ours, overhead.theirs)
        ours, theirs = report.best_times([functools.partial(compile_anew, s) for s in solvers], 10)
    row = [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}x"]
    table = report.table(["jaxcaa, s", "jaxopt, s", "ratio"], [row])
    report.publish("compiling one solve", table, peers=["jaxopt"])
    report.headline("compiling", f"{ours:.1f} s, which is {row[2]} as long as jaxopt")


def main() -> None:
    against_jaxopt()
    with jax.enable_x64(False):
        report.publish("compiling", leaves_table(), pairs_table())
        report.publish("optimiser state", state_table())


if __name__ == "__main__":
    main()
