"""What the signs of `x` say about where plain steps can go.

A leaf that starts with one sign may be a multiplicative update, which never crosses zero and has
other fixed points there and beyond. So zero is a limit of that leaf, until the map crosses it,
or takes an entry right to it, as a projection does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.evaluation import Evaluation


class Signs(NamedTuple):
    """For each leaf, what has been seen in some entry."""

    positive: Any
    negative: Any

    @classmethod
    def of_start(cls, x0: PyTree, has_meaning: bool) -> "Signs":
        positive, negative = leafwise.any_in_leaf(_is_positive(x0), _is_negative(x0))
        # A leaf of zeros has no side to keep to.
        is_free = ~positive & ~negative | (not has_meaning)
        return cls(positive | is_free, negative | is_free)

    @property
    def has_limits(self) -> Array:
        return xp.largest(self.positive != self.negative)

    def after(self, count: Array, evaluation: Evaluation) -> "Signs":
        def is_projected(x: Array, fx: Array, peak: Array) -> Array:
            return (fx == 0) & (abs(x) > trees.eps_and_tiny(x.dtype)[0] * peak)

        positive, negative, projected = leafwise.any_in_leaf(
            _is_positive(evaluation.fx),
            _is_negative(evaluation.fx),
            trees.each(
                is_projected, evaluation.x, evaluation.fx, leafwise.leaf_peaks(evaluation.x)
            ),
        )
        # A multiplicative update may have a factor of zero, but that acts at the first step.
        projected &= count > 0
        return Signs(self.positive | positive | projected, self.negative | negative | projected)

    def after_image(self, fx: PyTree) -> "Signs":
        """As `after`, but blind to projections, which saves a pass."""
        positive, negative = leafwise.any_in_leaf(_is_positive(fx), _is_negative(fx))
        return Signs(self.positive | positive, self.negative | negative)

    def limits(self, given: Limits) -> Limits:
        """`given`, and zero for each leaf that has kept its sign."""

        def with_zero(side: PyTree, applies: Array, is_beyond: Callable[[Array], Array]) -> PyTree:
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
