"""Nearly optimal weights from a Gram matrix, in a few cheap pivots.

`Adaptive` checks every extrapolation, so it needs its weights fast and feasible, not exact. One
factorisation of the optimality conditions gives a face's minimum and the slope of every entry off
the face. Arrays may carry lanes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._batching import in_lanes, row_index, while_in_lanes
from jaxcaa._placement import on_mesh
from jaxcaa._weights import feasible

# More pivots than these saved no evaluations.
_MAX_PIVOTS = 6

_entry = functools.partial(
    jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
)
_with_entry = functools.partial(
    jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
)


class Mix(NamedTuple):
    c: Array
    squared_residual: Array
    tight: Array


class _Search(NamedTuple):
    c: Array
    signs: Array
    least: Array  # c^T G c at the best feasible face minimum
    faces: Array  # how many were solved, negated once that is enough


def weights_from_gram(gram: Array, allowed: Array, C: Array) -> Mix:
    """Mix the `allowed` entries, on which `gram` must be positive definite."""
    return in_lanes(_search, numbers=2 * (len(gram) + 2) ** 2)(gram, allowed, C)


def _search(gram: Array, allowed: Array, C: Array) -> Mix:
    m, lanes = len(gram), (1,) * C.ndim
    size = m + 2
    blank = np.eye(size, 2 * size, size, gram.dtype).reshape(size, 2 * size, *lanes)
    tableau = _paste(jnp.broadcast_to(blank, (size, 2 * size, *C.shape)), gram, 0)
    masses = feasible.masses(C)

    def pivot(state: _Search) -> _Search:
        signs, free = state.signs, state.faces == 0
        sums = jnp.where(free, 1, masses[0]), jnp.where(free, 0, -masses[1])
        slopes, solution = _solve_face(tableau, signs, sums)
        target, low, high = solution[:m], -solution[m], -solution[m + 1]

        wrong = jnp.sum(jnp.maximum(-signs * target, 0), 0)
        blocked = wrong > jnp.where(free, masses[1], 0)
        value = low * sums[0] + high * sums[1]
        improves = ~blocked & (value < state.least)
        has_negatives = masses[1] > 0
        pulls = jnp.maximum(low - slopes, jnp.where(has_negatives, slopes - high, 0))
        pulls = jnp.where(allowed & (signs == 0), pulls, 0)
        strongest = jnp.max(pulls, 0)

        # Entries of the wrong sign all leave; with none, the steepest entry joins.
        kept = jnp.where((signs * target > 0) | (free & has_negatives), target, 0)
        joins = ~blocked & (pulls == strongest) & (pulls > 0)
        goes_on = (blocked | (improves & (strongest > 0))) & (state.faces < _MAX_PIVOTS)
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
    c = feasible.scale_to_boundary(end.c, C, only_if=tight)
    return Mix(c, jnp.sum(c * _combine(c, gram), 0), tight)


def _solve_face(tableau: Array, signs: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
    """Solve `K z = [0; sums]` on the face, where `K = [G E; E^T 0]` and `E` marks the two signs.

    With `K = L D L^T`, the rows of `[K I]` become those of `[D L^T, L^-1]`, one after another,
    from the upper triangle of `K`. Rows off the face are never pivoted on. Returns `G c`, valid
    off the face, and `z`.
    """
    m, size = len(signs), len(tableau)
    border = (feasible.both_signs(signs).swapaxes(0, 1) * signs[:, None] > 0).astype(signs.dtype)
    index = row_index(tableau[:, 0])

    def reduce_row(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse_pivots = carry
        row = _combine(jnp.where(index == j, 1, -_entry(rows, j, 1) * inverse_pivots), rows)
        pivot = _entry(row, j)
        usable = ((_entry(signs, j) != 0) | (j >= m)) & (pivot != 0)
        inverse = jnp.where(usable, 1 / pivot, 0)
        return _with_entry(rows, row, j), _with_entry(inverse_pivots, inverse, j)

    rows = _paste(tableau, border, m)
    rows, inverse_pivots = jax.lax.fori_loop(
        0, size, reduce_row, (rows, jnp.zeros_like(rows[:, 0]))
    )
    forward = rows[:, -2] * sums[0] + rows[:, -1] * sums[1]
    both = _combine(forward * inverse_pivots, rows)
    return both[:m], both[size:]


def _paste(matrix: Array, block: Array, column: int) -> Array:
    """Put `block` where `matrix` has zeros, in its first rows."""
    if on_mesh((matrix, block)):
        # An update in place needs the two to be sharded alike.
        margins = [
            (0, len(matrix) - len(block)),
            (column, matrix.shape[1] - block.shape[1] - column),
        ]
        return matrix + jnp.pad(block, margins + [(0, 0)] * (block.ndim - 2))
    corner = (0, column) + (0,) * (matrix.ndim - 2)
    return jax.lax.dynamic_update_slice(matrix, block, corner, allow_negative_indices=False)


def _combine(weights: Array, rows: Array) -> Array:
    # XLA vectorises short rows only in a product with a vector, and lanes only in a sum.
    if weights.ndim == 1:
        return jnp.dot(weights, rows, precision="highest")
    return jnp.sum(weights[:, None] * rows, 0)
