"""When the gradient method of `minimize` ends. Its best point is that of least objective."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import is_kept
from jaxcaa._minimize.descent import DescentReport
from jaxcaa._stopping import error, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import CheckedPoint, Evidence
from jaxcaa._stopping.result import Best, Ending, Result
from jaxcaa._stopping.stopping_test import Candidate, StoppingTest


class Stop(NamedTuple):
    result: Result
    evidence: Evidence
    passes: Count  # points in a row that were worth Newton's check
    step_size: Array  # of the last evaluation
    best_step_size: Array

    @classmethod
    def start(cls, x0: PyTree, valid: Flag) -> "Stop":
        one = trees.zero(x0) + 1
        return cls(
            result=Result.start(x0, valid),
            evidence=Evidence.start(x0),
            passes=np.int32(0),
            step_size=one,
            best_step_size=one,
        )


class _Advance(NamedTuple):
    """What a point means for the best point, and for a stall."""

    improves: Flag
    records: stalls.Records
    relative: Array  # the residual by which to tell noise


def check(
    before: Stop,
    anchor: PyTree,
    evaluation: Evaluation,
    report: DescentReport,
    first_norm: Array | None,
    confirmations: int,
    test: StoppingTest,
) -> tuple[Stop, Flag, Flag]:
    """The new state, and whether the point is the best, and the anchor.

    `first_norm` is the start's residual under the present step, where that is not in proportion.
    """
    criteria = test.criteria
    count = before.result.num_evals + 1
    step_size = evaluation.aux.step_size
    is_usable = is_kept(report.outcome) & evaluation.is_finite

    evidence, best = _rescaled(before.evidence, before.result.best, step_size / before.step_size)
    evidence, point = evidence.after(count, evaluation, is_usable, anchor, np.False_, criteria)
    if first_norm is not None:
        evidence = evidence._replace(first_norm=first_norm)
    gain = error.informed_gain(evidence.error_model, report.errors, point.accuracy, criteria)

    is_exact = point.norm == 0
    is_eligible = is_usable & point.is_resolved
    is_eligible &= (report.eligible & evaluation.is_in_domain) | is_exact
    candidate = point.as_candidate(is_eligible, evidence.first_norm, gain)
    passes = before.passes
    if test.estimates_error:
        passed = _is_worth_a_check(candidate, evidence.first_relative, criteria)
        passes = xp.where(is_usable, xp.where(passed, passes + 1, 0), passes)
        converged = is_eligible & ((passes >= confirmations) | (passed & is_exact))
    else:
        converged = test.passes(candidate)

    advance = _advance(evidence, count, point, best, report, is_eligible, criteria)
    improves = advance.improves | converged
    # The start stands in until some point is eligible.
    is_best = evaluation.is_running & (improves | (count == 1))
    here = point.as_best(evaluation, xp.where(improves, point.scaled_norm, np.inf))
    stalled = stalls.has_stalled(advance.records, count, advance.relative, criteria)
    ending = Ending(
        converged=converged,
        failed=report.failed,
        diverged=is_usable & ~point.is_resolved,
        stalled=stalled & is_eligible & ~converged,
        is_spent=criteria.is_spent(count),
    )
    result = test.result(count, xp.select(is_best, here, best), gain, ending)
    after = Stop(
        result=xp.select(evaluation.is_running, result, before.result),
        evidence=evidence._replace(records=advance.records),
        passes=passes,
        step_size=step_size,
        best_step_size=xp.where(is_best, step_size, before.best_step_size),
    )
    return after, is_best, is_usable & point.accuracy.is_anchor


def _advance(
    evidence: Evidence,
    count: Count,
    point: CheckedPoint,
    best: Best,
    report: DescentReport,
    is_eligible: Flag,
    criteria: Criteria,
) -> _Advance:
    """By the objective if that is known, and else by the residual."""
    records = evidence.records
    if report.is_lowest is None:
        is_moving = report.is_smooth & (best.relative > error.NOISE_ULPS * criteria.eps)
        return _Advance(
            improves=is_eligible & (point.scaled_norm < best.scaled_norm),
            records=stalls.postponed(records, count, is_moving),
            relative=point.accuracy.worst_signal,
        )
    return _Advance(
        improves=point.is_usable & point.is_resolved & report.is_lowest,
        records=records._replace(newest=xp.where(report.fell, count, records.newest)),
        # An objective that no longer falls shows a stall, however large the residual.
        relative=xp.like(point.norm, 0),
    )


def _is_worth_a_check(candidate: Candidate, first_relative: Array, criteria: Criteria) -> Flag:
    """Whether to hand the point to Newton's check, which is what finds a slow direction."""
    relative = candidate.relative
    rtol = criteria.relative_tolerance(relative)
    estimate = error.estimate(candidate.gain, relative, criteria)
    # The gain is a lower bound. A residual that is small, and has fallen, leaves a margin.
    has_fallen = candidate.norm <= criteria.tolerance(
        candidate.first_norm, candidate.rounding_level
    )
    has_fallen |= first_relative <= rtol
    # The norm may hide a small leaf that has not moved at all.
    has_fallen &= relative <= xp.maximum(first_relative / 4, criteria.floor)
    is_at_goal = (estimate <= criteria.goal) & (relative <= rtol) & has_fallen
    floor = criteria.floor if criteria.rounded else 0.0
    return is_at_goal | ((relative <= floor) & (estimate <= criteria.error_limit))


def _rescaled(evidence: Evidence, best: Best, ratio: Array) -> tuple[Evidence, Best]:
    """Residuals are in proportion to the step size, so earlier ones change by its `ratio`.

    The gain changes inversely, so that a shorter step does not make the error seem smaller.
    """
    model = evidence.error_model
    records = evidence.records
    evidence = evidence._replace(
        first_norm=ratio * evidence.first_norm,
        first_relative=ratio * evidence.first_relative,
        error_model=model._replace(
            gain=model.gain / ratio, anchor_residuals=ratio * model.anchor_residuals
        ),
        records=records._replace(
            last=ratio * records.last,
            highest=ratio * records.highest,
            lowest=ratio * records.lowest,
        ),
    )
    best = best._replace(
        scaled_norm=ratio * best.scaled_norm,
        relative=ratio * best.relative,
        signal=ratio * best.signal,
    )
    return evidence, best
