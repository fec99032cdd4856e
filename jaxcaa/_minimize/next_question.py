"""What Newton's check asks next. If it has nothing to ask, its round ends."""

from typing import NamedTuple

from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._minimize import accuracy, newton_step
from jaxcaa._minimize.check_state import (
    DIFFERENCE,
    MOVE_FACTOR,
    NOTHING,
    STEP,
    VALLEY,
    Check,
    Progress,
    Question,
    Round,
)
from jaxcaa._minimize.gradient_step import Point
from jaxcaa._minimize.local_model import LocalModel
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.status import RUNNING, Status, first_status

# Where f no longer shows progress, the steps must shrink by this factor to go on.
_SHRINKING = 0.8
# A flat valley is tried from the size of the entries down to this share of it.
_SHORTEST_PROBE = 0.01


class _Findings(NamedTuple):
    """Of the round's search, as far as that has got."""

    newton: newton_step.NewtonStep
    step: PyTree  # within any limits
    length: Array  # of that, relative to the entries
    verdict: accuracy.Verdict
    is_ready: Flag  # the search is complete, and its step is known
    step_has_helped: Flag  # enough for another round
    evals_left: Count


class _Trial(NamedTuple):
    is_due: Flag
    move: PyTree
    share: Array  # of the move to try
    length: Array  # relative to the entries


def ask_or_conclude(
    check: Check,
    point: Point,
    local: LocalModel,
    units: accuracy.Units,
    x0: PyTree,
    criteria: Criteria,
) -> tuple[Check, Point]:
    """Also the point, which moves when a round ends with a trial that was accepted."""
    now = check.round
    sizes = units.coarse
    findings = _findings(check, point, local, units, x0, criteria)
    step = _along_step(check, findings, local, sizes, criteria)
    valley = _along_valley(now, findings, local, sizes, is_free=~step.is_due)
    question = _trial_question(
        step, valley, _valley_margin(findings, point, local, criteria), local
    )
    question = _difference_if_needed(question, now, findings, local, sizes)
    concluded, moves = _conclusion(check, findings, step, valley, point, criteria)

    # Every field of the new state depends on this, and XLA would compile it once for each.
    asks = control.fusion_barrier(question.kind != NOTHING)
    point = xp.select(~asks & moves, now.trial, point)
    after = Check(
        progress=xp.select(asks, check.progress, concluded),
        round=xp.select(asks, now, Round.start(local.problem, now.trial)),
        # Under `vmap`, a member that has ended is still evaluated, and so needs a harmless point.
        question=question._replace(x=xp.select(asks, question.x, point.x)),
        is_waiting=asks,
        basis=check.basis,
    )
    return after, point


def _findings(
    check: Check,
    point: Point,
    local: LocalModel,
    units: accuracy.Units,
    x0: PyTree,
    criteria: Criteria,
) -> _Findings:
    progress = check.progress
    now = check.round
    newton = newton_step.result(now.search, local)
    step = local.move(newton.step)
    length = accuracy.relative(step, units.coarse)
    is_shrinking = length < _SHRINKING * progress.last_length
    return _Findings(
        newton=newton,
        step=step,
        length=length,
        verdict=accuracy.judge(step, newton, point, x0, units, criteria),
        is_ready=now.search.is_known & now.search.is_complete,
        step_has_helped=now.step.accepted & (now.fell | is_shrinking),
        evals_left=xp.like(progress.num_evals, criteria.max_evals) - progress.num_evals,
    )


def _along_step(
    check: Check, findings: _Findings, local: LocalModel, sizes: PyTree, criteria: Criteria
) -> _Trial:
    line = check.round.step
    # At a saddle, also move some entry by its own size.
    downhill, _ = _of_unit_length(local.project(findings.newton.downhill), sizes)
    if local.problem.limits is not None:
        # A limit may block one of the two ways down.
        downhill = trees.scale(downhill, line.side)
    move = trees.add(findings.step, downhill)
    length = accuracy.relative(move, sizes)
    share = line.shrinkage * xp.minimum(check.progress.reach * trees.reciprocal(length), 1.0)
    # A move this short could not bring an entry to its goal. A point that has passed still gets
    # one try, which settles entries that are far smaller than their start.
    least = xp.where(findings.verdict.passed, 1.0, criteria.goal * trees.reciprocal(length))
    is_due = findings.is_ready & ~line.accepted & (share > xp.minimum(least, 0.5))
    return _Trial(is_due & (findings.evals_left > 0), move, share, length)


