"""Nearly optimal weights from a Gram matrix, in a few cheap pivots.

`Adaptive` checks every extrapolation, so it needs its weights fast and feasible, not exact. One
elimination of the optimality conditions gives a face's minimum and the price of every entry off
the face, with hardly a reduction: few kernels to compile and to launch. Arrays may carry lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._batching import in_lanes, while_in_lanes
from jaxcaa._weights import feasible

# More pivots than these saved no evaluations.
_MAX_PIVOTS = 6


class Mix(NamedTuple):
    c: Array
    squared_residual: Array
    tight: Array


class _Search(NamedTuple):
    """Vectors have three spare entries, which line them up with the bordered system."""

    c: Array
    signs: Array
    least: Array  # c^T G c at the best feasible face minimum
    faces: Array  # how many were solved, negated once that is enough


@in_lanes
def weights_from_gram(gram: Array, allowed: Array, C: Array) -> Mix:
    """Mix the `allowed` entries, on which `gram` must be positive definite."""
    m, lanes = len(allowed), ((0, 0),) * C.ndim
    padded, allowed = jnp.pad(gram, ((0, 3), (0, 3), *lanes)), jnp.pad(allowed, ((0, 3), *lanes))
    masses = feasible.masses(C)

    def pivot(state: _Search) -> _Search:
        signs, free = state.signs, state.faces == 0
        sums = jnp.where(free, 1, masses[0]), jnp.where(free, 0, -masses[1])
        solution, curvatures = _solve_face(padded, signs, sums)
        target = jnp.where(signs == 0, 0, solution)
        slopes, low, high = -solution, -solution[m], -solution[m + 1]

        wrong = jnp.sum(jnp.maximum(-signs * target, 0), 0)
        blocked = wrong > jnp.where(free, masses[1], 0)
        value = low * sums[0] + high * sums[1]
        improves = ~blocked & (value < state.least)
        has_negatives = masses[1] > 0
        pull = jnp.maximum(low - slopes, jnp.where(has_negatives, slopes - high, 0))
        gains = jnp.where(allowed & (signs == 0) & (pull > 0), pull**2 / jnp.abs(curvatures), 0)
        best_gain = jnp.max(gains, 0)

        # Entries of the wrong sign all leave; with none, the most promising entry joins.
        kept = jnp.where((signs * target > 0) | (free & has_negatives), target, 0)
        joins = ~blocked & (gains == best_gain) & (gains > 0)
        goes_on = (blocked | (improves & (best_gain > 0))) & (state.faces < _MAX_PIVOTS)
        return _Search(
            c=jnp.where(improves | jnp.isinf(state.least), kept, state.c),
            signs=jnp.sign(jnp.where(joins, low - slopes, kept)),
            least=jnp.where(improves, value, state.least),
            faces=jnp.where(goes_on, state.faces + 1, -state.faces - 1),
        )

    signs = allowed.astype(C.dtype)
    start = _Search(jnp.zeros_like(signs), signs, jnp.full_like(C, jnp.inf), jnp.zeros_like(C))
    end = while_in_lanes(lambda state: state.faces >= 0, pivot, start)
    tight = end.faces < -1
    c = feasible.scale_to_boundary(end.c[:m], C, only_if=tight)
    return Mix(c, jnp.sum(c * jnp.sum(gram * c, 1), 0), tight)


def _solve_face(padded: Array, signs: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
    """Gauss-Jordan on `[G E; E^T 0] z = [0; sums]`, where `E` marks the two signs.

    Rows off the face are carried along but never pivoted on. There, `-z` ends as the slope, and
    the diagonal as the curvature.
    """
    m = len(signs) - 3
    rows, columns = np.indices((m + 3, m + 3) + (1,) * (signs.ndim - 1), np.int32)[:2]
    border = np.select([columns == m, columns == m + 1], [1, -1]).astype(signs.dtype)
    border = (border * signs[:, None] > 0) | (border.swapaxes(0, 1) * signs > 0)
    system = jnp.where(border, 1, padded)
    for row, total in enumerate(sums, m):
        system = jnp.where((rows == row) & (columns == m + 2), total, system)

    def eliminate(j: Array, system: Array) -> Array:
        pivot = system[j, j]
        usable = ((signs[j] != 0) | (j >= m)) & (pivot != 0)
        scaled = jnp.where(rows == j, system, -system[:, j][:, None] * system[j]) / pivot
        return jnp.where(usable, jnp.where(rows == j, 0, system) + scaled, system)

    system = jax.lax.fori_loop(0, m + 2, eliminate, system)
    return system[:, m + 2], jnp.sum(jnp.where(rows == columns, system, 0), 0)
