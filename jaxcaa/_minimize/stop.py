"""When the gradient method of `minimize` ends. Its best point is that of least objective."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import is_kept
from jaxcaa._minimize.descent import DescentReport
from jaxcaa._stopping import error, evidence, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import Evidence, Result


class Stop(NamedTuple):
    result: Result
    seen: Evidence
    passes: Any  # points in a row that have passed the default test
    step_size: Array  # of the last evaluation
    best_step_size: Array


def start(x0: PyTree, valid: Any) -> Stop:
    seen, result = evidence.start(x0, valid)
    return Stop(
        result=result,
        seen=seen,
        passes=np.int32(0),
        step_size=trees.zero(x0) + 1,
        best_step_size=trees.zero(x0) + 1,
    )


def check(
    before: Stop,
    anchor: PyTree,
    evaluation: Evaluation,
    report: DescentReport,
    first_norm: Array | None,
    confirmations: int,
    criteria: Criteria,
) -> tuple[Stop, Array, Array]:
    """The new state, and whether the point is the best, and the anchor.

    `first_norm` is the start's residual under the present step, where that is not in proportion.
    """
    usable = is_kept(report.outcome) & evaluation.is_finite
    count = before.result.num_evals + 1
    step_size = evaluation.aux.step_size
    passes = before.passes
    seen, best = _rescaled(before.seen, before.result.best, step_size / before.step_size)
    seen, reading = evidence.observe(seen, count, evaluation, usable, anchor, np.False_, criteria)
    seen = seen if first_norm is None else seen._replace(first_norm=first_norm)
    gauge = error.informed(seen.gauge, report.errors, reading.point, criteria)

    is_exact = reading.norm == 0
    is_resolved = usable & reading.is_resolved
    in_domain = np.True_ if evaluation.objective is None else xp.isfinite(evaluation.objective)
    eligible = is_resolved & (report.eligible & in_domain | is_exact)
    if criteria.estimates_error:
        passed = _is_candidate(seen, gauge, reading, criteria)
        passes = xp.where(usable, xp.where(passed, passes + 1, 0), passes)
        converged = eligible & ((passes >= confirmations) | passed & is_exact)
    else:
        converged = eligible & (reading.norm <= criteria.tolerance(seen.first_norm, reading.level))

    records = seen.records
    if report.is_lowest is None:
        improves = eligible & (reading.merit < best.merit)
        relative = reading.point.worst_signal
        is_moving = report.is_smooth & (best.relative > error.NOISE_ULPS * criteria.eps)
        records = stalls.postponed(records, count, is_moving)
    else:
        # An objective that no longer falls shows a stall, however large the residual.
        improves = is_resolved & report.is_lowest
        relative = xp.like(reading.norm, 0)
        records = records._replace(newest=xp.where(report.fell, count, records.newest))
    # The start stands in until some point is eligible.
    is_best = evaluation.is_running & (improves | converged | (count == 1))
    here = reading.as_best(evaluation, xp.where(improves | converged, reading.merit, np.inf))
    stalled = eligible & ~converged & stalls.has_stalled(records, count, relative, criteria)
    best = xp.select(is_best, here, best)
    by_estimate = criteria.estimates_error
    ending = evidence.Ending(converged, stalled, report.failed)
    result = evidence.conclude(count, reading, best, gauge, ending, by_estimate, criteria)
    after = Stop(
        result=xp.select(evaluation.is_running, result, before.result),
        seen=seen._replace(records=records),
        passes=passes,
        step_size=step_size,
        best_step_size=xp.where(is_best, step_size, before.best_step_size),
    )
    return after, is_best, usable & reading.point.is_anchor


def _is_candidate(
    seen: Evidence, gauge: error.Gauge, reading: evidence.Reading, criteria: Criteria
) -> Array:
    """Whether to hand the point to Newton's check, which is what finds a slow direction."""
    relative = reading.point.worst
    rtol = criteria.relative_tolerance(reading.norm)
    estimate = error.estimate(gauge.gain, relative, criteria)
    floor = criteria.rounded * criteria.floor
    # The gain is a lower bound. A residual that is small, and has fallen, leaves a margin.
    fallen = reading.norm <= criteria.tolerance(seen.first_norm, reading.level)
    fallen |= seen.first_relative <= rtol
    # The norm may hide a small leaf that has not moved at all.
    fallen &= relative <= xp.maximum(seen.first_relative / 4, criteria.floor)
    passed = (estimate <= criteria.goal) & (relative <= rtol) & fallen
    return passed | (relative <= floor) & (estimate <= criteria.error_limit)


def _rescaled(seen: Evidence, best: evidence.Best, ratio: Array) -> tuple[Evidence, evidence.Best]:
    """Residuals are in proportion to the step size, so earlier ones change by its `ratio`.

    The gain changes inversely, so that a shorter step does not make the error seem smaller.
    """
    gauge = seen.gauge
    records = seen.records
    best = best._replace(
        merit=ratio * best.merit, relative=ratio * best.relative, signal=ratio * best.signal
    )
    return Evidence(
        first_norm=ratio * seen.first_norm,
        first_relative=ratio * seen.first_relative,
        resolution=seen.resolution,
        gauge=error.Gauge(
            gain=gauge.gain / ratio,
            peaks=gauge.peaks,
            anchor_residuals=ratio * gauge.anchor_residuals,
        ),
        records=records._replace(
            last=ratio * records.last,
            highest=ratio * records.highest,
            lowest=ratio * records.lowest,
        ),
    ), best