def _along_valley(
    now: Round, findings: _Findings, local: LocalModel, sizes: PyTree, is_free: Flag
) -> _Trial:
    """Newton's step cannot tell how far a flat valley falls. The length is 0 if it has no slope."""
    line = now.valley
    falling, length = _of_unit_length(local.project(findings.newton.along_flat), sizes)
    # With no slope at all, as at an inflection, either way may lead down.
    level, level_length = _of_unit_length(local.project(findings.newton.along_level), sizes)
    is_level = (length == 0) & (level_length > 0)
    is_due = (findings.is_ready & (length > 0)) | (now.search.is_complete & is_level)
    is_due &= is_free & (findings.verdict.passed | ~findings.step_has_helped)
    is_due &= ~line.accepted & (line.shrinkage > _SHORTEST_PROBE) & (findings.evals_left > 0)
    move = xp.select(is_level, trees.scale(level, line.side), falling)
    return _Trial(is_due=is_due, move=move, share=line.shrinkage, length=length)


def _valley_margin(
    findings: _Findings, point: Point, local: LocalModel, criteria: Criteria
) -> Array:
    """By how much f may fall along a valley that is level."""
    rounding_of_f = criteria.eps**0.5 * abs(point.value)
    rounding_of_x = findings.newton.stiffness * (2 * criteria.eps) ** 2
    height_above_floor = 2 * abs(trees.inner(local.gradient, findings.step))
    return rounding_of_f + rounding_of_x + height_above_floor


def _trial_question(step: _Trial, valley: _Trial, margin: Array, local: LocalModel) -> Question:
    share = xp.where(step.is_due, step.share, valley.share)
    move = xp.select(step.is_due, step.move, valley.move)
    x, penalty_rise = local.reach(trees.scale(move, share))
    return Question(
        kind=xp.where(step.is_due, STEP, xp.where(valley.is_due, VALLEY, NOTHING)),
        x=x,
        factor=share,
        penalty_rise=penalty_rise,
        margin=xp.where(step.is_due, 0.0, margin),
    )


def _difference_if_needed(
    question: Question, now: Round, findings: _Findings, local: LocalModel, sizes: PyTree
) -> Question:
    if now.image is None:
        return question
    stencil = local.stencil(local.project(newton_step.next_vector(now.search, sizes)))
    x, _ = stencil.side(now.sides)
    difference = question._replace(kind=DIFFERENCE, x=x, factor=stencil.weight)
    is_affordable = findings.evals_left + now.sides >= 2
    return xp.select(~now.search.is_complete & is_affordable, difference, question)


def _conclusion(
    check: Check,
    findings: _Findings,
    step: _Trial,
    valley: _Trial,
    point: Point,
    criteria: Criteria,
) -> tuple[Progress, Flag]:
    """Of the round; and whether to move to its last trial."""
    progress = check.progress
    now = check.round
    verdict = findings.verdict
    passed = verdict.passed & ~now.valley.accepted
    goes_on = findings.step_has_helped | now.valley.accepted
    accepted = now.step.accepted | now.valley.accepted
    is_spent = ~now.search.is_complete | (~passed & ~accepted & (findings.evals_left <= 0))
    is_unresolved = _is_unresolved(check, verdict, valley, criteria)
    status = first_status(
        (is_spent, Status.MAX_EVALS),
        (goes_on & ~passed, RUNNING),
        (~now.search.is_known, Status(progress.unchecked)),
        ((passed | verdict.close_enough) & ~is_unresolved, Status.CONVERGED),
        otherwise=Status.STALLED,
    )
    # Where the least value is zero, even the last small corrections remove a clear share of f.
    is_polish = verdict.error <= accuracy.ENTRY_MARGIN * criteria.goal
    is_polish &= abs(now.trial.value) < 0.99 * abs(point.value)
    error = xp.maximum(verdict.error, criteria.eps)
    concluded = progress._replace(
        status=status,
        error=xp.where(now.search.is_known, error, progress.error),
        last_length=findings.length,
        has_fallen=progress.has_fallen | (goes_on & now.fell & ~is_polish),
        reach=xp.maximum(MOVE_FACTOR * now.share * step.length, 1.0),
    )
    return concluded, goes_on | (passed & accepted)


def _is_unresolved(
    check: Check, verdict: accuracy.Verdict, valley: _Trial, criteria: Criteria
) -> Flag:
    """Whether a short step may yet be far from the minimum."""
    # A valley that is flat to within rounding may be all minima, and in float64 it will be. In
    # less, if f has been falling or the gradient method gave up, it more likely goes on to fall too
    # gently to show.
    is_doubtful = check.progress.has_fallen | (check.progress.unchecked != Status.CONVERGED.code)
    may_fall_unseen = (valley.length > 0) & is_doubtful & (criteria.eps > 1e-10)
    # A noisy gradient is small at some points by chance, and so is the step from there.
    is_noisy = verdict.error * check.round.gradient_error.factor > criteria.error_limit
    return may_fall_unseen | is_noisy


def _of_unit_length(vector: PyTree, sizes: PyTree) -> tuple[PyTree, Array]:
    """Relative to the entries; and the length that it had."""
    length = accuracy.relative(vector, sizes)
    return trees.scale(vector, xp.where(length > 0, trees.reciprocal(length), 0.0)), length
