"""Decide which point of a fixed-point solve is its best, and when and why the solve ends.

A *check* takes several passes over `x`. Between checks, only the residual's norm is watched. The
monitor sees one evaluation in each step, and `count` is the number of steps so far.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import CODES, Outcome, Report, is_kept
from jaxcaa._stopping import error, evidence, leaf_scales, small_entries, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import Best, Evidence, Result
from jaxcaa._stopping.status import RUNNING, Status

# The residual's largest entry may fall this much faster than its norm between two checks.
_WATCH_MARGIN = 1.5


class Numbers(NamedTuple):
    result: Result
    seen: Evidence
    watched: Array | None  # a residual below this may end the solve, and calls for a check
    scales: leaf_scales.LeafScales | None


class Monitor(NamedTuple):
    numbers: Numbers
    best: tuple[PyTree, Any]  # point and aux
    anchor: PyTree  # an earlier point, for the estimate of the error
    unsettled: small_entries.Unsettled | None

    @property
    def is_running(self) -> Array:
        return self.numbers.result.status == RUNNING.code

    @property
    def scales(self) -> Array | None:
        return None if self.numbers.scales is None else self.numbers.scales.factors


class _Actions(NamedTuple):
    """What to do with the point."""

    is_best: Array
    is_anchor: Any = np.False_
    rescales: Any = np.False_  # the leaves get new scales


def start(
    x0: PyTree, blank_aux: Any, valid: Any, period: int, criteria: Criteria, judges_entries: bool
) -> Monitor:
    seen, result = evidence.start(x0, valid)
    # In compiled code, a check of a short x costs less than to decide against it.
    skips = period > (1 if trees.library(x0) is np else 2)
    has_scales = criteria.estimates_error and leafwise.count(x0) > 1
    scales = leaf_scales.start(leafwise.zeros(x0)) if has_scales else None
    numbers = Numbers(
        result=result, seen=seen, watched=result.error if skips else None, scales=scales
    )
    judges_entries &= criteria.estimates_error and criteria.size > leafwise.count(x0)
    unsettled = small_entries.start(x0) if judges_entries else None
    return Monitor(
        numbers=numbers,
        best=(x0, blank_aux),
        anchor=trees.each(xp.zeros_like, x0),
        unsettled=unsettled,
    )


def resumed(monitor: Monitor, earlier: evidence.Earlier, so_far: Result) -> Monitor:
    """A new monitor, for a solve that goes on after a first phase."""
    numbers = monitor.numbers
    result = numbers.result._replace(status=so_far.status, num_evals=so_far.num_evals)
    return monitor._replace(
        numbers=numbers._replace(result=result, seen=earlier.added_to(numbers.seen))
    )


def observe(
    monitor: Monitor,
    count: Array,
    is_due: Array,
    evaluation: Evaluation,
    report: Report,
    criteria: Criteria,
) -> tuple[Monitor, Any]:
    """Check the point if that `is_due`, or the solve may end. Also say if the scales are new."""
    numbers = monitor.numbers
    check = functools.partial(_check, numbers, count, monitor.anchor, evaluation, report, criteria)
    watch = functools.partial(_watch, numbers, count, evaluation, report, criteria)
    if monitor.numbers.watched is None:
        numbers, actions = check()
    else:
        is_due = is_due | _may_end(monitor.numbers, evaluation, report, criteria)
        # Under `vmap`, one member's check must not change the steps of another.
        numbers, actions = control.spare_unless(
            is_due, lambda: xp.select(is_due, check(), watch()), watch
        )
    best = control.replace_if(actions.is_best, (evaluation.x, evaluation.aux), monitor.best)
    anchor = control.replace_if(actions.is_anchor, evaluation.x, monitor.anchor)
    return Monitor(numbers, best, anchor, monitor.unsettled), actions.rescales


def confirm(
    monitor: Monitor, count: Array, evaluation: Evaluation, x0: PyTree, criteria: Criteria
) -> Monitor:
    """If the solve has just converged, take that back while a small entry is still unsettled."""
    result = monitor.numbers.result
    last = monitor.unsettled
    if last is None or evaluation.passed is not None:
        return monitor
    is_due = evaluation.is_running & (result.status == Status.CONVERGED.code)
    if not xp.possibly(is_due):
        return monitor

    def judge(before: tuple[small_entries.Unsettled, Any]) -> tuple[small_entries.Unsettled, Any]:
        return small_entries.judge(before[0], evaluation, monitor.best[0], x0, criteria)

    unsettled, goes_on = control.rarely_update(is_due, judge, (last, np.False_))
    is_spent = result.num_evals >= xp.like(result.num_evals, criteria.max_evals)
    # The norm does not see the entry improve, so the next point replaces the best in any case.
    resumed = result._replace(
        status=xp.where(is_spent, Status.MAX_EVALS.code, RUNNING.code),
        best=result.best._replace(merit=result.best.merit + np.inf),
    )
    seen = monitor.numbers.seen
    seen = seen._replace(records=stalls.postponed(seen.records, count, goes_on))
    numbers = monitor.numbers._replace(result=xp.select(goes_on, resumed, result), seen=seen)
    return monitor._replace(numbers=numbers, unsettled=unsettled)


def final_result(monitor: Monitor, criteria: Criteria) -> Result:
    """With an estimate that also allows for what the solve has had no chance to see."""
    result = monitor.numbers.result
    first_relative = monitor.numbers.seen.first_relative
    estimate = error.with_unseen(result.error, result.best.signal, first_relative, criteria)
    return result._replace(error=estimate)


def _may_end(numbers: Numbers, evaluation: Evaluation, report: Report, criteria: Criteria) -> Array:
    num_evals = numbers.result.num_evals + report.num_evals
    may_end = ~(evaluation.scaled_norm > numbers.watched) | evaluation.jumped | report.failed
    # Beside a repelling limit, the newest point stands in for the best.
    may_end |= report.has_drifted | report.is_leaving | (numbers.result.best.merit == np.inf)
    may_end |= num_evals >= xp.like(num_evals, criteria.max_evals)
    return may_end if evaluation.passed is None else may_end | evaluation.passed


def _watch(
    numbers: Numbers, count: Array, evaluation: Evaluation, report: Report, criteria: Criteria
) -> tuple[Numbers, _Actions]:
    """Take in an evaluation unchecked. Its entries are taken to have fallen as its norm has."""
    result = numbers.result
    best = numbers.result.best
    merit = evaluation.scaled_norm
    is_best = (
        evaluation.is_running
        & is_kept(report.outcome)
        & _is_in_domain(evaluation)
        & (merit < best.merit)
    )
    fall = xp.where(is_best, merit, 0.0) * trees.reciprocal(best.merit)
    relative = xp.minimum(best.relative, 1.0) * fall
    signal = xp.minimum(best.signal, 1.0) * fall
    here = Best(evaluation.norm, merit, relative, signal, best.is_rounding)
    num_evals = xp.where(
        evaluation.is_running, result.num_evals + report.num_evals, result.num_evals
    )
    seen = _postponing_stall(numbers.seen, count, best, report, np.False_, criteria)
    result = Result(
        status=result.status,
        num_evals=num_evals,
        error=result.error,
        best=xp.select(is_best, here, best),
    )
    return Numbers(result, seen, numbers.watched, numbers.scales), _Actions(is_best)


def _check(
    before: Numbers,
    count: Array,
    anchor: PyTree,
    evaluation: Evaluation,
    report: Report,
    criteria: Criteria,
) -> tuple[Numbers, _Actions]:
    kept = is_kept(report.outcome)
    best = before.result.best
    num_evals = before.result.num_evals + report.num_evals
    usable = kept & evaluation.is_finite
    by_estimate = evaluation.passed is None and criteria.estimates_error
    is_leaving = report.is_leaving & usable if by_estimate else np.False_
    seen, reading = evidence.observe(
        before.seen, count, evaluation, usable, anchor, is_leaving, criteria
    )
    seen = _postponing_stall(seen, count, best, report, is_leaving, criteria)
    point = reading.point
    gauge = error.informed(seen.gauge, report.errors, reading.point, criteria)

    eligible = usable & reading.is_resolved & (_is_in_domain(evaluation) | (reading.norm == 0))
    if by_estimate:
        converged = eligible & ~is_leaving & error.is_accurate(gauge.gain, point.worst, criteria)
        needed = error.residual_needed(gauge.gain, criteria)
        watched = _WATCH_MARGIN * needed / xp.maximum(point.worst, needed) * reading.merit
    elif evaluation.passed is None:
        watched = criteria.tolerance(seen.first_norm, reading.level)
        converged = eligible & (reading.norm <= watched)
    else:
        is_overshoot = report.outcome == CODES[Outcome.REJECTED_IRREVERSIBLE]
        converged = evaluation.passed & evaluation.is_finite & ~is_overshoot
        watched = reading.level

    # A best point that went unchecked is not known to be noise around zero, as this one may be.
    shows_noise = (point.worst_signal == 0) & (best.signal > 0) & by_estimate
    improves = converged | eligible & ((reading.merit < best.merit) | shows_noise)
    # The start stands in until some point is eligible, and so does one beside a repelling limit.
    is_best = improves | (count == 1)
    merit = xp.where(improves & ~is_leaving, reading.merit, np.inf)
    best = xp.select(is_best, reading.as_best(evaluation, merit), best)
    stalled = stalls.has_stalled(seen.records, count, point.worst_signal, criteria)
    if by_estimate:
        # The map's own noise may be above the safe residual, and is not worth a long wait.
        at_goal = error.estimate(gauge.gain, best.signal, criteria) <= criteria.goal
        at_goal &= best.signal <= criteria.relative_tolerance(best.signal)
        stalled |= at_goal & stalls.has_levelled(seen.records, count)
    stalled &= eligible & ~converged
    # An entry that becomes infinite while the residual grows has overflowed.
    failed = report.failed | kept & evaluation.jumped & (seen.records.highest > 2 * seen.first_norm)
    ending = evidence.Ending(converged, stalled, failed, report.has_drifted)
    result = evidence.conclude(num_evals, reading, best, gauge, ending, by_estimate, criteria)

    rescales: Any = np.False_
    scales = before.scales
    if by_estimate and scales is not None:
        may = eligible & (result.status == RUNNING.code)
        idle = stalls.is_idle(seen.records, count)
        scales, rescales = leaf_scales.revise(scales, point, may, idle)
        # In a new norm, the present point is the best, and the records start over.
        merit = leafwise.joint_norm(scales.factors * xp.where(usable, evaluation.leaf_norms, 0.0))
        fresh = reading.as_best(evaluation, merit), stalls.start(xp.like(merit, 0), count), merit
        best, records, watched = xp.select(rescales, fresh, (best, seen.records, watched))
        result = result._replace(best=best)
        seen = seen._replace(records=records)

    running = evaluation.is_running
    level = None if before.watched is None else xp.where(usable, watched, before.watched)
    actions = _Actions(
        is_best=running & (is_best | rescales),
        is_anchor=usable & point.is_anchor,
        rescales=running & rescales,
    )
    return Numbers(
        result=xp.select(running, result, before.result), seen=seen, watched=level, scales=scales
    ), actions


def _is_in_domain(evaluation: Evaluation) -> Any:
    return np.True_ if evaluation.objective is None else xp.isfinite(evaluation.objective)


def _postponing_stall(
    seen: Evidence, count: Array, best: Best, report: Report, is_leaving: Any, criteria: Criteria
) -> Evidence:
    # Near the rounding level, even a smooth residual may go on for ever.
    rounding = min(error.NOISE_ULPS * criteria.coarsest.eps, criteria.coarsest.safe_residual)
    is_moving = report.is_smooth & (best.relative > rounding) | is_leaving
    if not xp.possibly(is_moving):
        return seen
    return Evidence(*seen[:-1], stalls.postponed(seen.records, count, is_moving))
