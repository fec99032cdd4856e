"""Keep a solve going while an entry that is small beside its leaf is still far from its answer.

The norms cannot see such an entry. But if it was small at the start too, that shows its scale. It
is judged by its own secant, between two points at which the solve would have ended. An entry that
only follows the errors or the noise of its neighbours is soon *dismissed*, for good. One that was
accurate is judged again if a later mix has moved it.
"""

from typing import Any, NamedTuple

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
    points = _Entries(
        x=evaluation.x,
        residual=trees.each(trees.finite_part, evaluation.residual),
        x_before=last.x,
        residual_before=last.residual,
        best=best,
        first=x0,
        peak=leafwise.leaf_peaks(evaluation.x),
    )
    leaves = map(_Entries, *map(trees.leaves, points))
    by_leaf = [_judge_leaf(leaf, criteria) for leaf in leaves]
    structure = jax.tree.structure(evaluation.x)
    after = Unsettled(
        x=jax.tree.unflatten(structure, [leaf.x for leaf in by_leaf]),
        residual=jax.tree.unflatten(structure, [leaf.residual for leaf in by_leaf]),
    )
    return after, trees.largest(after.residual) > 0


class _Entries(NamedTuple):
    """All that is known of the entries of a pytree, or of one leaf."""

    x: Any
    residual: Any
    x_before: Any  # these two as in `Unsettled`
    residual_before: Any
    best: Any
    first: Any
    peak: Any  # of the leaf


def _judge_leaf(leaf: _Entries, criteria: Criteria) -> Unsettled:
    entries = _Entries(*map(trees.widen, leaf))
    scale, is_small = _own_scale(entries)
    entries = _reopened_if_moved(entries, scale)
    has_passed = entries.residual_before == 0
    is_judged = is_small & ~has_passed
    is_far, is_dismissed = _verdict(entries, scale, is_judged, criteria)
    unsettled = xp.where(is_judged & is_far, entries.residual, 0)

    # While a residual keeps its sign, the secant grows longer, and so rises above rounding.
    sign_before = xp.sign(trees.finite_part(entries.residual_before))
    keeps_sign = trees.real_product(xp.sign(unsettled), sign_before) > 0
    is_gone = (unsettled == 0) & (is_dismissed | ~is_small)
    end = xp.where(keeps_sign | has_passed, entries.x_before, xp.where(is_gone, np.inf, entries.x))
    return Unsettled(
        x=end.astype(leaf.x.dtype),
        residual=xp.where(keeps_sign, entries.residual_before, unsettled),
    )


def _own_scale(entries: _Entries) -> tuple[Array, Array]:
    """Each entry's scale, and whether that is small but not zero."""
    x = entries.x
    zero_level = ZERO * entries.peak
    scale = xp.maximum(abs(trees.finite_part(x)), abs(trees.finite_part(entries.first)))
    # One that grows may be leaving a repelling zero, however small it is.
    is_normal = abs(x) > trees.eps_and_tiny(x.dtype)[1] ** 0.75
    grows = is_normal & (trees.real_product(xp.sign(x), xp.sign(entries.residual)) > 0)
    is_small = (entries.first != 0) & (scale < _SMALL * entries.peak)
    is_small &= grows | (scale > zero_level)
    return xp.where(grows & (scale < zero_level), abs(x), scale), is_small


def _reopened_if_moved(entries: _Entries, scale: Array) -> _Entries:
    """An entry that has passed, and has moved since, starts a new secant."""
    move = abs(trees.finite_part(trees.change(entries.x, entries.x_before)))
    reopens = (entries.residual_before == 0) & (move > _LARGEST_ERROR * scale)
    return entries._replace(residual_before=xp.where(reopens, np.inf, entries.residual_before))


def _verdict(
    entries: _Entries, scale: Array, is_judged: Array, criteria: Criteria
) -> tuple[Array, Array]:
    """Whether each entry may be far from its answer, and whether it is dismissed."""

    def relative(value: Array) -> Array:
        unit = xp.where(is_judged, scale, 1).astype(value.dtype)
        return xp.where(is_judged, trees.finite_part(value), 0) / unit

    secant = _Secant(
        x=relative(entries.x),
        residual=relative(entries.residual),
        x_before=relative(entries.x_before),
        residual_before=relative(entries.residual_before),
    )
    is_new = xp.isinf(entries.residual_before)
    vanishes = (abs(entries.x) <= abs(entries.first)) & secant.vanishes()
    is_dismissed = ~is_new & (secant.is_noise() | vanishes)
    is_far = (is_new | secant.is_far()) & ~is_dismissed
    # No mode within the promise hides more than the largest error behind a smaller residual.
    is_far &= abs(secant.residual) > max(_LARGEST_ERROR / criteria.promise.gain, criteria.floor)
    is_far |= abs(secant.x - relative(entries.best)) > _LARGEST_ERROR
    return is_far, is_dismissed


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
