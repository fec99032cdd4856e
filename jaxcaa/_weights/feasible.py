"""The set `sum(c) = 1`, `|c|_1 <= C`.

With `c = u - v` it is a product of two simplices, of mass `(C + 1) / 2` and `(C - 1) / 2`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays.xp import row_index


def masses(C: Array) -> Array:
    """Of the positive part and of the negative part, along a new first axis."""
    return (C + both_signs(C)) / 2


def l1_norm(c: Array) -> Array:
    return jnp.sum(jnp.abs(c), 0)


def is_inside(c: Array, C: Array) -> Array:
    """Whether `c`, which sums to one, meets the bound. Exact at `C = 1`."""
    return jnp.sum(jnp.maximum(-c, 0), 0) <= masses(C)[1]


def scale_to_boundary(c: Array, C: Array, only_if: Array) -> Array:
    """Give the positive and the negative entries of `c` their full mass; or else a sum of one."""
    parts = jnp.sum(jnp.maximum(both_signs(c) * c[None], 0), 1)
    # Near 1 / eps, the sum of the weights is itself rounding error.
    total = jnp.where(jnp.abs(parts[0] - parts[1] - 1) < 0.5, parts[0] - parts[1], 1)
    factors = jnp.where(only_if, masses(C), 1) / jnp.where(only_if & (parts > 0), parts, total)
    return c * jnp.where(c > 0, factors[0], factors[1])


def linear_minimum(slopes: Array, C: Array) -> Array:
    """The least `slopes . c` over the set: the Frank-Wolfe oracle's value."""
    least = jnp.min(slopes, 0)
    return least - masses(C)[1] * (jnp.max(slopes, 0) - least)


def project(point: Array, C: Array) -> Array:
    """The nearest point of the set, exactly."""
    on_plane = point + (1 - jnp.sum(point, 0)) / len(point)
    positive, negative = masses(C)
    on_boundary = _onto_simplex(point, positive) - _onto_simplex(-point, negative)
    return jnp.where(is_inside(on_plane, C), on_plane, on_boundary)


def _onto_simplex(point: Array, mass: Array) -> Array:
    largest_first = -jnp.sort(-point, axis=0)
    count = (row_index(point) + 1).astype(point.dtype)
    threshold = jnp.max((jnp.cumsum(largest_first, 0) - mass) / count, 0)
    return jnp.where(mass > 0, jnp.maximum(point - threshold, 0), 0)


def both_signs(like: Array) -> np.ndarray:
    return np.array([1, -1], like.dtype).reshape(2, *(1,) * like.ndim)
