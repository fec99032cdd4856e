"""Take one evaluation into the monitor's scalars, with a check or without.

A *check* takes several passes over `x`. Between checks, only the residual's norm is watched.
`count` is the number of steps so far, this one included.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import CODES, Outcome, Report, is_kept
from jaxcaa._stopping import error, leaf_scales, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import CheckedPoint, Evidence
from jaxcaa._stopping.result import Best, Ending, Result
from jaxcaa._stopping.stopping_test import Candidate, StoppingTest


class Scalars(NamedTuple):
    """All of the monitor but its copies of `x`, which stay outside any branch."""

    result: Result
    evidence: Evidence
    watch_level: Array | None  # a smaller residual calls for a check; None if all get one
    scales: leaf_scales.LeafScales | None


class Actions(NamedTuple):
    """What to do with the point."""

    is_best: Flag
    is_anchor: Flag = np.False_
    rescales: Flag = np.False_  # the leaves get new scales


def may_end(scalars: Scalars, evaluation: Evaluation, report: Report, criteria: Criteria) -> Flag:
    """Whether a check is needed, though none is due."""
    result = scalars.result
    assert scalars.watch_level is not None
    is_small = ~(evaluation.scaled_norm > scalars.watch_level)
    is_unusual = evaluation.jumped | report.failed | report.has_drifted | report.is_leaving
    # Beside a repelling limit, the newest point stands in for the best.
    has_no_best = result.best.scaled_norm == np.inf
    may_end = is_small | is_unusual | has_no_best
    may_end |= criteria.is_spent(result.num_evals + report.num_evals)
    return may_end if evaluation.passed is None else may_end | evaluation.passed


def watch(
    before: Scalars, count: Array, evaluation: Evaluation, report: Report, criteria: Criteria
) -> tuple[Scalars, Actions]:
    """Without a check. The residual's entries are taken to have fallen as its norm has."""
    result = before.result
    best = before.result.best
    is_best = evaluation.is_running & is_kept(report.outcome) & evaluation.is_in_domain
    is_best &= evaluation.scaled_norm < best.scaled_norm
    fall = xp.where(is_best, evaluation.scaled_norm, 0.0) * trees.reciprocal(best.scaled_norm)
    here = Best(
        norm=evaluation.norm,
        scaled_norm=evaluation.scaled_norm,
        relative=xp.minimum(best.relative, 1.0) * fall,
        signal=xp.minimum(best.signal, 1.0) * fall,
        is_rounding=best.is_rounding,
    )
    num_evals = result.num_evals + report.num_evals
    result = result._replace(
        num_evals=xp.where(evaluation.is_running, num_evals, result.num_evals),
        best=xp.select(is_best, here, best),
    )
    evidence = before.evidence.postponing_stall(count, _is_moving(best, report, criteria))
    return before._replace(result=result, evidence=evidence), Actions(is_best)


