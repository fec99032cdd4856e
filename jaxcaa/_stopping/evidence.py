"""What the evaluations so far show, and the tests on it that `fixed_point` and `minimize` share."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._stopping import error, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.status import RUNNING, Status, first_status


class Evidence(NamedTuple):
    first_norm: Array  # inf until a residual is finite
    first_relative: Array
    resolution: Array  # the largest rounding error beside which a small residual means anything
    gauge: error.Gauge
    records: stalls.Records


class Earlier(NamedTuple):
    """What a first phase leaves for the monitor."""

    first_norm: Array
    first_relative: Array
    resolution: Array
    peaks: Array
    gain: Array

    @classmethod
    def nothing(cls, x0: PyTree) -> "Earlier":
        zero = trees.zero(x0)
        return cls(
            first_norm=zero + np.inf,
            first_relative=zero + np.inf,
            resolution=zero,
            peaks=leafwise.zeros(x0),
            gain=zero,
        )

    @classmethod
    def of_start(cls, norm: Array, relative: Array, level: Array, peaks: Array) -> "Earlier":
        return cls(
            first_norm=norm,
            first_relative=relative,
            resolution=xp.maximum(2 * level, norm / 2),
            peaks=peaks,
            gain=xp.like(norm, 0),
        )

    def added_to(self, seen: Evidence) -> Evidence:
        return seen._replace(
            first_norm=self.first_norm,
            first_relative=self.first_relative,
            resolution=self.resolution,
            gauge=seen.gauge._replace(peaks=self.peaks, gain=self.gain),
        )


class Best(NamedTuple):
    """Of the best point so far."""

    norm: Array  # of the residual
    merit: Array  # what it is best in: the same, with the leaves scaled
    relative: Array  # as `Accuracy.worst`
    signal: Array  # as `Accuracy.worst_signal`
    is_rounding: Any


class Result(NamedTuple):
    status: Any
    num_evals: Any
    error: Array  # of the best point
    best: Best


class HeadStart(NamedTuple):
    """Where a first phase has got. Unless its status is `RUNNING`, that is the result."""

    x: PyTree
    aux: Any
    result: Result
    earlier: Earlier


class Reading(NamedTuple):
    """Of one evaluation."""

    usable: Array  # it was kept, and is finite
    norm: Array  # of the residual, or 0 unless it is usable
    merit: Array
    level: Array  # the norm of the point's rounding errors
    is_resolved: Array  # far enough out, x + 1 rounds to x, and a small residual says nothing
    point: error.Accuracy

    def as_best(self, evaluation: Evaluation, merit: Array) -> Best:
        point = self.point
        return Best(
            norm=evaluation.norm,
            merit=merit,
            relative=point.worst,
            signal=point.worst_signal,
            is_rounding=point.is_rounding,
        )


class Ending(NamedTuple):
    """The reasons to end a solve at this evaluation."""

    converged: Array
    stalled: Array
    failed: Array
    has_drifted: Any = np.False_


def start(x0: PyTree, valid: Any) -> tuple[Evidence, Result]:
    zero = trees.zero(x0)
    count = np.int32(0)
    unknown = zero + np.inf
    status = xp.where(valid, RUNNING.code, Status.INVALID_ARGUMENT.code)
    return (
        Evidence(
            first_norm=unknown,
            first_relative=unknown,
            resolution=zero,
            gauge=error.start(leafwise.zeros(x0)),
            records=stalls.start(zero, count),
        ),
        Result(
            status=status,
            num_evals=count,
            error=unknown,
            best=Best(
                norm=unknown, merit=unknown, relative=unknown, signal=unknown, is_rounding=np.False_
            ),
        ),
    )


def observe(
    seen: Evidence,
    count: Array,
    evaluation: Evaluation,
    usable: Array,
    anchor: PyTree,
    is_leaving: Any,
    criteria: Criteria,
) -> tuple[Evidence, Reading]:
    """Take in the evaluation number `count`, at the cost of several passes over `x`."""
    sizes = error.measure(evaluation, usable, anchor)
    # Only finite numbers go into the arithmetic, or JAX's debugging tools would blame it.
    norm = xp.where(usable, evaluation.norm, 0.0)
    merit = xp.where(usable, evaluation.scaled_norm, 0.0)
    level = criteria.rounding_level(sizes.point_norm)
    is_first = seen.first_norm == np.inf
    gauge, point = error.observe(seen.gauge, sizes, is_leaving, criteria)
    moves = sizes.move_norm if evaluation.scales is None else evaluation.scales * sizes.move_norm
    # Moves of a few ulps go on for ever along a direction that the map leaves free.
    drift = xp.where(point.worst_signal > criteria.floor, leafwise.joint_norm(moves), 0.0)
    step = xp.where(usable, evaluation.step_norm, 0.0)
    after = Evidence(
        first_norm=xp.where(is_first, norm, seen.first_norm),
        first_relative=xp.where(is_first, point.worst, seen.first_relative),
        resolution=xp.maximum(xp.where(is_first, 2 * level, seen.resolution), step / 2),
        gauge=gauge,
        records=stalls.observe(seen.records, count, merit, drift, point.is_anchor),
    )
    seen = xp.select(usable, after, seen)
    return seen, Reading(
        usable=usable,
        norm=norm,
        merit=merit,
        level=level,
        is_resolved=level <= seen.resolution,
        point=point,
    )


def conclude(
    count: Array,
    reading: Reading,
    best: Best,
    gauge: error.Gauge,
    ending: Ending,
    by_estimate: bool,
    criteria: Criteria,
) -> Result:
    """Under the default test, a stall counts as converged if the best point is accurate enough."""
    converged, stalled, failed, has_drifted = ending
    estimate = error.estimate(gauge.gain, xp.where(stalled, best.signal, best.relative), criteria)
    if by_estimate:
        noisy = criteria.coarsest
        limit = xp.where(best.is_rounding, xp.like(estimate, noisy.error_limit), noisy.goal)
        converged |= stalled & (estimate <= limit)
    status = first_status(
        (converged, Status.CONVERGED),
        (failed, Status.NONFINITE),
        (has_drifted | reading.usable & ~reading.is_resolved, Status.DIVERGED),
        (stalled, Status.STALLED),
        (count >= xp.like(count, criteria.max_evals), Status.MAX_EVALS),
        otherwise=RUNNING,
    )
    return Result(
        status=status,
        num_evals=count,
        error=xp.where(xp.isfinite(best.norm), estimate, np.inf),
        best=best,
    )
