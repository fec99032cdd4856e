"""Estimate the error of a point, from its residual and from how that has responded to moves.

The error of `x` is `(I - J)^-1` times its residual, with `J` the map's Jacobian. Any two points
give a lower bound on the norm of that matrix: their distance over that of their residuals. The
largest bound so far is the *gain*. One of the two points is the *anchor*, which stays behind until
the residual has fallen fourfold, so that even slow progress adds up to more than rounding error.
Each leaf is measured relative to its own largest entry, so its units do not matter.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._stopping.criteria import Criteria

# The gain is a lower bound, so the estimate takes this multiple of it.
_MARGIN = 1.5
_ANCHOR_FALL = 4.0
# If the residual grows this much, the anchor may lie at another fixed point, one that repels.
_ANCHOR_RISE = 8.0
# A leaf counts as zero once it is this small, both by itself and beside its own largest value.
ZERO = 1e-12
# Residuals up to this many eps of a value can be the map's rounding errors on that value.
NOISE_ULPS = 128
# A leaf may be nothing but such errors if it is no more than so many times its residual, and that
# no more than so many eps of a larger value.
_NOISE_LEAF = 100
_NOISE_LEAF_ULPS = 16
# On a slow map, it may also be so many times the error that the gain makes of its residual.
_NOISE_GAINS = 10


class Sizes(NamedTuple):
    """The largest entries and the norms of each leaf."""

    point: Array
    move: Array  # from the anchor
    residual: Array
    point_norm: Array
    move_norm: Array


class ErrorModel(NamedTuple):
    gain: Array
    peaks: Array  # each leaf's largest entry so far
    anchor_residuals: Array  # by leaf; inf until there is an anchor


class Accuracy(NamedTuple):
    """Of one point."""

    units: Array  # what each leaf is measured against
    by_leaf: Array  # the residual, in those units
    is_noise: Array  # by leaf: it may be rounding noise around zero
    is_rounding: Array  # every residual may be a rounding error of the largest leaf
    is_anchor: Array
    worst: Array  # of `by_leaf`
    worst_signal: Array  # of the leaves that are no noise


def measure(evaluation: Evaluation, usable: Flag, anchor: PyTree) -> Sizes:
    point = trees.each(trees.finite_part, evaluation.x)
    move = trees.subtract(point, trees.each(trees.finite_part, anchor))
    (point_peak, move_peak, residual_peak), (point_norm, move_norm) = leafwise.magnitudes(
        point, move, evaluation.residual, normed=2
    )
    return Sizes(
        point=point_peak,
        move=move_peak,
        residual=xp.where(usable, residual_peak, 0.0),
        point_norm=point_norm,
        move_norm=move_norm,
    )


def start(zeros: Array) -> ErrorModel:
    """`zeros` has an entry for each leaf."""
    return ErrorModel(gain=xp.largest(zeros), peaks=zeros, anchor_residuals=zeros + np.inf)


def observe(
    model: ErrorModel, sizes: Sizes, is_leaving: Flag, criteria: Criteria
) -> tuple[ErrorModel, Accuracy]:
    """`is_leaving` says that the point is moving away from a fixed point on a limit."""
    residuals = sizes.residual
    peaks = xp.maximum(model.peaks, sizes.point)
    units = units_of(sizes.point, residuals, peaks, criteria)
    by_leaf = residuals / units

    responses = residuals + model.anchor_residuals
    gain = xp.maximum(model.gain, gain_along(sizes.move, responses, units, criteria))
    here = xp.largest(by_leaf)
    there = xp.largest(model.anchor_residuals / units)
    is_anchor = (_ANCHOR_FALL * here < there) | (here > _ANCHOR_RISE * there) | is_leaving

    is_noise = _may_be_noise(sizes, peaks, gain, criteria)
    rounding = NOISE_ULPS * criteria.coarsest.eps * xp.largest(sizes.point)
    is_rounding = xp.largest(xp.where(is_noise, 0.0, residuals)) <= rounding
    signal = xp.largest(xp.where(is_noise, 0.0, by_leaf))
    after = ErrorModel(gain, peaks, xp.where(is_anchor, residuals, model.anchor_residuals))
    return after, Accuracy(
        units=units,
        by_leaf=by_leaf,
        is_noise=is_noise,
        is_rounding=is_rounding,
        is_anchor=is_anchor,
        worst=here,
        worst_signal=signal,
    )


def units_of(point: Array, residuals: Array, peaks: Array, criteria: Criteria) -> Array:
    """What each leaf is measured against, from its largest entries now and its `peaks` so far."""
    zero_level = trees.positive(ZERO * xp.minimum(peaks, 1.0))
    units = xp.maximum(xp.maximum(point, residuals), zero_level)
    if criteria.coarsest.eps > criteria.eps:
        units = units * xp.like(units, criteria.allowances)
    return units


def gain_along(moves: Array, responses: Array, units: Array, criteria: Criteria) -> Array:
    """From how far each leaf has moved between two points, and its residual has at most changed."""
    # For the pair, a leaf's size is at least the distance between the two.
    per_span = trees.reciprocal(xp.maximum(units, moves))
    response = xp.largest(responses * per_span)
    response = response + 2 * criteria.eps if criteria.rounded else trees.positive(response)
    return xp.largest(moves * per_span) / response


def _may_be_noise(sizes: Sizes, peaks: Array, gain: Array, criteria: Criteria) -> Array:
    """For each leaf, whether it may be zero but for the map's rounding errors."""
    residuals = sizes.residual
    eps = criteria.coarsest.eps
    # The map may round numbers of the size that x had earlier, unless that was a far start.
    level = max(_NOISE_LEAF_ULPS * eps, criteria.safe_residual) * xp.minimum(xp.largest(peaks), 1.0)
    is_own_noise = (residuals <= level) & (sizes.point <= _NOISE_LEAF * level)
    is_own_noise &= sizes.point <= xp.maximum(_NOISE_LEAF, _NOISE_GAINS * gain) * residuals

    # A larger leaf that stands still can no longer be the source of any noise.
    is_like_zero = sizes.point <= _NOISE_LEAF * residuals
    source = xp.largest(xp.where(is_like_zero | (residuals == 0), 0.0, sizes.point))
    return is_own_noise | is_like_zero & (residuals <= _NOISE_LEAF_ULPS * eps * source)


