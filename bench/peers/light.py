"""Accelerators that cost hardly more than a plain step, as one would write them for a sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bench.peers.calls import Result


class _Run(NamedTuple):
    x: jax.Array  # the point to evaluate next
    norm: jax.Array  # of the last residual
    num_evals: Any
    memory: Any


def run_momentum(
    fn: Callable[..., jax.Array], x0: jax.Array, *args: Any, damping: float, **limits: Any
) -> Result:
    """Nesterov's momentum, with the gradient restart of O'Donoghue and Candès.

    It blows up at an eigenvalue below -1/3, which a `damping` of 2/3 rules out.
    """

    def step(run: _Run) -> _Run:
        last_image, age = run.memory
        image = run.x + damping * (fn(run.x, *args) - run.x)
        age = jnp.where(jnp.sum((image - run.x) * (image - last_image)) < 0, 0, age)
        x = image + age / (age + 3) * (image - last_image)
        return _Run(x, _norm(image - run.x), run.num_evals + 1, (image, age + 1))

    return _iterate(step, x0, (x0, jnp.zeros((), x0.dtype)), **limits)


def run_squarem(fn: Callable[..., jax.Array], x0: jax.Array, *args: Any, **limits: Any) -> Result:
    """Varadhan and Roland's third scheme, with a cap on the step that adapts."""

    def step(run: _Run) -> _Run:
        cap = run.memory
        once = fn(run.x, *args)
        twice = fn(once, *args)
        r = once - run.x
        v = twice - once - r
        length = jnp.clip(jnp.nan_to_num(_norm(r) / _norm(v)), 1, cap)
        new = fn(run.x + 2 * length * r + length**2 * v, *args)
        is_good = jnp.isfinite(new).all()
        cap = jnp.where(length < cap, cap, jnp.where(is_good, 4 * cap, jnp.maximum(cap / 4, 1)))
        return _Run(jnp.where(is_good, new, twice), _norm(r), run.num_evals + 3, cap)

    return _iterate(step, x0, jnp.ones((), x0.dtype), **limits)


def _iterate(
    step: Callable[[_Run], _Run], x0: jax.Array, memory: Any, rtol: float, max_evals: int
) -> Result:
    first = step(_Run(x0, _norm(x0), 0, memory))
    tolerance = rtol * first.norm
    last = jax.lax.while_loop(
        lambda run: (run.norm > tolerance) & (run.num_evals < max_evals), step, first
    )
    return Result(last.x, last.num_evals, last.norm <= tolerance)


def _norm(x: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(x**2))
