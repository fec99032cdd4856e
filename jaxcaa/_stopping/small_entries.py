"""Keep a solve going while an entry that is small beside its leaf is still far from its answer.

The norms cannot see such an entry. But if it was small at the start too, that shows its scale. It
is judged by its own secant, between two points at which the solve would have ended. An
entry that only follows the errors or the noise of its neighbours soon passes once, and an entry
that has passed is not judged again.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.error import ZERO

# An entry is small below this share of its leaf's largest.
_SMALL = 0.01
# The error that it may keep, as a share of its scale: 1%, with a margin for the secant's own.
_LARGEST_ERROR = 0.003
# It vanishes if it heads for less than this share of itself.
_VANISHING = 0.05


class Unsettled(NamedTuple):
    """For each entry, the earlier end of its secant."""

    x: PyTree
    residual: PyTree  # inf until there is such a point, and 0 in the entries that have passed


def start(x0: PyTree) -> Unsettled:
    zeros = trees.wide_zeros(x0)
    return Unsettled(x0, trees.each(lambda leaf: leaf + np.inf, zeros))


def judge(
    last: Unsettled, found: Evaluation, best: PyTree, x0: PyTree, criteria: Criteria
) -> tuple[Unsettled, Array]:
    """The new state, and whether some entry is unsettled. The solve would return `best`."""

    def unless_settled(*leaves: Array) -> Array:
        x, residual, x_before, before, x_best, first, peak = map(trees.widen, leaves)
        scale = xp.maximum(abs(trees.finite_part(x)), abs(trees.finite_part(first)))
        is_judged = (first != 0) & (before != 0) & (scale < _SMALL * peak)
        # One that grows may be leaving a repelling zero, however small it is.
        is_normal = abs(x) > trees.eps_and_tiny(x.dtype)[1] ** 0.75
        grows = is_normal & (trees.real_product(xp.sign(x), xp.sign(residual)) > 0)
        is_judged &= grows | (scale > ZERO * peak)
        scale = xp.where(grows & (scale < ZERO * peak), abs(x), scale)

        def relative(value: Array) -> Array:
            unit = xp.where(is_judged, scale, 1).astype(value.dtype)
            return xp.where(is_judged, trees.finite_part(value), 0) / unit

        secant = _Secant(*map(relative, (x, residual, x_before, before)))
        is_far = xp.isinf(before) | secant.is_far() & ~secant.is_noise()
        # No mode within the promise hides more than the largest error behind a smaller residual.
        is_far &= abs(secant.residual) > max(_LARGEST_ERROR / criteria.promise.gain, criteria.floor)
        is_far &= xp.isinf(before) | (abs(x) > abs(first)) | ~secant.vanishes()
        is_far |= abs(secant.x - relative(x_best)) > _LARGEST_ERROR
        return xp.where(is_judged & is_far, residual, 0)

    residual = trees.each(trees.finite_part, found.residual)
    points = found.x, residual, last.x, last.residual, best, x0, leafwise.leaf_peaks(found.x)
    unsettled = trees.each(unless_settled, *points)

    def renewed(new: Array, old: Array, residual: Array, before: Array) -> Array:
        """While a residual keeps its sign, the secant grows longer, and so rises above rounding."""
        keeps_sign = trees.real_product(xp.sign(residual), xp.sign(trees.finite_part(before))) > 0
        return xp.where(keeps_sign, old, new)

    after = Unsettled(
        trees.each(renewed, found.x, last.x, unsettled, last.residual),
        trees.each(renewed, unsettled, last.residual, unsettled, last.residual),
    )
    return after, trees.largest(unsettled) > 0


class _Secant(NamedTuple):
    """Of each entry by itself, in units of its scale."""

    x: Array
    residual: Array
    x_before: Array
    residual_before: Array

    @property
    def move(self) -> Array:
        return abs(self.x - self.x_before)

    @property
    def response(self) -> Array:
        return abs(self.residual - self.residual_before)

    def is_far(self) -> Array:
        return abs(self.residual) * self.move >= _LARGEST_ERROR * self.response

    def is_noise(self) -> Array:
        """Noise changes its sign without falling, over a move no longer than itself."""
        flips = trees.real_product(self.residual, self.residual_before) < 0
        has_fallen = abs(self.residual) < abs(self.residual_before)
        return flips & ~has_fallen & (self.move <= 2 * self.response)

    def vanishes(self) -> Array:
        """Whether it shrinks towards zero. Then its start was only what an earlier solve left."""
        shrinks = trees.real_product(self.x, self.residual) < 0
        # The secant's root, and the entry, each times the change in the residual.
        root = abs(self.x * self.residual_before - self.x_before * self.residual)
        entry = abs(self.x) * self.response
        return shrinks & (root <= _VANISHING * entry)
