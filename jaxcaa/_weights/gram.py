"""Nearly optimal weights from a Gram matrix, in a few cheap pivots.

`Adaptive` checks every extrapolation, so it needs its weights fast and feasible, not exact. One
factorisation of the optimality conditions gives a face's minimum and the slope of every entry off
the face. It is written in products with a vector, the only way that XLA vectorises short rows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._batching import one_by_one
from jaxcaa._lanes import entry, with_entry
from jaxcaa._placement import on_mesh
from jaxcaa._weights import feasible

# More pivots than these saved no evaluations.
_MAX_PIVOTS = 6

_combine = functools.partial(jnp.dot, precision="highest")


class Mix(NamedTuple):
    c: Array
    squared_residual: Array
    tight: Array


class _Search(NamedTuple):
    c: Array
    signs: Array
    least: Array  # c^T G c at the best feasible face minimum
    faces: Array  # how many were solved, negated once that is enough


@one_by_one
def weights_from_gram(gram: Array, allowed: Array, C: Array) -> Mix:
    """Mix the `allowed` entries, on which `gram` must be positive definite."""
    m, (positive_mass, negative_mass) = len(gram), feasible.masses(C)
    tableau = _paste(jnp.asarray(np.eye(m + 2, 2 * (m + 2), m + 2, gram.dtype)), gram, 0)
    has_negatives = negative_mass > 0

    def pivot(state: _Search) -> _Search:
        signs, free = state.signs, state.faces == 0
        sums = jnp.where(free, 1, positive_mass), jnp.where(free, 0, -negative_mass)
        slopes, solution = _solve_face(tableau, signs, sums)
        target, low, high = solution[:m], -solution[m], -solution[m + 1]

        blocked = jnp.sum(jnp.maximum(-signs * target, 0)) > jnp.where(free, negative_mass, 0)
        value = low * sums[0] + high * sums[1]
        improves = ~blocked & (value < state.least)
        pulls = jnp.maximum(low - slopes, jnp.where(has_negatives, slopes - high, 0))
        pulls = jnp.where(allowed & (signs == 0), pulls, 0)
        strongest = jnp.max(pulls)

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
    end = jax.lax.while_loop(lambda state: state.faces >= 0, pivot, start)
    tight = end.faces < -1
    c = feasible.scale_to_boundary(end.c, C, only_if=tight)
    return Mix(c, jnp.sum(c * _combine(c, gram)), tight)


def _solve_face(tableau: Array, signs: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
    """Solve `K z = [0; sums]` on the face, where `K = [G E; E^T 0]` and `E` marks the two signs.

    With `K = L D L^T`, the rows of `[K I]` become those of `[D L^T, L^-1]`, one after another,
    from the upper triangle of `K`. Rows off the face are never pivoted on. Returns `G c`, valid
    off the face, and `z`.
    """
    m, size = len(signs), len(tableau)
    border = (feasible.both_signs(signs) * signs[None] > 0).T.astype(signs.dtype)

    def reduce_row(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse_pivots = carry
        is_own = jnp.arange(size) == j
        row = _combine(jnp.where(is_own, 1, -entry(rows, j, 1) * inverse_pivots), rows)
        pivot = entry(row, j)
        usable = ((entry(signs, j) != 0) | (j >= m)) & (pivot != 0)
        inverse = jnp.where(usable, 1 / pivot, 0)
        return with_entry(rows, j, row), with_entry(inverse_pivots, j, inverse)

    rows = _paste(tableau, border, m)
    rows, inverse_pivots = jax.lax.fori_loop(
        0, size, reduce_row, (rows, jnp.zeros_like(rows[:, 0]))
    )
    both = _combine((rows[:, -2] * sums[0] + rows[:, -1] * sums[1]) * inverse_pivots, rows)
    return both[:m], both[size:]


def _paste(matrix: Array, block: Array, column: int) -> Array:
    """Put `block` where `matrix` has zeros, in its first rows."""
    if on_mesh((matrix, block)):
        # An update in place needs the two to be sharded alike.
        below, beyond = np.subtract(matrix.shape, block.shape)
        return matrix + jnp.pad(block, ((0, below), (column, beyond - column)))
    return jax.lax.dynamic_update_slice(matrix, block, (0, column), allow_negative_indices=False)
