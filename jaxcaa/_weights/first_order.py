"""Frank-Wolfe and projected gradient on `|T c|^2 / 2`, from a feasible start."""

import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.batching import while_in_lanes
from jaxcaa._arrays.xp import first_largest
from jaxcaa._weights import feasible
from jaxcaa._weights.face import image_of, slopes_of, squared_length

State = tuple[Array, Array, Array, Array]  # steps, c, and two more that the method keeps


def frank_wolfe(
    columns: Array, start: Array, C: Array, tolerance: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Pairwise steps with exact line search. Unlike plain ones, they converge linearly."""

    def transfer(own: Array, other: Array) -> Array:
        """Move mass within the simplex `own`, from its worst vertex to the oracle's."""
        residual = image_of(columns, own - other)
        slopes = slopes_of(columns, residual)
        source = first_largest(jnp.where(own > 0, slopes, -jnp.inf))
        direction = first_largest(-slopes).astype(own.dtype) - source.astype(own.dtype)
        curvature = squared_length(image_of(columns, direction))
        length = -jnp.sum(slopes * direction, 0) / jnp.where(curvature > 0, curvature, jnp.inf)
        return own + jnp.clip(length, 0, jnp.sum(jnp.where(source, own, 0), 0)) * direction

    def step(state: State) -> State:
        steps, _, u, v = state
        u = transfer(u, v)
        v = transfer(v, u)
        return steps + 1, u - v, u, v

    state = jnp.zeros_like(max_steps), start, jnp.maximum(start, 0), jnp.maximum(-start, 0)
    steps, c, *_ = while_in_lanes(
        lambda s: (s[0] < max_steps) & _gap_exceeds(columns, s[1], C, tolerance), step, state
    )
    return c, steps


def projected_gradient(
    columns: Array, start: Array, C: Array, tolerance: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Nesterov's steps, with the momentum dropped whenever it points uphill."""
    # Steps stay in the plane sum(c) = 1, where only the centred columns have curvature.
    centred = columns - jnp.mean(columns, 0)
    lipschitz = jnp.sum(centred**2, (0, 1))

    def step(state: State) -> State:
        steps, c, ahead, age = state
        new = feasible.project(ahead - slopes_of(centred, image_of(columns, ahead)) / lipschitz, C)
        age = jnp.where(jnp.sum((ahead - new) * (new - c), 0) > 0, 0, age + 1)
        return steps + 1, new, new + age / (age + 3) * (new - c), age

    state = jnp.zeros_like(max_steps), start, start, jnp.zeros_like(C)
    steps, c, *_ = while_in_lanes(
        lambda s: (s[0] < max_steps) & _gap_exceeds(columns, s[1], C, tolerance), step, state
    )
    return c, steps


def _gap_exceeds(columns: Array, c: Array, C: Array, tolerance: Array) -> Array:
    residual = image_of(columns, c)
    squared_norm = squared_length(residual)
    bound = jnp.maximum(feasible.linear_minimum(slopes_of(columns, residual), C), 0)
    return squared_norm - bound > tolerance * jnp.sqrt(squared_norm)
