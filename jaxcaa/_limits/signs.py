"""What the signs of `x` and of its residual say about where plain steps can go.

A leaf that starts with one sign may be a multiplicative update, which never crosses zero and has
other fixed points there and beyond. So zero is a limit of that leaf, until the map crosses it,
or takes an entry right to it, as a projection does.

A leaf whose residual has one sign may be *one-way*, as in `v <- max(v, T(v))`. It cannot come back
from beyond the answer, where the residual is exactly zero. So a mix may not take an entry to such a
point, until the residual has shown the other sign.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.evaluation import Evaluation

# A mix may pass the answer by this power of eps: by 3e-4 in float32, and 1.5e-8 in float64.
_HARMLESS_POWER = 0.5


class Signs(NamedTuple):
    """For each leaf, what has been seen in some entry."""

    positive: Any
    negative: Any
    rise: Any
    fall: Any

    @classmethod
    def of_start(cls, x0: PyTree) -> "Signs":
        positive, negative = _any_in_leaf(_is_positive(x0), _is_negative(x0))
        # A leaf of zeros has no side to keep to.
        is_zero = ~positive & ~negative
        return cls(
            positive | is_zero, negative | is_zero, xp.zeros_like(is_zero), xp.zeros_like(is_zero)
        )

    @property
    def has_limits(self) -> Array:
        return xp.largest(self.positive != self.negative)

    @property
    def may_be_one_way(self) -> Array:
        return xp.largest(~(self.rise & self.fall))

    def after(self, count: Array, found: Evaluation, plain_step: PyTree) -> tuple["Signs", Array]:
        """The new signs, and whether a one-way leaf has gone beyond `plain_step` and stopped."""
        fx, residual = found.fx, found.residual

        def has_stopped(x: Array, plain: Array, residual: Array, peak: Array) -> Array:
            harmless = trees.eps_and_tiny(x.dtype)[0] ** _HARMLESS_POWER * trees.widen(peak)
            return (residual == 0) & (abs(trees.finite_part(trees.change(x, plain))) > harmless)

        def is_projected(x: Array, fx: Array, peak: Array) -> Array:
            return (fx == 0) & (abs(x) > trees.eps_and_tiny(x.dtype)[0] * peak)

        peaks = leafwise.leaf_peaks(found.x)
        positive, negative, rise, fall, projected, stopped = _any_in_leaf(
            _is_positive(fx),
            _is_negative(fx),
            _is_positive(residual),
            _is_negative(residual),
            trees.each(is_projected, found.x, fx, peaks),
            trees.each(has_stopped, found.x, plain_step, residual, peaks),
        )
        # A multiplicative update may have a factor of zero, but that acts at the first step.
        projected &= count > 0
        seen = positive | projected, negative | projected, rise, fall
        signs = Signs._make(old | new for old, new in zip(self, seen, strict=True))
        return signs, xp.largest(stopped & (signs.rise != signs.fall))

    def limits(self, given: Limits) -> Limits:
        """`given`, and zero for each leaf that has kept its sign."""

        def with_zero(side: PyTree, applies: Array, is_beyond: Any) -> PyTree:
            def limit(own: Array, applies: Array) -> Array:
                return own if own.dtype.kind == "c" else xp.where(applies & is_beyond(own), 0, own)

            return trees.each(limit, side, leafwise.spread(applies, side))

        return Limits(
            with_zero(given.lower, ~self.negative, lambda lower: lower < 0),
            with_zero(given.upper, ~self.positive, lambda upper: upper > 0),
        )


def _is_positive(tree: PyTree) -> PyTree:
    """A complex number has both signs."""
    return trees.each(lambda leaf: leaf != 0 if leaf.dtype.kind == "c" else leaf > 0, tree)


def _is_negative(tree: PyTree) -> PyTree:
    return trees.each(lambda leaf: leaf != 0 if leaf.dtype.kind == "c" else leaf < 0, tree)


def _any_in_leaf(*masks: PyTree) -> list[Array]:
    """In one pass."""
    numbers = [trees.each(lambda leaf: leaf.astype(np.float32), mask) for mask in masks]
    return [peaks > 0 for peaks in leafwise.magnitudes(*numbers, normed=0)[0]]
