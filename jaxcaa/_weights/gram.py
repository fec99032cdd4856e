"""Nearly optimal weights from a Gram matrix, in a few cheap pivots.

`Adaptive` uses these where the user's `max_C` binds. It checks every extrapolation, so they must be
feasible, not exact. A *face* of the feasible set is a choice of sign, or zero, for each weight. One
factorisation gives a face's minimum and the slope of every entry off the face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays.indexing import entry, paste, with_entry
from jaxcaa._arrays.meshes import vary_like
from jaxcaa._arrays.passes import combine
from jaxcaa._weights import feasible

# More pivots than these saved no evaluations.
_MAX_PIVOTS = 6


class Mix(NamedTuple):
    c: Array
    squared_residual: Array
    tight: Array  # whether the bound on the weights binds


class _Search(NamedTuple):
    c: Array
    signs: Array
    least: Array  # c^T G c at the best feasible face minimum
    faces: Array  # how many were solved
    done: Array


def weights_from_gram(gram: Array, allowed: Array, C: Array) -> Mix:
    """Mix the `allowed` entries, on which `gram` must be positive definite."""
    m = len(gram)
    positive_mass, negative_mass = feasible.masses(C)
    tableau = paste(jnp.asarray(np.eye(m + 2, 2 * (m + 2), m + 2, gram.dtype)), gram, 0)
    has_negatives = negative_mass > 0

    def pivot(state: _Search) -> _Search:
        signs = state.signs
        free = state.faces == 0
        sums = jnp.where(free, 1, positive_mass), jnp.where(free, 0, -negative_mass)
        slopes, solution = _solve_face(tableau, signs, sums)
        target = solution[:m]
        low = -solution[m]
        high = -solution[m + 1]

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
            faces=state.faces + 1,
            done=~goes_on,
        )

    signs = allowed.astype(C.dtype)
    least = jnp.full_like(C, jnp.inf)
    start = _Search(
        c=jnp.zeros_like(signs),
        signs=signs,
        least=least,
        faces=jnp.int32(0),
        done=jnp.asarray(False),
    )
    end = jax.lax.while_loop(lambda state: ~state.done, pivot, vary_like(start, gram))
    tight = end.faces > 1
    c = feasible.scale_to_boundary(end.c, C, only_if=tight)
    return Mix(c, jnp.sum(c * combine(c, gram)), tight)


def _solve_face(tableau: Array, signs: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
    """Solve `K z = [0; sums]` on the face, where `K = [G E; E^T 0]` and `E` marks the two signs.

    With `K = L D L^T`, the rows of `[K I]` become those of `[D L^T, L^-1]`, one after another,
    from the upper triangle of `K`. Rows off the face are never pivoted on. Returns `G c`, valid
    off the face, and `z`.
    """
    m = len(signs)
    size = len(tableau)
    border = (feasible.both_signs(signs) * signs[None] > 0).T.astype(signs.dtype)

    def reduce_row(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse_pivots = carry
        is_own = jnp.arange(size) == j
        row = combine(jnp.where(is_own, 1, -entry(rows, j, 1) * inverse_pivots), rows)
        pivot = entry(row, j)
        usable = ((entry(signs, j) != 0) | (j >= m)) & (pivot != 0)
        inverse = 1 / jnp.where(usable, pivot, jnp.inf)
        return with_entry(rows, j, row), with_entry(inverse_pivots, j, inverse)

    rows = paste(tableau, border, m)
    rows, inverse_pivots = jax.lax.fori_loop(
        0, size, reduce_row, (rows, jnp.zeros_like(rows[:, 0]))
    )
    both = combine((rows[:, -2] * sums[0] + rows[:, -1] * sums[1]) * inverse_pivots, rows)
    return both[:m], both[size:]