def informed_gain(
    model: ErrorModel, errors: Array | None, accuracy: Accuracy, criteria: Criteria
) -> Array:
    """For one point, with the `errors` that a history predicts and a short solve never sees."""
    if errors is None:
        return model.gain
    predicted = xp.largest(xp.minimum(errors, accuracy.units) / accuracy.units)
    return xp.maximum(model.gain, predicted * trees.reciprocal(accuracy.worst + criteria.floor))


def per_residual(gain: Array) -> Array:
    """The relative error for each unit of relative residual."""
    return xp.maximum(_MARGIN * gain, 1.0)


def estimate(gain: Array, relative: Array, criteria: Criteria) -> Array:
    """The relative error behind a relative residual, of which rounding may hide some more."""
    hidden = criteria.floor if criteria.rounded else 0
    return xp.maximum(per_residual(gain) * (relative + hidden), criteria.eps)


def with_unseen(error: Array, relative: Array, first_relative: Array, criteria: Criteria) -> Array:
    """`error`, or what a slow mode may hide from a solve whose residual has fallen only so far.

    With no fall that is the promise's bound. The further the fall, the less likely it is that such
    a mode is left, but none rules out an error near the goal.
    """
    left = xp.minimum(relative, 1.0) + criteria.floor
    worst_case = xp.minimum(criteria.promise.gain * left, criteria.promise.error)
    share_left = xp.minimum(left * trees.reciprocal(first_relative), 1.0)
    unseen = xp.clip(criteria.goal / 2, share_left * worst_case, worst_case)
    # The gain is not measured in a leaf of a coarser dtype.
    least = criteria.coarsest.goal if criteria.coarsest.eps > criteria.eps else 0.0
    return xp.maximum(error, xp.maximum(unseen, least))


def residual_needed(gain: Array, criteria: Criteria) -> Array:
    """The relative residual at which the default test passes."""
    for_goal = criteria.goal / per_residual(gain) - criteria.floor
    return xp.clip(for_goal, criteria.floor, criteria.safe_residual)
