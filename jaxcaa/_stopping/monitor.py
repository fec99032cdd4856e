"""Decide, on small arrays, which point of a solve is its best, and when and why it ends.

A *check* takes several passes over `x`. Between checks, only the residual's norm is watched.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Report
from jaxcaa._stopping import error, leaf_scales, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.error import Accuracy, Sizes
from jaxcaa._stopping.status import Status, first_status
from jaxcaa._vectors import trees

RUNNING = -1
# The residual's largest entry may fall this much faster than its norm between two checks.
_WATCH_MARGIN = 1.5


class Best(NamedTuple):
    """Of the best point so far."""

    norm: Array  # of the residual
    merit: Array  # what it is best in: the same, with the leaves scaled
    relative: Array  # as `Accuracy.worst`
    signal: Array  # as `Accuracy.worst_signal`
    is_rounding: Any
    step_size: Array | None


class Result(NamedTuple):
    status: Any
    num_evals: Any
    error: Array  # of the best point
    best: Best


class Monitor(NamedTuple):
    result: Result
    first_norm: Array  # inf until a residual is finite
    first_relative: Array
    resolution: Array  # the largest rounding error beside which a small residual means anything
    watched: Array | None  # a residual below this may end the solve, and calls for a check
    passes: Any  # points in a row that have passed the default test, if more than one must
    step_size: Array | None  # of the map that `minimize` evaluated last
    scales: leaf_scales.LeafScales | None
    gauge: error.Gauge
    records: stalls.Records


class Flags(NamedTuple):
    """What the loop must do with the point."""

    is_best: Array
    is_anchor: Any = np.False_
    rescaled: Any = np.False_  # the leaves have new scales


def start(
    zeros: Array, valid: Any, criteria: Criteria, *, skips: bool, rescales: bool, descends: bool
) -> Monitor:
    """`zeros` has an entry for each leaf. `skips` says that not every evaluation is checked."""
    zero, count = xp.largest(zeros), np.int32(0)
    unknown, step_size = zero + np.inf, zero + 1 if descends else None
    status = xp.where(valid, np.int32(RUNNING), Status.INVALID_ARGUMENT.code)
    best = Best(unknown, unknown, unknown, unknown, np.False_, step_size)
    return Monitor(
        Result(status, count, unknown, best),
        first_norm=unknown,
        first_relative=unknown,
        resolution=zero,
        watched=unknown if skips else None,
        passes=count if criteria.confirmations > 1 else None,
        step_size=step_size,
        scales=leaf_scales.start(zeros) if rescales and zeros.ndim else None,
        gauge=error.start(zeros),
        records=stalls.start(zero, count),
    )


def relative_residual(seen: Monitor, found: Evaluation) -> Array:
    """Over the size of `x`, to judge by the best point's, without a pass over `x`; else 1."""
    best = seen.result.best
    is_known = (best.relative < 1) & found.is_finite
    ratio = xp.where(is_known, found.norm, 0.0) * trees.reciprocal(best.norm)
    return xp.where(is_known, xp.minimum(best.relative, 1.0) * ratio, 1.0)


def needs_check(seen: Monitor, found: Evaluation, report: Report, criteria: Criteria) -> Array:
    may_end = ~(found.scaled_norm > seen.watched) | found.jumped | report.failed
    if found.leaving is not None:
        may_end |= found.is_leaving | (seen.result.best.merit == np.inf)
    may_end |= seen.result.num_evals + 1 >= xp.like(seen.result.num_evals, criteria.max_evals)
    return may_end if found.passed is None else may_end | found.passed


def glance(
    seen: Monitor, found: Evaluation, report: Report, criteria: Criteria
) -> tuple[Monitor, Flags]:
    """Take in an evaluation unchecked. Its entries are taken to have fallen as its norm has."""
    result, best = seen.result, seen.result.best
    running = result.status == RUNNING
    is_best = running & report.kept & report.eligible & (found.scaled_norm < best.merit)
    fall = xp.where(is_best, found.scaled_norm, 0.0) * trees.reciprocal(best.merit)
    relative, signal = (xp.minimum(size, 1.0) * fall for size in (best.relative, best.signal))
    here = Best(found.norm, found.scaled_norm, relative, signal, best.is_rounding, None)
    count = xp.where(running, result.num_evals + 1, result.num_evals)
    result = Result(result.status, count, result.error, xp.select(is_best, here, best))
    records = stalls.postponed(seen.records, _is_signal(seen, report, criteria))
    return seen._replace(result=result, records=records), Flags(is_best)


