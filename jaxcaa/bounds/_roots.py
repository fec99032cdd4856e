"""A differentiable root of a monotone function, element by element."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def bisect(function: Callable[[Array], Array], negative: Array, positive: Array) -> Array:
    """Close in on the change of sign, from one end where `function` is negative and one not."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_negative = function(middle) < 0
        return jnp.where(is_negative, middle, ends[0]), jnp.where(is_negative, ends[1], middle)

    halvings = jnp.finfo(negative.dtype).nmant + 10
    return jax.lax.fori_loop(0, halvings, halve, (negative, positive))[0]


def root(function: Callable[[Array], Array], negative: Array, positive: Array) -> Array:
    """`bisect`, with the derivatives of the implicit function."""
    negative, positive = jax.lax.stop_gradient((negative, positive))

    def divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(negative))
        return change / jnp.where(slope == 0, jnp.inf, slope)

    return jax.lax.custom_root(
        function, negative, lambda f, _: bisect(f, negative, positive), divide_by_slope
    )
