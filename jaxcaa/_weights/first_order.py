"""Frank-Wolfe and projected gradient on `|T c|^2 / 2`, from a feasible start.

Their steps choose a face of the feasible set, but crawl within it if the residuals are nearly
dependent. So after every few of them, `c` goes to the minimum on its face, or as far as it can.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.batching import while_in_lanes
from jaxcaa._arrays.xp import first_largest
from jaxcaa._weights import feasible
from jaxcaa._weights.active_set import FRUITLESS_FACES, Pivoting, violations, walk, widen
from jaxcaa._weights.face import image_of, minimize_on_face, noise, slopes_of, squared_length

# Of the method's own, between two minima on a face.
_STEPS_IN_A_ROUND = 8
# If rounding stops the steps, a face is still optimal if the next lowers |T c|^2 by less than this.
_NEGLIGIBLE_GAIN = 1e-3

# From the columns, a feasible `c` and the bound `C`, to a better `c`.
Steps = Callable[[Array, Array, Array], Array]


def frank_wolfe(columns: Array, c: Array, C: Array) -> Array:
    """Pairwise steps with exact line search, in each of the two simplices of `c = u - v`."""

    def transfer(own: Array, other: Array) -> Array:
        """Move mass within the simplex `own`, from its worst vertex to the oracle's."""
        residual = image_of(columns, own - other)
        slopes = slopes_of(columns, residual)
        source = first_largest(jnp.where(own > 0, slopes, -jnp.inf))
        direction = first_largest(-slopes).astype(own.dtype) - source.astype(own.dtype)
        curvature = squared_length(image_of(columns, direction))
        length = -jnp.sum(slopes * direction, 0) / jnp.where(curvature > 0, curvature, jnp.inf)
        return own + jnp.clip(length, 0, jnp.sum(jnp.where(source, own, 0), 0)) * direction

    def step(_: Array, masses: tuple[Array, Array]) -> tuple[Array, Array]:
        u = transfer(*masses)
        return u, transfer(masses[1], u)

    # Inside the bound, both simplices have mass to spare, which cancels.
    spare = jnp.where(first_largest(c), jnp.maximum(C - feasible.l1_norm(c), 0) / 2, 0)
    start = jnp.maximum(c, 0) + spare, jnp.maximum(-c, 0) + spare
    u, v = jax.lax.fori_loop(0, _STEPS_IN_A_ROUND, step, start)
    return u - v


def projected_gradient(columns: Array, c: Array, C: Array) -> Array:
    """Nesterov's steps."""
    # Steps stay in the plane sum(c) = 1, where only the centred columns have curvature.
    centred = columns - jnp.mean(columns, 0)
    lipschitz = jnp.sum(centred**2, (0, 1))

    def step(points: tuple[Array, Array], age: Array) -> tuple[tuple[Array, Array], None]:
        c, ahead = points
        new = feasible.project(ahead - slopes_of(centred, image_of(columns, ahead)) / lipschitz, C)
        return (new, new + age / (age + 3) * (new - c)), None

    return jax.lax.scan(step, (c, c), jnp.arange(_STEPS_IN_A_ROUND, dtype=c.dtype))[0][0]


class Descent(NamedTuple):
    state: Pivoting
    is_optimal: Array  # its face


def descend(
    steps: Steps, columns: Array, free: Array, C: Array, tolerance: Array, max_steps: int
) -> Descent:
    """From the unconstrained minimum `free`. A round of `steps` and its face count as one step."""
    outside = ~feasible.is_inside(free, C)
    c = feasible.scale_to_boundary(free, C, only_if=outside)
    start = Pivoting(
        c=c,
        signs=jnp.where(outside, jnp.sign(c), 1),
        tight=outside,
        squared_norm=jnp.full_like(C, jnp.finfo(C.dtype).max),
        patience=jnp.where(outside, jnp.int32(FRUITLESS_FACES), 0),
        steps=jnp.zeros_like(outside, jnp.int32),
        residual=image_of(columns, c),
    )

    def one_round(descent: Descent) -> Descent:
        state = descent.state
        face = minimize_on_face(columns, state.c, state.signs, state.tight)
        crosses, overruns = violations(state, face.point, C)
        arrives = ~jnp.any(crosses, 0) & ~overruns
        squared_norm = squared_length(face.residual)
        wider = widen(state, columns, face, C)
        is_done = ~(wider.gap > tolerance * jnp.sqrt(squared_norm))
        is_done |= squared_norm <= noise(columns, face.point)
        gain = squared_norm - squared_length(image_of(columns, wider.minimum))

        improved = arrives & (squared_norm < state.squared_norm)
        patience = jnp.where(is_done, 0, jnp.where(improved, FRUITLESS_FACES, state.patience - 1))
        state = walk(state, face.point, C)._replace(
            squared_norm=jnp.where(improved, squared_norm, state.squared_norm),
            patience=jnp.where(arrives, patience, state.patience),
            steps=state.steps + 1,
            residual=face.residual,
        )
        leaves = arrives & (patience > 0)
        c = jnp.where(leaves, steps(columns, state.c, C), state.c)
        signs = jnp.where(leaves, jnp.sign(c), state.signs)
        state = state._replace(c=c, signs=signs, tight=state.tight & ~leaves)
        is_optimal = is_done | (gain <= _NEGLIGIBLE_GAIN * squared_norm)
        return Descent(state, arrives & ~leaves & is_optimal)

    def goes_on(descent: Descent) -> Array:
        return (descent.state.patience > 0) & (descent.state.steps < max_steps)

    return while_in_lanes(goes_on, one_round, Descent(start, ~outside))