def check(
    before: Monitor, found: Evaluation, report: Report, sizes: Sizes, criteria: Criteria
) -> tuple[Monitor, Flags]:
    usable, count = report.kept & found.is_finite, before.result.num_evals + 1
    # Only finite numbers go into the arithmetic, or JAX's debugging tools would blame it.
    norm, merit = (xp.where(usable, size, 0.0) for size in (found.norm, found.scaled_norm))
    sizes = sizes._replace(residual=xp.where(usable, sizes.residual, 0.0))
    level, seen = criteria.rounding_level(sizes.point_norm), _with_step_size(before, report)
    by_estimate = found.passed is None and criteria.estimates_error
    is_leaving = found.is_leaving & usable if by_estimate else np.False_
    noted, point = _take_note(seen, count, norm, merit, level, sizes, is_leaving, criteria)
    seen = xp.select(usable, noted, seen)
    if report.fell is not None:
        newest = xp.where(report.fell, count, seen.records.newest)
        seen = seen._replace(records=seen.records._replace(newest=newest))
    else:
        is_moving = _is_signal(seen, report, criteria) | is_leaving
        seen = seen._replace(records=stalls.postponed(seen.records, is_moving))
    if report.first_norm is not None:
        seen = seen._replace(first_norm=report.first_norm)

    # Far enough out, x + 1 rounds to x. A small residual there says nothing.
    resolved = level <= seen.resolution
    eligible = usable & resolved & (report.eligible | (norm == 0))
    tolerance, gauge = _tolerance(seen, level, criteria), seen.gauge
    if found.advice is not None:
        gauge = error.advised(gauge, found.advice.errors, point, criteria)
    if by_estimate:
        seen, passed, watched = _default_test(seen, gauge, usable, point, norm, tolerance, criteria)
        converged, watched = eligible & passed & ~is_leaving, watched * merit
    elif found.passed is None:
        converged, watched = eligible & (norm <= tolerance), tolerance
    else:
        converged, watched = found.passed & found.is_finite, level

    here = Best(
        found.norm, merit, point.worst, point.worst_signal, point.is_rounding, seen.step_size
    )
    improves = eligible & (merit < seen.result.best.merit)
    if report.is_lowest is not None:
        improves = usable & resolved & report.is_lowest
    improves |= converged
    # The start stands in until some point is eligible, and so does one beside a repelling limit.
    is_best = improves | (count == 1)
    here = here._replace(merit=xp.where(improves & ~is_leaving, merit, np.inf))
    best = xp.select(is_best, here, seen.result.best)

    stalled = eligible & ~converged
    # An objective that no longer falls leaves no doubt, however large the residual.
    loudness = point.worst_signal if report.fell is None else xp.like(norm, 0)
    stalled &= stalls.has_stalled(seen.records, count, loudness, criteria)
    estimate = error.estimate(gauge, xp.where(stalled, best.signal, best.relative), criteria)
    if by_estimate:
        limit = xp.where(best.is_rounding, xp.like(estimate, criteria.error_limit), criteria.goal)
        converged |= stalled & (estimate <= limit)
    # An entry that becomes -inf while the residual grows has overflowed.
    blown_up = report.kept & found.jumped & (seen.records.highest > 2 * seen.first_norm)
    status = first_status(
        (converged, Status.CONVERGED),
        (report.failed | blown_up, Status.NONFINITE),
        (usable & ~resolved, Status.DIVERGED),
        (stalled, Status.STALLED),
        (count >= xp.like(count, criteria.max_evals), Status.MAX_EVALS),
        otherwise=Status(np.int32(RUNNING)),
    )
    rescaled: Any = np.False_
    if by_estimate and seen.scales is not None:
        idle, may = stalls.is_idle(seen.records, count), eligible & (status == RUNNING)
        scales, rescaled = leaf_scales.revise(seen.scales, point, may, idle)
        # In a new norm, the present point is the best, and the records start over.
        merit = trees.joint_norm(scales.factors * xp.where(usable, found.leaf_norms, 0.0))
        fresh = here._replace(merit=merit), stalls.start(xp.like(merit, 0), count), merit
        best, records, watched = xp.select(rescaled, fresh, (best, seen.records, watched))
        seen = seen._replace(scales=scales, records=records)
    if seen.watched is not None:
        seen = seen._replace(watched=xp.where(usable, watched, seen.watched))

    # Under `vmap`, a member that has ended goes on stepping. What it reports must stay.
    running = before.result.status == RUNNING
    result = Result(status, count, xp.where(xp.isfinite(best.norm), estimate, np.inf), best)
    flags = Flags(running & (is_best | rescaled), usable & point.is_anchor, running & rescaled)
    return seen._replace(result=xp.select(running, result, before.result)), flags


