"""Products with a Jacobian that JAX cannot supply, by central differences.

`J v = (g(x + h v) - g(x - h v)) / 2 h`, with `h` so small that no entry moves by more than a set
share of its size.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.limits import Limits, unlimited
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree


def relative_step(eps: float) -> float:
    """The cube root balances rounding against curvature, which often changes faster than `x`."""
    return 0.25 * eps ** (1 / 3)


def accuracy(eps: float) -> float:
    """The typical error of a product, relative to the Jacobian's norm."""
    return 0.1 * eps / relative_step(eps)


def jacobian_product(
    function: Callable[[PyTree], PyTree],
    x: PyTree,
    vector: PyTree,
    sizes: PyTree,
    limits: Limits | None = None,
) -> PyTree:
    """Two calls of `function`, both inside the limits. `sizes` are the units of the entries."""
    ops, limits = trees.backend(x), limits or unlimited(x)

    def relative(low: Array, high: Array, size: Array, entry: Array) -> Array:
        return entry / xp.where(low < high, xp.minimum(abs(size), high - low), 1)

    # Both parts of a complex entry have its size.
    sizes = trees.each(lambda size: size * (1 + 1j) if size.dtype.kind == "c" else size, sizes)
    length = trees.largest(limits.by_part(relative, sizes, vector))
    share = relative_step(trees.coarsest_eps(x))
    move = trees.scale(trees.scale(vector, trees.reciprocal(length)), share)
    centre = limits.by_part(_with_room, x, move)

    def add_side(count: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        sign = xp.like(length, 1 - 2 * count)
        point = trees.each(_in_dtype_of, trees.add(centre, trees.scale(move, sign)), x)
        return carry[0] + 1, trees.add(carry[1], trees.scale(function(limits.clip(point)), sign))

    # As a loop, the function is compiled once.
    start = ops.as_arrays((np.int32(0), trees.each(xp.zeros_like, move)))
    difference = ops.while_loop(lambda carry: carry[0] < 2, add_side, start)[1]
    return trees.scale(difference, length / (2 * share))


def _with_room(low: Array, high: Array, x: Array, move: Array) -> Array:
    """The nearest point from which both moves stay inside, and keep the sign of each entry.

    A domain that the user has not declared most often ends at zero.
    """
    low, high = xp.where(x > 0, xp.maximum(low, 0), low), xp.where(x < 0, xp.minimum(high, 0), high)
    return xp.clip(x, low + 2 * abs(move), high - 2 * abs(move))


def _in_dtype_of(leaf: Array, like: Array) -> Array:
    return leaf.astype(like.dtype)
