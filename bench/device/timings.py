"""The three main uses beside plain loops, and beside jaxopt if it is installed."""

import functools
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcaa
from bench.batches import RTOL
from bench.device.measuring import Entrant, Row, entrant, timed_rows
from bench.peers.calls import Result, run_jaxcaa
from bench.peers.plain import run_plain
from bench.problems import batches

ours = functools.partial(entrant, is_ours=True)


def heat_step(u: jax.Array, source: jax.Array) -> jax.Array:
    """A Jacobi sweep on a ring, with rates from 0 to 0.99."""
    return 0.2475 * (jnp.roll(u, 1) + 2 * u + jnp.roll(u, -1)) + source


def sources(*shape: int) -> jax.Array:
    return jax.random.uniform(jax.random.key(0), shape)


def solve_heat(source: jax.Array, **options: Any) -> Result:
    sol = jaxcaa.fixed_point(heat_step, jnp.zeros_like(source), (source,), **options)
    return Result(sol.value, sol.num_evals, sol.converged)


def sizes(small: bool) -> Iterator[Row]:
    def by(run: Callable[..., Result], **settings: Any) -> Callable[[jax.Array], Result]:
        return lambda source: run(heat_step, 0 * source, source, rtol=RTOL["float32"], **settings)

    cases = {}
    for size in (1000, 30_000) if small else (1000, 30_000, 1_000_000, 30_000_000):
        source = sources(size)
        cases[f"{size:,} unknowns"] = entrants = {
            "jaxcaa": ours(by(run_jaxcaa), source),
            "jaxcaa, default stop": ours(solve_heat, source),
            "plain loop": entrant(by(run_plain), source),
        }
        if importlib.util.find_spec("jaxopt"):
            from bench.peers.libraries import JAXOPT_BEST, run_jaxopt

            entrants["jaxopt"] = entrant(by(run_jaxopt, **JAXOPT_BEST, max_evals=1000), source)
    return timed_rows(cases)


def sweeps(small: bool) -> Iterator[Row]:
    makers = [batches.markets] + ([] if small else [batches.kepler, batches.layer, batches.plates])
    for dtype, rtol in RTOL.items():
        with jax.enable_x64(dtype == "float64"):
            cases = dict(_sweep(make, dtype, rtol, small) for make in makers)
        yield from timed_rows(cases)


def _sweep(make: Any, dtype: str, rtol: float, small: bool) -> tuple[str, dict[str, Entrant]]:
    """With its members repeated until they fill the card."""
    fn, x0, batch = make()
    members = 256 if small else min(2**20, 2**24 // x0.size)
    batch = jax.tree.map(lambda leaf: leaf[np.arange(members) % len(leaf)], batch)
    plain = functools.partial(run_plain, fn, x0, rtol=rtol)
    in_batches = functools.partial(jax.lax.map, plain, batch_size=members // 8)
    return f"{make.__name__}, {members:,} of {x0.size}, {dtype}", {
        "jaxcaa": ours(jax.vmap(functools.partial(run_jaxcaa, fn, x0, rtol=rtol)), batch),
        "plain loop, vmap": entrant(jax.vmap(plain), batch),
        "plain loop, 8 batches": entrant(in_batches, batch),
    }


def sweep_over_C(solver: Any, Cs: jax.Array) -> Result:
    """One Krylov matrix at each `C`. A problem is solved if its certified gap is within 1%."""
    powers = np.linspace(0, 0.99, 50)[:, None] ** np.arange(6)
    R = jnp.asarray(np.random.default_rng(0).normal(size=(50, 1)) * powers)
    weights = jax.vmap(lambda C: jaxcaa.mixing_weights(R, C, solver=solver))(Cs)
    return Result(weights.c, weights.steps, weights.gap <= 0.01 * weights.residual_norm)


def subproblems(small: bool) -> Iterator[Row]:
    Cs = jnp.geomspace(1.1, 30, 256 if small else 65_536)
    entrants = {
        type(solver).__name__: ours(functools.partial(sweep_over_C, solver), Cs)
        for solver in (jaxcaa.ActiveSet(), jaxcaa.FrankWolfe(), jaxcaa.ProjectedGradient())
    }
    return timed_rows({f"{len(Cs):,} values of C": entrants})


def features(small: bool) -> Iterator[Row]:
    source = sources(8_000 if small else 4_000_000)
    size = f"{source.size:,} unknowns"
    accelerated = jaxcaa.accelerate(optax.sgd(1.0))
    cases = {
        f"a gradient, {size}": {
            "jaxcaa": ours(_gradient, source),
            "plain loops": entrant(_gradient_by_plain_loops, source),
        },
        f"ten solves on eight leaves, {size}": {
            "jaxcaa with a history": ours(functools.partial(_sequence_on_leaves, True), source),
            "jaxcaa": ours(functools.partial(_sequence_on_leaves, False), source),
        },
        f"a full-batch fit, {size}": {
            "accelerate(sgd)": ours(functools.partial(_fit, accelerated), source),
            "sgd": entrant(functools.partial(_fit, optax.sgd(1.0)), source),
        },
    }
    return timed_rows(cases)


def _gradient(source: jax.Array) -> Result:
    def loss(source: jax.Array) -> tuple[jax.Array, Result]:
        rtol = RTOL["float32"]
        result = solve_heat(source, rtol=rtol, adjoint=jaxcaa.Adjoint(rtol=rtol))
        return jnp.sum(result.value**2) / 2, result

    gradient, result = jax.grad(loss, has_aux=True)(source)
    return Result(gradient, result.num_evals, result.converged & jnp.isfinite(gradient).all())


def _gradient_by_plain_loops(source: jax.Array) -> Result:
    """The map is symmetric, so the adjoint problem is the same with another source."""
    forward = run_plain(heat_step, 0 * source, source, rtol=RTOL["float32"])
    backward = run_plain(heat_step, 0 * source, forward.value, rtol=RTOL["float32"])
    return Result(backward.value, forward.num_evals, forward.converged & backward.converged)


def _sequence_on_leaves(has_history: bool, source: jax.Array) -> Result:
    def step(leaves: list[jax.Array], source: jax.Array) -> list[jax.Array]:
        return list(map(heat_step, leaves, jnp.split(source, 8)))

    def solve(carry: Any, time: jax.Array) -> Any:
        x, history = carry
        sol = jaxcaa.fixed_point(step, x, (jnp.sin(source + time),), history=history)
        return (sol.value, sol.history), (sol.num_evals, sol.converged)

    x0 = jnp.split(0 * source, 8)
    first = x0, jaxcaa.empty_history(x0) if has_history else None
    (x, _), (counts, converged) = jax.lax.scan(solve, first, jnp.linspace(0, 0.5, 10))
    return Result(x, counts.sum(), converged.all())


def _fit(optimiser: Any, source: jax.Array) -> Result:
    """Train until the gradient of the heat problem's energy has fallen to 1e-4 of the first."""

    def gradient(u: jax.Array) -> jax.Array:
        return u - heat_step(u, source)

    def is_solved(u: jax.Array) -> jax.Array:
        return jnp.linalg.norm(gradient(u)) <= RTOL["float32"] * jnp.linalg.norm(source)

    def step(carry: Any) -> Any:
        u, state, count = carry
        updates, state = optimiser.update(gradient(u), state, u)
        return u + updates, state, count + 1

    first = 0 * source, optimiser.init(0 * source), 0
    u, _, count = jax.lax.while_loop(lambda c: ~is_solved(c[0]) & (c[2] < 5000), step, first)
    return Result(u, count, is_solved(u))
