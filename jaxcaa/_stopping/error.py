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
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._stopping.criteria import Criteria

# The gain is a lower bound, so the estimate takes this multiple of it.
_MARGIN = 1.5
_ANCHOR_FALL = 4.0
# If the residual grows this much, the anchor may lie at another fixed point, one that repels.
_ANCHOR_RISE = 20.0
# A leaf counts as zero once it is this small, both by itself and beside its own largest value.
ZERO = 1e-12
# Residuals up to this many eps of a value can be the map's rounding errors on that value.
NOISE_ULPS = 128
# A leaf may be nothing but such errors if it is no more than so many times its residual, and that
# no more than so many eps of a larger value.
_NOISE_LEAF, _NOISE_LEAF_ULPS = 100, 16


class Sizes(NamedTuple):
    """The largest entries and the norms of each leaf."""

    point: Array
    move: Array  # from the anchor
    residual: Array
    point_norm: Array
    move_norm: Array


class Gauge(NamedTuple):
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


def measure(found: Evaluation, usable: Array, anchor: PyTree) -> Sizes:
    point = trees.each(trees.finite_part, found.x)
    move = trees.subtract(point, trees.each(trees.finite_part, anchor))
    peaks, norms = leafwise.magnitudes(point, move, found.residual, normed=2)
    return Sizes(peaks[0], peaks[1], xp.where(usable, peaks[2], 0.0), *norms)


def start(zeros: Array) -> Gauge:
    """`zeros` has an entry for each leaf."""
    return Gauge(xp.largest(zeros), zeros, zeros + np.inf)


def observe(
    gauge: Gauge, sizes: Sizes, is_leaving: Array, criteria: Criteria
) -> tuple[Gauge, Accuracy]:
    """`is_leaving` says that the point is moving away from a fixed point on a limit."""
    residuals, moves, eps = sizes.residual, sizes.move, criteria.eps
    peaks = xp.maximum(gauge.peaks, sizes.point)
    zero_level = trees.positive(ZERO * xp.minimum(peaks, 1.0))
    units = xp.maximum(xp.maximum(sizes.point, residuals), zero_level)
    by_leaf = residuals / units

    # For the pair, a leaf's size is at least the distance between the two.
    per_span = trees.reciprocal(xp.maximum(units, moves))
    response = xp.largest((residuals + gauge.anchor_residuals) * per_span)
    response = response + 2 * eps if criteria.rounded else trees.positive(response)
    gain = xp.maximum(gauge.gain, xp.largest(moves * per_span) / response)
    here, there = xp.largest(by_leaf), xp.largest(gauge.anchor_residuals / units)
    is_anchor = (_ANCHOR_FALL * here < there) | (here > _ANCHOR_RISE * there) | is_leaving

    # A far start or a blow-up says nothing about the size of the numbers that the map rounds here.
    biggest = xp.largest(sizes.point)
    rounded = xp.maximum(biggest, xp.minimum(xp.largest(peaks), 1.0))
    is_noise = residuals <= _NOISE_LEAF_ULPS * eps * rounded
    is_noise &= sizes.point <= _NOISE_LEAF * residuals
    is_rounding = xp.largest(xp.where(is_noise, 0.0, residuals)) <= NOISE_ULPS * eps * biggest
    signal = xp.largest(xp.where(is_noise, 0.0, by_leaf))
    after = Gauge(gain, peaks, xp.where(is_anchor, residuals, gauge.anchor_residuals))
    return after, Accuracy(units, by_leaf, is_noise, is_rounding, is_anchor, here, signal)


def informed(gauge: Gauge, errors: Array | None, point: Accuracy, criteria: Criteria) -> Gauge:
    """For this point alone, with the gain that a history knows and a short solve never sees."""
    if errors is None:
        return gauge
    predicted = xp.largest(xp.minimum(errors, point.units) / point.units)
    gain = predicted * trees.reciprocal(point.worst + criteria.floor)
    return gauge._replace(gain=xp.maximum(gauge.gain, gain))


def per_residual(gauge: Gauge) -> Array:
    """The relative error for each unit of relative residual."""
    return xp.maximum(_MARGIN * gauge.gain, 1.0)


def estimate(gauge: Gauge, relative: Array, criteria: Criteria) -> Array:
    """The relative error behind a relative residual, of which rounding may hide some more."""
    hidden = criteria.floor if criteria.rounded else 0
    return xp.maximum(per_residual(gauge) * (relative + hidden), criteria.eps)


def fall_needed(gauge: Gauge, point: Accuracy, criteria: Criteria) -> Array:
    """The share of its residual that the point must fall to before it can pass the default test."""
    rtol, floor = criteria.relative_tolerance(point.worst), criteria.floor
    needed = xp.clip(criteria.goal / per_residual(gauge), floor, xp.maximum(rtol, floor))
    return needed / xp.maximum(point.worst, needed)
