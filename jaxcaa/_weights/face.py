"""Minimise `|T c|` over one face of the feasible set, by Gram-Schmidt on its directions.

Direction `i` moves weight from an anchor to entry `i`, so every move keeps `sum(c)`. Positive
entries hang on the largest weight and negative ones on the most negative, so those moves keep
`|c|_1` too. The one exception is the *bridge*, the direction between the two anchors.

`columns[i]` is column `i` of `T`. All arrays may carry trailing lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.indexing import entry
from jaxcaa._arrays.xp import first_largest, row_index


class FaceMinimum(NamedTuple):
    point: Array
    residual: Array
    # The directions, made orthogonal to those of the face, and their images under T. Slopes taken
    # along these keep their sign where `T^T T c` would be all rounding error.
    directions: Array
    images: Array
    bridge: Array


def image_of(columns: Array, c: Array) -> Array:
    return jnp.sum(c[:, None] * columns, 0)


def slopes_of(columns: Array, residual: Array) -> Array:
    return jnp.sum(columns * residual, 1)


def squared_length(vector: Array) -> Array:
    return jnp.sum(vector**2, 0)


def noise(columns: Array, weights: Array) -> Array:
    """The squared length below which the image of `weights` is rounding error."""
    squared_norms = jnp.sum(columns**2, 1)
    return (4 * jnp.finfo(weights.dtype).eps) ** 2 * jnp.sum(weights**2 * squared_norms, 0)


def most_negative(c: Array, signs: Array) -> Array:
    """A mask of the lowest entry among those of negative sign, if there are any."""
    return first_largest(jnp.where(signs < 0, -c, -1)) & (signs < 0)


def minimize_on_face(columns: Array, c: Array, signs: Array, tight: Array) -> FaceMinimum:
    """From `c`, move the entries whose sign is not 0; where `tight`, keep `|c|_1` as it is.

    Directions are taken in order, and one that repeats earlier ones is left where it is.
    """
    m = len(c)
    index = row_index(c)
    anchor = first_largest(c)
    bridge = most_negative(c, signs)
    moves = (signs != 0) & ~anchor & ~(bridge & tight)
    on_bridge = ((signs < 0) & ~bridge)[:, None]

    # A row holds weights and then their image. The last row is the point.
    low = bridge.astype(c.dtype)
    high = anchor.astype(c.dtype)
    weights = (index[:, None] == index).astype(c.dtype) - jnp.where(on_bridge, low, high)
    images = columns - jnp.where(on_bridge, image_of(columns, low), image_of(columns, high))
    point = jnp.concatenate([c, image_of(columns, c)])
    tableau = jnp.concatenate([jnp.concatenate([weights, images], 1), point[None]])
    # A moving row is final once it has been the pivot. The others follow to the end.
    final_from = jnp.where(moves, index.astype(c.dtype), m)
    final_from = jnp.concatenate([final_from, jnp.full_like(final_from[:1], m)])

    def eliminate(j: Array, tableau: Array) -> Array:
        # As a sum, the row gets a buffer of its own, so that the update can be in place.
        pair = jax.lax.dynamic_slice_in_dim(tableau, j, 2, allow_negative_indices=False)
        row = jnp.sum(jnp.where(row_index(pair) == 0, pair, 0), 0)
        products = slopes_of(tableau[:, m:], row[m:])
        pivot = entry(products, j)
        usable = (entry(final_from, j) < m) & (pivot > noise(columns, row[:m]))
        ratios = jnp.where(jnp.asarray(j, c.dtype) < final_from, products, 0)
        return tableau - (ratios / jnp.where(usable, pivot, jnp.inf))[:, None] * row

    end = jax.lax.fori_loop(0, m, eliminate, tableau)
    return FaceMinimum(
        point=end[m, :m],
        residual=end[m, m:],
        directions=end[:m, :m],
        images=end[:m, m:],
        bridge=bridge,
    )


def minimize_freely(columns: Array) -> FaceMinimum:
    """The minimum under `sum(c) = 1` alone, with as much weight as it can on the first columns."""
    ones = jnp.ones_like(columns[:, 0])
    first = jnp.where(row_index(ones) == 0, ones, 0)
    return minimize_on_face(columns, first, ones, jnp.zeros_like(ones[0], bool))
