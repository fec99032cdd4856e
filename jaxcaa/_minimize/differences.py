"""Products with a Jacobian that JAX cannot supply, by central differences.

`J v = (g(x + h v) - g(x - h v)) / 2 h`, with `h` so small that no entry moves by more than a set
share of its size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count
from jaxcaa._limits.limits import Limits, unlimited


def relative_step(eps: float) -> float:
    """The cube root balances rounding against curvature, which often changes faster than `x`."""
    return 0.25 * eps ** (1 / 3)


def accuracy(eps: float) -> float:
    """The typical error of a product, relative to the Jacobian's norm."""
    return 0.1 * eps / relative_step(eps)


class Stencil(NamedTuple):
    """The two points of a difference, both inside the limits."""

    centre: PyTree
    move: PyTree
    weight: Array  # turns the difference into the product
    limits: Limits

    def side(self, number: Count) -> tuple[PyTree, Array]:
        """Point 0 or 1, and the sign of the function's value there in the difference."""
        sign = xp.like(self.weight, 1 - 2 * number)
        point = trees.add(self.centre, trees.scale(self.move, sign))
        return self.limits.clip(trees.each(_in_dtype_of, point, self.limits.lower)), sign


def stencil(x: PyTree, vector: PyTree, sizes: PyTree, limits: Limits | None, eps: float) -> Stencil:
    """`sizes` are the units of the entries, and `eps` is the function's relative noise."""
    limits = limits or unlimited(x)

    def relative(low: Array, high: Array, size: Array, entry: Array) -> Array:
        return entry / xp.where(low < high, xp.minimum(size, high - low), 1)

    length = trees.largest(limits.by_part(relative, trees.each(abs, sizes), vector))
    move = trees.scale(trees.scale(vector, trees.reciprocal(length)), relative_step(eps))
    return Stencil(
        centre=limits.by_part(_with_room, x, move),
        move=move,
        weight=length / (2 * relative_step(eps)),
        limits=limits,
    )


def jacobian_product(
    function: Callable[[PyTree], PyTree],
    x: PyTree,
    vector: PyTree,
    sizes: PyTree,
    limits: Limits | None = None,
) -> PyTree:
    points = stencil(x, vector, sizes, limits, trees.coarsest_eps(x))

    def add_side(count: Array, carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        point, sign = points.side(count)
        return carry[0] + 1, trees.add(carry[1], trees.scale(function(point), sign))

    # As a loop, the function is compiled once.
    start = np.int32(0), trees.wide_zeros(x)
    return trees.scale(control.while_loop(lambda c: c[0] < 2, add_side, start)[1], points.weight)


def _with_room(low: Array, high: Array, x: Array, move: Array) -> Array:
    """The nearest point from which both moves stay inside, and keep the sign of each entry.

    A domain that the user has not declared most often ends at zero.
    """
    low = xp.where(x > 0, xp.maximum(low, 0), low)
    high = xp.where(x < 0, xp.minimum(high, 0), high)
    return xp.clip(x, low + 2 * abs(move), high - 2 * abs(move))


def _in_dtype_of(leaf: Array, like: Array) -> Array:
    return leaf.astype(like.dtype)
