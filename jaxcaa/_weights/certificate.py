"""A bound on how far `|R c|` is above the optimum, which allows for rounding."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.indexing import entry
from jaxcaa._arrays.xp import row_index
from jaxcaa._weights import feasible
from jaxcaa._weights.face import FaceMinimum, image_of, slopes_of, squared_length


def certified_gap(
    columns: Array, c: Array, C: Array, dual: Array, free: FaceMinimum, ulps: float
) -> tuple[Array, Array]:
    """Return `|T c|` and its gap.

    Any unit vector `y` gives `|T c'| >= y . T c'` for every feasible `c'`, and the right side is
    linear. We try the solver's `dual` and the unconstrained residual. Each column is taken to be
    off by `ulps` rounding errors, which moves `|T c'|` by that much times `|c'|_1`.
    """
    norm = _length(image_of(columns, c))
    error = ulps * jnp.finfo(c.dtype).eps * jnp.sqrt(jnp.max(jnp.sum(columns**2, 1), 0))
    weights = free.directions
    images = free.images
    squared_lengths = jnp.sum(images**2, 1)

    # The optimum's residual is no longer than ours, which confines it even at C = inf. An exact
    # repeat of an earlier column adds nothing, so the optimum may be taken not to use it.
    index = row_index(c)
    distances = jax.lax.fori_loop(
        0,
        len(c),
        lambda k, total: total + jnp.abs(entry(columns, k, 1)[:, None] - entry(columns, k, 1)),
        jnp.zeros_like(columns),
    )
    repeats = (distances == 0) & (index < index[:, None])
    counted = ~jnp.any(repeats, 1) & (index > 0)
    stretch = jnp.sum(jnp.abs(weights), 1) ** 2 / squared_lengths
    stretch = jnp.sqrt(jnp.sum(jnp.where(counted, stretch, 0), 0))
    own_error = error * feasible.l1_norm(c)
    radius = feasible.l1_norm(c) + 4 * stretch * (norm + own_error)
    radius = jnp.where(2 * stretch * error < 1, jnp.minimum(radius, C), C)

    # The first projection leaves errors as large as the residual was before it.
    shares = slopes_of(images, free.residual) / jnp.where(squared_lengths > 0, squared_lengths, 1)
    free_dual = free.residual - image_of(images, shares)

    def lower_bound(y: Array) -> Array:
        bound = feasible.linear_minimum(slopes_of(columns, y / _length(y)), radius)
        return jnp.where(bound > error * radius, bound - error * radius, 0)

    lower = jnp.maximum(lower_bound(dual), lower_bound(free_dual))
    return norm, jnp.maximum(norm - lower, 0) + own_error


def _length(vector: Array) -> Array:
    return jnp.sqrt(squared_length(vector))