def _is_signal(seen: Monitor, report: Report, criteria: Criteria) -> Array:
    """Near the rounding level, even a smooth residual may go on for ever."""
    return report.is_smooth & (seen.result.best.relative > error.NOISE_ULPS * criteria.eps)


def _take_note(
    seen: Monitor,
    count: Array,
    norm: Array,
    merit: Array,
    level: Array,
    sizes: Sizes,
    is_leaving: Any,
    criteria: Criteria,
) -> tuple[Monitor, Accuracy]:
    gauge, point = error.observe(seen.gauge, sizes, is_leaving, criteria)
    moves = sizes.move_norm if seen.scales is None else seen.scales.factors * sizes.move_norm
    # Moves of a few ulps go on for ever along a direction that the map leaves free.
    drift = xp.where(point.worst > criteria.floor, trees.joint_norm(moves), 0.0)
    is_first = seen.first_norm == np.inf
    return seen._replace(
        first_norm=xp.where(is_first, norm, seen.first_norm),
        first_relative=xp.where(is_first, point.worst, seen.first_relative),
        resolution=xp.maximum(xp.where(is_first, 2 * level, seen.resolution), norm / 2),
        gauge=gauge,
        records=stalls.observe(seen.records, count, merit, drift, point.is_anchor),
    ), point


def _tolerance(seen: Monitor, level: Array, criteria: Criteria) -> Array:
    """On the residual's norm."""
    first_norm = xp.where(seen.first_norm == np.inf, 0.0, seen.first_norm)
    relative = criteria.relative_tolerance(level) * first_norm
    if criteria.atol is None:
        return xp.maximum(relative, level)
    return relative + xp.like(level, criteria.atol)


def _default_test(
    seen: Monitor,
    gauge: error.Gauge,
    usable: Array,
    point: Accuracy,
    norm: Array,
    tolerance: Array,
    criteria: Criteria,
) -> tuple[Monitor, Array, Array]:
    """Whether the point passes, and by what factor the residual must fall before one may."""
    relative, rtol = point.worst, criteria.relative_tolerance(norm)
    estimate, floor = error.estimate(gauge, relative, criteria), criteria.rounded * criteria.floor
    # The gain is a bound from below. A residual that is small, and has fallen, leaves a margin.
    fallen = (norm <= tolerance) | (seen.first_relative <= rtol)
    # The norm may hide a small leaf that has not moved at all.
    fallen &= relative <= xp.maximum(seen.first_relative / 4, criteria.floor)
    passed = (estimate <= criteria.goal) & (relative <= rtol) & fallen
    passed |= (relative <= floor) & (estimate <= criteria.error_limit)
    if seen.passes is not None:
        passes = xp.where(usable, xp.where(passed, seen.passes + 1, 0), seen.passes)
        seen, passed = seen._replace(passes=passes), passed & (norm == 0)
        passed |= passes >= criteria.confirmations
    needed = xp.clip(criteria.goal / error.per_residual(gauge), floor, xp.maximum(rtol, floor))
    return seen, passed, _WATCH_MARGIN * needed / xp.maximum(relative, needed)


def _with_step_size(seen: Monitor, report: Report) -> Monitor:
    """The residuals of `minimize` are in proportion to its step, so earlier ones change with it.

    The gain changes inversely, so that a shorter step does not make the error seem smaller.
    """
    if report.step_size is None or seen.step_size is None:
        return seen
    ratio = report.step_size / seen.step_size
    best, gauge, records = seen.result.best, seen.gauge, seen.records
    best = best._replace(
        merit=ratio * best.merit, relative=ratio * best.relative, signal=ratio * best.signal
    )
    return seen._replace(
        result=seen.result._replace(best=best),
        step_size=report.step_size,
        first_norm=ratio * seen.first_norm,
        first_relative=ratio * seen.first_relative,
        gauge=error.Gauge(gauge.gain / ratio, gauge.peaks, ratio * gauge.anchor_residuals),
        records=records._replace(
            last=ratio * records.last,
            highest=ratio * records.highest,
            lowest=ratio * records.lowest,
        ),
    )
