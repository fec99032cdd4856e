"""Nearly optimal weights from a Gram matrix, in a few cheap pivots.

`Adaptive` checks every extrapolation, so it needs its weights fast and feasible, not exact. One
elimination of the optimality conditions gives a face's minimum and the price of every entry off
the face, with hardly a reduction: few kernels to compile and to launch. Arrays may carry lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._batching import in_lanes, row_index, while_in_lanes
from jaxcaa._weights import feasible

# More pivots than these saved no evaluations.
_MAX_PIVOTS = 6


class Mix(NamedTuple):
    c: Array
    residual_norm: Array
    tight: Array


class _Search(NamedTuple):
    c: Array
    signs: Array
    least: Array  # c^T G c at the best feasible face minimum
    faces: Array  # solved so far
    done: Array


@in_lanes
def weights_from_gram(gram: Array, allowed: Array, C: Array) -> Mix:
    """Mix the `allowed` entries, on which `gram` must be positive definite."""
    m = len(allowed)
    positive, negative = feasible.masses(C)

    def pivot(state: _Search) -> _Search:
        signs, free = state.signs, state.faces == 0
        masses = jnp.where(free, 1, positive), jnp.where(free, 0, -negative)
        solution, curvatures = _solve_face(gram, signs, masses)
        target = jnp.where(signs == 0, 0, solution[:m])
        slopes, low, high = -solution[:m], -solution[m], -solution[m + 1]

        wrong = jnp.sum(jnp.maximum(-signs * target, 0), 0)
        blocked = wrong > jnp.where(free, negative, 0)
        value = low * masses[0] + high * masses[1]
        improves = ~blocked & (value < state.least)
        pull = jnp.maximum(low - slopes, jnp.where(C > 1, slopes - high, 0))
        gains = jnp.where(allowed & (signs == 0) & (pull > 0), pull**2 / jnp.abs(curvatures), 0)
        best_gain = jnp.max(gains, 0)

        # Entries of the wrong sign all leave; with none, the most promising entry joins.
        kept = jnp.where((signs * target > 0) | (free & (C > 1)), target, 0)
        joins = ~blocked & (gains == best_gain) & (gains > 0)
        return _Search(
            c=jnp.where(improves | jnp.isinf(state.least), kept, state.c),
            signs=jnp.where(joins, jnp.sign(low - slopes), jnp.sign(kept)),
            least=jnp.where(improves, value, state.least),
            faces=state.faces + 1,
            done=~blocked & ~(improves & (best_gain > 0)) | (state.faces >= _MAX_PIVOTS),
        )

    signs = allowed.astype(C.dtype)
    start = _Search(
        signs, signs, jnp.full_like(C, jnp.inf), jnp.zeros_like(C, "int32"), jnp.zeros_like(C, bool)
    )
    end = while_in_lanes(lambda state: ~state.done, pivot, start)
    tight = end.faces > 1
    c = feasible.scale_to_boundary(end.c, C, only_if=tight)
    squared_norm = jnp.sum(c * jnp.sum(gram * c, 1), 0)
    return Mix(c, jnp.sqrt(jnp.maximum(squared_norm, 0)), tight)


def _solve_face(gram: Array, signs: Array, masses: tuple[Array, Array]) -> tuple[Array, Array]:
    """Gauss-Jordan on `[G E; E^T 0] z = [0; masses]`, where `E` marks the two signs.

    Rows off the face are carried along but never pivoted on. There, `-z` ends as the slope, and
    the diagonal as the curvature.
    """
    m = len(signs)
    lanes = ((0, 0),) * (signs.ndim - 1)
    down = jnp.pad(signs, ((0, 2), *lanes))[:, None]
    across = jnp.pad(signs, ((0, 3), *lanes))[None]
    rows, columns = row_index(down), row_index(across[0])[None]
    border = ((columns == m) & (down > 0)) | ((columns == m + 1) & (down < 0))
    border |= ((rows == m) & (across > 0)) | ((rows == m + 1) & (across < 0))
    system = jnp.where(border, 1, jnp.pad(gram, ((0, 2), (0, 3), *lanes)))
    right = jnp.where(rows == m, masses[0], masses[1])
    system = jnp.where((columns == m + 2) & (rows >= m), right, system)
    pivots = jnp.pad(signs != 0, ((0, 2), *lanes), constant_values=True)

    def eliminate(j: Array, system: Array) -> Array:
        usable = pivots[j] & (system[j, j] != 0)
        row = system[j] * jnp.where(usable, 1 / system[j, j], 0)
        return jnp.where((rows == j) & usable, row, system - system[:, j][:, None] * row)

    system = jax.lax.fori_loop(0, m + 2, eliminate, system)
    return system[:, m + 2], jnp.sum(jnp.where(rows == columns, system, 0), 0)[:m]