def check(
    before: Scalars,
    count: Array,
    anchor: PyTree,
    evaluation: Evaluation,
    report: Report,
    test: StoppingTest,
) -> tuple[Scalars, Actions]:
    criteria = test.criteria
    num_evals = before.result.num_evals + report.num_evals
    is_usable = is_kept(report.outcome) & evaluation.is_finite
    is_leaving = report.is_leaving & is_usable if test.estimates_error else np.False_

    evidence, point = before.evidence.after(
        count, evaluation, is_usable, anchor, is_leaving, criteria
    )
    is_moving = _is_moving(before.result.best, report, criteria) | is_leaving
    evidence = evidence.postponing_stall(count, is_moving)
    gain = error.informed_gain(evidence.error_model, report.errors, point.accuracy, criteria)

    is_eligible = is_usable & point.is_resolved & (evaluation.is_in_domain | (point.norm == 0))
    candidate = point.as_candidate(is_eligible & ~is_leaving, evidence.first_norm, gain)
    candidate = candidate._replace(passed=_passed_users_test(evaluation, report))
    converged = test.passes(candidate)

    improves = converged | (is_eligible & _is_better(point, before.result.best, test))
    # The start stands in until some point is eligible, and so does one beside a repelling limit.
    is_best = improves | (count == 1)
    here = point.as_best(evaluation, xp.where(improves & ~is_leaving, point.scaled_norm, np.inf))
    best = xp.select(is_best, here, before.result.best)

    stalled = stalls.has_stalled(evidence.records, count, point.accuracy.worst_signal, criteria)
    stalled |= test.has_levelled(best, gain, evidence.records, count)
    ending = Ending(
        converged=converged,
        failed=report.failed | _has_overflowed(evaluation, report, evidence),
        diverged=report.has_drifted | (is_usable & ~point.is_resolved),
        stalled=stalled & is_eligible & ~converged,
        is_spent=criteria.is_spent(num_evals),
    )
    after = Scalars(
        result=test.result(num_evals, best, gain, ending),
        evidence=evidence,
        watch_level=_next_watch_level(before, candidate, is_usable, test),
        scales=before.scales,
    )
    after, rescales = _with_revised_scales(after, count, evaluation, point, is_eligible)

    is_running = evaluation.is_running
    actions = Actions(
        is_best=is_running & (is_best | rescales),
        is_anchor=is_usable & point.accuracy.is_anchor,
        rescales=is_running & rescales,
    )
    return after._replace(result=xp.select(is_running, after.result, before.result)), actions


def _is_moving(best: Best, report: Report, criteria: Criteria) -> Flag:
    # Near the rounding level, even a smooth residual may go on for ever.
    rounding = min(error.NOISE_ULPS * criteria.coarsest.eps, criteria.coarsest.safe_residual)
    return report.is_smooth & (best.relative > rounding)


def _passed_users_test(evaluation: Evaluation, report: Report) -> Flag | None:
    if evaluation.passed is None:
        return None
    has_overrun = report.outcome == CODES[Outcome.REJECTED_IRREVERSIBLE]
    return evaluation.passed & evaluation.is_finite & ~has_overrun


def _is_better(point: CheckedPoint, best: Best, test: StoppingTest) -> Flag:
    is_better = point.scaled_norm < best.scaled_norm
    if not test.estimates_error:
        return is_better
    # A best point that went unchecked is not known to be noise around zero, as this one may be.
    return is_better | ((point.accuracy.worst_signal == 0) & (best.signal > 0))


def _has_overflowed(evaluation: Evaluation, report: Report, evidence: Evidence) -> Flag:
    """Whether an entry has become infinite while the residual grows."""
    has_grown = evidence.records.highest > 2 * evidence.first_norm
    return is_kept(report.outcome) & evaluation.jumped & has_grown


def _next_watch_level(
    before: Scalars, candidate: Candidate, is_usable: Flag, test: StoppingTest
) -> Array | None:
    if before.watch_level is None:
        return None
    return xp.where(is_usable, test.watch_level(candidate), before.watch_level)


def _with_revised_scales(
    scalars: Scalars, count: Array, evaluation: Evaluation, point: CheckedPoint, is_eligible: Flag
) -> tuple[Scalars, Flag]:
    """Also whether they have changed."""
    if scalars.scales is None:
        return scalars, np.False_
    scales, rescales = leaf_scales.revise(
        scalars.scales,
        point.accuracy,
        may=is_eligible & scalars.result.is_running,
        idle=stalls.is_idle(scalars.evidence.records, count),
    )
    # In a new norm, the present point is the best, and the records start over.
    leaf_norms = xp.where(point.is_usable, evaluation.leaf_norms, 0.0)
    norm = leafwise.joint_norm(scales.factors * leaf_norms)
    unchanged = scalars._replace(scales=scales)
    rescaled = Scalars(
        result=scalars.result._replace(best=point.as_best(evaluation, norm)),
        evidence=scalars.evidence._replace(records=stalls.start(xp.like(norm, 0), count)),
        watch_level=None if scalars.watch_level is None else norm,
        scales=scales,
    )
    return xp.select(rescales, rescaled, unchanged), rescales
