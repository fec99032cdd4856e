"""Fully corrective Frank-Wolfe, which is an active-set method on the signs of `c`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._batching import first_largest, while_in_lanes
from jaxcaa._weights import feasible
from jaxcaa._weights.face import (
    FaceMinimum,
    image_of,
    minimize_on_face,
    noise,
    slopes_of,
    squared_length,
)

# On nearly dependent residuals one entry may gain nothing until a second joins it.
_FRUITLESS_FACES = 3


class Pivoting(NamedTuple):
    c: Array
    signs: Array
    tight: Array  # whether |c|_1 = C belongs to the face
    squared_norm: Array  # at the best face minimum so far; inf until one is feasible
    patience: Array
    steps: Array
    residual: Array  # of the last face minimum


def solve_by_pivoting(
    columns: Array, free: FaceMinimum, C: Array, tolerance: Array, max_steps: int
) -> Pivoting:
    """Go from the unconstrained minimum to the constrained one, feasible all the way."""
    outside = ~feasible.is_inside(free.point, C)
    c = feasible.scale_to_boundary(free.point, C, only_if=outside)
    start = Pivoting(
        c=c,
        signs=jnp.where(outside, jnp.sign(c), 1),
        tight=outside,
        squared_norm=jnp.full_like(C, jnp.inf),
        patience=jnp.where(outside, jnp.int32(_FRUITLESS_FACES), 0),
        steps=jnp.zeros_like(outside, jnp.int32),
        residual=free.residual,
    )

    def pivot(state: Pivoting) -> Pivoting:
        face = minimize_on_face(columns, state.c, state.signs, state.tight)
        c, signs, tight, blocked = _walk(state, face.point, C)
        wider_signs, wider_tight, gap = _widen(state, face, C)
        squared_norm = squared_length(face.residual)
        improved = squared_norm < state.squared_norm
        patience = jnp.where(improved, _FRUITLESS_FACES, state.patience - 1)
        done = ~(gap > tolerance * jnp.sqrt(squared_norm))
        done |= squared_norm <= noise(columns, face.point)
        return Pivoting(
            c=c,
            signs=jnp.where(blocked | done, signs, wider_signs),
            tight=jnp.where(blocked | done, tight, wider_tight),
            squared_norm=jnp.where(~blocked & improved, squared_norm, state.squared_norm),
            patience=jnp.where(blocked, state.patience, jnp.where(done, 0, patience)),
            steps=state.steps + 1,
            residual=face.residual,
        )

    return while_in_lanes(lambda s: (s.patience > 0) & (s.steps < max_steps), pivot, start)


def _walk(state: Pivoting, target: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """Move towards `target` until an entry reaches zero or `|c|_1` reaches `C`."""
    c, signs = state.c, state.signs
    crosses = signs * target < 0
    reach = jnp.where(crosses, c / jnp.where(crosses, c - target, 1), 2)
    norm, target_norm = jnp.sum(signs * c, 0), jnp.sum(signs * target, 0)
    overruns = ~state.tight & (target_norm > C)
    reach_bound = jnp.where(overruns, (C - norm) / (target_norm - norm), 2)
    length = jnp.minimum(jnp.min(reach, 0), reach_bound)
    blocked = length < 2

    # Until a face minimum is feasible, all entries of the wrong sign leave at once: a good
    # guess that saves most of the pivots. After that, one at a time ensures descent.
    guessing = jnp.isinf(state.squared_norm)
    leaves = crosses & (guessing | (reach <= length))
    moved = jnp.where(guessing | ~blocked, target, c + jnp.clip(length, 0, 1) * (target - c))
    moved = jnp.where(leaves | (signs * moved < 0), 0, moved)
    tight = state.tight | (overruns & (reach_bound <= length))
    # Rescaling also keeps rounding errors from adding up over the pivots.
    moved = feasible.scale_to_boundary(moved, C, only_if=tight)
    return moved, jnp.where(leaves, 0, signs), tight, blocked


def _widen(state: Pivoting, face: FaceMinimum, C: Array) -> tuple[Array, Array, Array]:
    """Add the steepest way off the face. Also returns the Frank-Wolfe gap times `|R c|`."""
    outside, slopes = state.signs == 0, slopes_of(face.images, face.residual)
    bridge = (face.bridge & state.tight).astype(C.dtype)
    bridge_slope = jnp.sum(bridge * slopes, 0)
    as_positive = jnp.where(outside, -slopes, 0)
    as_negative = jnp.where(outside & (C > 1), slopes - bridge_slope, 0)
    best_positive, best_negative = jnp.max(as_positive, 0), jnp.max(as_negative, 0)

    # Ranking by slope per length, which is the gain on offer, halves the worst pivot count.
    tiny = jnp.finfo(C.dtype).tiny
    as_positive /= jnp.sqrt(jnp.sum(face.images**2, 1) + tiny)
    as_negative /= jnp.sqrt(jnp.sum((face.images - image_of(face.images, bridge)) ** 2, 1) + tiny)
    gains = jnp.maximum(as_positive, as_negative)

    # A falling bridge means that a smaller |c|_1 is better, so the bound lets go.
    releases = bridge_slope < 0
    enters = first_largest(gains) & (gains > 0) & ~releases
    signs = jnp.where(enters, jnp.where(as_positive >= as_negative, 1, -1), state.signs)
    positive, negative = feasible.masses(C)
    gap = positive * jnp.maximum(best_positive, -bridge_slope) + negative * best_negative
    return signs, state.tight & ~releases, gap
