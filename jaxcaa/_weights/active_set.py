"""Fully corrective Frank-Wolfe, which is an active-set method on the signs of `c`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.batching import while_in_lanes
from jaxcaa._arrays.xp import first_largest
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
FRUITLESS_FACES = 3


class Pivoting(NamedTuple):
    c: Array
    signs: Array
    tight: Array  # whether |c|_1 = C belongs to the face
    squared_norm: Array  # at the best face minimum so far; inf until one is feasible
    patience: Array
    steps: Array
    residual: Array  # of the last face minimum


class WiderFace(NamedTuple):
    signs: Array
    tight: Array
    minimum: Array
    gap: Array  # Frank-Wolfe's, on the narrower face, times |R c|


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
        patience=jnp.where(outside, jnp.int32(FRUITLESS_FACES), 0),
        steps=jnp.zeros_like(outside, jnp.int32),
        residual=free.residual,
    )

    def pivot(state: Pivoting) -> Pivoting:
        face = minimize_on_face(columns, state.c, state.signs, state.tight)
        crosses, overruns = violations(state, face.point, C)
        blocked = jnp.any(crosses, 0) | overruns
        wider = widen(state, columns, face, C)
        squared_norm = squared_length(face.residual)
        improved = ~blocked & (squared_norm < state.squared_norm)
        done = ~(wider.gap > tolerance * jnp.sqrt(squared_norm))
        done |= squared_norm <= noise(columns, face.point)
        patience = jnp.where(done, 0, jnp.where(improved, FRUITLESS_FACES, state.patience - 1))
        widens = ~blocked & ~done
        state = Pivoting(
            c=jnp.where(blocked, state.c, face.point),
            signs=jnp.where(widens, wider.signs, state.signs),
            tight=jnp.where(widens, wider.tight, state.tight),
            squared_norm=jnp.where(improved, squared_norm, state.squared_norm),
            patience=jnp.where(blocked, state.patience, patience),
            steps=state.steps + 1,
            residual=face.residual,
        )
        # Setting out for the wider face's minimum at once saves solving a face that is blocked.
        return walk(state, jnp.where(widens & improved, wider.minimum, face.point), C)

    return while_in_lanes(lambda s: (s.patience > 0) & (s.steps < max_steps), pivot, start)


def violations(state: Pivoting, target: Array, C: Array) -> tuple[Array, Array]:
    """Which entries of `target` have the wrong sign, and whether it is beyond the bound."""
    signed = state.signs * target
    return signed < 0, ~state.tight & (jnp.sum(signed, 0) > C)


def walk(state: Pivoting, target: Array, C: Array) -> Pivoting:
    """Move towards `target` until an entry reaches zero or `|c|_1` reaches `C`."""
    c = state.c
    signs = state.signs
    crosses, overruns = violations(state, target, C)
    reach = jnp.where(crosses, c / jnp.where(crosses, c - target, 1), 2)
    norm = jnp.sum(signs * c, 0)
    target_norm = jnp.sum(signs * target, 0)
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
    return state._replace(c=moved, signs=jnp.where(leaves, 0, signs), tight=tight)


def widen(state: Pivoting, columns: Array, face: FaceMinimum, C: Array) -> WiderFace:
    """Add the steepest way off the face."""
    outside = state.signs == 0
    slopes = slopes_of(face.images, face.residual)
    bridge = (face.bridge & state.tight).astype(C.dtype)
    bridge_slope = jnp.sum(bridge * slopes, 0)
    as_positive = jnp.where(outside, -slopes, 0)
    as_negative = jnp.where(outside & (C > 1), slopes - bridge_slope, 0)
    best_positive = jnp.max(as_positive, 0)
    best_negative = jnp.max(as_negative, 0)

    # Ranking by squared slope per squared length, the gain on offer, halves the worst pivot count.
    def gain(slope: Array, images: Array) -> Array:
        return jnp.abs(slope) * (slope / (jnp.sum(images**2, 1) + jnp.finfo(C.dtype).tiny))

    as_positive = gain(as_positive, face.images)
    as_negative = gain(as_negative, face.images - image_of(face.images, bridge))
    gains = jnp.maximum(as_positive, as_negative)

    # A falling bridge means that a smaller |c|_1 is better, so the bound lets go.
    releases = bridge_slope < 0
    enters = first_largest(gains) & (gains > 0) & ~releases
    signs = jnp.where(enters, jnp.where(as_positive >= as_negative, 1, -1), state.signs)
    positive, negative = feasible.masses(C)
    gap = positive * jnp.maximum(best_positive, -bridge_slope) + negative * best_negative

    # The way off is orthogonal to the face, so the wider minimum lies straight along it.
    uses_bridge = releases | jnp.any(enters & (signs < 0), 0)
    way = enters.astype(C.dtype) - jnp.where(uses_bridge, bridge, 0)
    direction = image_of(face.directions, way)
    curvature = squared_length(image_of(face.images, way))
    curvature = jnp.where(curvature > noise(columns, direction), curvature, jnp.inf)
    minimum = face.point - jnp.sum(way * slopes, 0) / curvature * direction
    return WiderFace(signs=signs, tight=state.tight & ~releases, minimum=minimum, gap=gap)
