"""Keep a solve going while an entry that is small beside its leaf is still far from its answer.

The norms cannot see such an entry. But if it was small at the start too, that shows its scale. It
is judged by its own secant, between two points at which the solve would have ended. An entry that
only follows the errors or the noise of its neighbours is soon *dismissed*, for good. One that was
accurate is judged again if a later mix has moved it.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import RawEvaluation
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

    x: PyTree  # where it passed, if it has; inf if it was dismissed
    residual: PyTree  # inf until there is such a point, and 0 in the entries that have passed


def start(x0: PyTree) -> Unsettled:
    zeros = trees.wide_zeros(x0)
    return Unsettled(x0, trees.each(lambda leaf: leaf + np.inf, zeros))


def judge(
    last: Unsettled, evaluation: RawEvaluation, best: PyTree, x0: PyTree, criteria: Criteria
) -> tuple[Unsettled, Array]:
    """The new state, and whether some entry is unsettled. The solve would return `best`."""
    residual = trees.each(trees.finite_part, evaluation.residual)
    points = (
        evaluation.x,
        residual,
        last.x,
        last.residual,
        best,
        x0,
        leafwise.leaf_peaks(evaluation.x),
    )
    by_leaf = list(map(functools.partial(_judge_leaf, criteria), *map(trees.leaves, points)))
    structure = jax.tree.structure(evaluation.x)
    after = Unsettled(
        x=jax.tree.unflatten(structure, [leaf.x for leaf in by_leaf]),
        residual=jax.tree.unflatten(structure, [leaf.residual for leaf in by_leaf]),
    )
    return after, trees.largest(after.residual) > 0


def _judge_leaf(criteria: Criteria, *leaves: Array) -> Unsettled:
    x, residual, x_before, before, x_best, first, peak = map(trees.widen, leaves)
    scale = xp.maximum(abs(trees.finite_part(x)), abs(trees.finite_part(first)))
    # One that grows may be leaving a repelling zero, however small it is.
    is_normal = abs(x) > trees.eps_and_tiny(x.dtype)[1] ** 0.75
    grows = is_normal & (trees.real_product(xp.sign(x), xp.sign(residual)) > 0)
    is_small = (first != 0) & (scale < _SMALL * peak) & (grows | (scale > ZERO * peak))
    scale = xp.where(grows & (scale < ZERO * peak), abs(x), scale)

    has_moved = abs(trees.finite_part(trees.change(x, x_before))) > _LARGEST_ERROR * scale
    before = xp.where((before == 0) & has_moved, np.inf, before)
    is_judged = is_small & (before != 0)
    is_new = xp.isinf(before)

    def relative(value: Array) -> Array:
        unit = xp.where(is_judged, scale, 1).astype(value.dtype)
        return xp.where(is_judged, trees.finite_part(value), 0) / unit

    secant = _Secant(*map(relative, (x, residual, x_before, before)))
    vanishes = (abs(x) <= abs(first)) & secant.vanishes()
    is_dismissed = ~is_new & (secant.is_noise() | vanishes)
    is_far = (is_new | secant.is_far()) & ~is_dismissed
    # No mode within the promise hides more than the largest error behind a smaller residual.
    is_far &= abs(secant.residual) > max(_LARGEST_ERROR / criteria.promise.gain, criteria.floor)
    is_far |= abs(secant.x - relative(x_best)) > _LARGEST_ERROR
    unsettled = xp.where(is_judged & is_far, residual, 0)

    # While a residual keeps its sign, the secant grows longer, and so rises above rounding.
    keeps_sign = trees.real_product(xp.sign(unsettled), xp.sign(trees.finite_part(before))) > 0
    is_gone = (before != 0) & (unsettled == 0) & (is_dismissed | ~is_small)
    end = xp.where(keeps_sign | (before == 0), x_before, xp.where(is_gone, np.inf, x))
    return Unsettled(end.astype(leaves[0].dtype), xp.where(keeps_sign, before, unsettled))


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
