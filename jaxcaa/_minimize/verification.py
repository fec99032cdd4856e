"""Check a candidate minimum with Newton's step, and take such steps while they lower `f`.

A gradient method sees the stiffest directions first, and may take the point for a minimum once they
are solved. Newton's step shows the error of every entry in its own units, and also a saddle.

A *round* finds Newton's step, searches along it, searches along any flat valley, and concludes.
Whenever that needs `f` at a point, the check names the point in a `Question`, and waits.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._minimize import accuracy, newton_step
from jaxcaa._minimize.descent import VALUE_ULPS
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._minimize.local_model import LocalModel
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import Result
from jaxcaa._stopping.status import RUNNING, Status, first_status

# A move that fails is divided by this, and the next may be this many times the last that did not.
_FACTOR = 4.0
# Where f no longer shows progress, the steps must shrink by this factor to go on.
_SHRINKING = 0.8
# A flat valley is tried from the size of the entries down to this share of it.
_SHORTEST_PROBE = 0.01
# What a question is for.
_NOTHING, _DIFFERENCE, _STEP, _VALLEY = map(np.int32, range(4))


class Progress(NamedTuple):
    status: Any
    num_evals: Any
    error: Array  # as `Solution.error_estimate`
    unchecked: Any  # the gradient method's status, which stands where no check is possible
    last_length: Array  # of Newton's step, relative to the entries
    has_fallen: Any  # f, by more than rounding, since the check began
    reach: Array  # how far the next move may go, in that measure


class Question(NamedTuple):
    kind: Any
    x: PyTree
    factor: Array  # a difference's weight in the product, or a trial's share of the whole move
    penalty_rise: Array
    margin: Array  # by which a trial must lower the objective


class _Line(NamedTuple):
    """A backtracking search."""

    shrinkage: Array  # of its first move
    accepted: Any = np.False_


class _Round(NamedTuple):
    search: newton_step.Search
    sides: Any  # how many of a product's two gradients have come, if it is by differences
    image: PyTree  # the first of them, and then the product
    step: _Line
    valley: _Line
    trial: Point  # the last that was accepted
    share: Array  # of its move
    fell: Any  # f, there, by more than rounding
    doubt: accuracy.Doubt


class Check(NamedTuple):
    progress: Progress
    round: _Round
    question: Question
    is_waiting: Any
    basis: PyTree  # for conjugate gradients


def begin(
    status: Any, is_candidate: Any, num_evals: Any, error: Array, has_fallen: Any = np.False_
) -> Progress:
    """From the gradient method's result."""
    now = xp.where(is_candidate, RUNNING.code, status)
    one = xp.like(error, 1)
    return Progress(
        status=now,
        num_evals=num_evals,
        error=error,
        unchecked=status,
        last_length=one * np.inf,
        has_fallen=has_fallen,
        reach=one,
    )


def start(problem: GradientStep, point: Point, result: Result) -> Check:
    zero = trees.zero(point.x)
    basis = stacks.zeros(point.x, newton_step.most_products(point.x))
    progress = begin(result.status, np.False_, result.num_evals, result.error)
    question = Question(kind=_NOTHING, x=point.x, factor=zero, penalty_rise=zero, margin=zero)
    return Check(
        progress=progress,
        round=_new_round(problem, point),
        question=question,
        is_waiting=np.False_,
        basis=basis,
    )


def advance(
    problem: GradientStep,
    check: Check,
    point: Point,
    answer: Point,
    is_due: Any,
    step_size: Array,
    x0: PyTree,
    criteria: Criteria,
) -> tuple[Check, Point]:
    """Take the `answer` to the last question, and work on `point` until the next, or the end."""

    def is_busy(carry: tuple[Check, Point]) -> Array:
        return is_due & (carry[0].progress.status == RUNNING.code) & ~carry[0].is_waiting

    def work(_: Array, carry: tuple[Check, Point]) -> tuple[Check, Point]:
        (check, point) = carry
        busy = is_busy(carry)
        units = accuracy.units_of(point.x, x0)
        local = LocalModel(problem, point, step_size, units.fine, criteria.goal)
        after = _with_products(_with_answer(check, point, answer), busy, local, units, criteria)
        after, moved = _next(after, point, local, units, x0, criteria)
        return xp.select(busy, (after, moved), (check._replace(basis=after.basis), point))

    return control.while_loop(is_busy, work, (check._replace(is_waiting=np.False_), point))


def _new_round(problem: GradientStep, point: Point) -> _Round:
    one = trees.zero(point.x) + 1
    image = None if problem.hessian else trees.wide_zeros(point.x)
    search = newton_step.start(point.x)
    line = _Line(one)
    return _Round(
        search=search,
        sides=np.int32(0),
        image=image,
        step=line,
        valley=line,
        trial=point,
        share=one,
        fell=np.False_,
        doubt=accuracy.Doubt(0 * one, 0 * one),
    )


def _with_answer(check: Check, point: Point, answer: Point) -> Check:
    now = check.round
    question = check.question
    eps = trees.coarsest_eps(point.x)
    if now.image is not None:
        product = trees.scale(trees.subtract(now.image, answer.gradient), question.factor)
        image = xp.select(now.sides == 0, trees.each(trees.widen, answer.gradient), product)
        summed = now._replace(sides=now.sides + 1, image=image)
        now = xp.select(question.kind == _DIFFERENCE, summed, now)

    moved = trees.subtract(answer.x, point.x)
    slopes = trees.inner(trees.add(point.gradient, answer.gradient), moved) / 2
    change = answer.value - point.value
    noise = VALUE_ULPS * eps * abs(point.value)
    # Values drown in rounding long before slopes do.
    rise = xp.where(abs(change) <= noise, slopes, change) + question.penalty_rise
    accepted = (rise < -question.margin) & xp.isfinite(slopes) & xp.isfinite(change)

    def tried(line: _Line, kind: Any) -> _Line:
        return xp.select(question.kind == kind, _Line(line.shrinkage / _FACTOR, accepted), line)

    taken = now._replace(trial=answer, share=question.factor, fell=rise < -noise)
    now = xp.select(accepted & (question.kind >= _STEP), taken, now)
    first_slope, last_slope = (trees.inner(each.gradient, moved) for each in (point, answer))
    doubt = now.doubt.after(first_slope, last_slope, change, question.factor)
    now = now._replace(
        doubt=xp.select((question.kind == _STEP) & xp.isfinite(rise), doubt, now.doubt)
    )
    now = now._replace(step=tried(now.step, _STEP), valley=tried(now.valley, _VALLEY))
    num_evals = check.progress.num_evals + xp.like(question.kind, question.kind != _NOTHING)
    return check._replace(progress=check.progress._replace(num_evals=num_evals), round=now)


def _with_products(
    check: Check, is_due: Any, local: LocalModel, units: accuracy.Units, criteria: Criteria
) -> Check:
    """With every product that is at hand: all of them, if JAX can differentiate the gradient."""
    hessian = local.problem.hessian
    now = check.round

    def take(search: Any, basis: PyTree, is_due: Any) -> tuple[Any, PyTree]:
        vector = newton_step.next_vector(search, units.coarse)
        free = local.project(vector)
        image = now.image if hessian is None else hessian(local.x, free)
        image = local.hessian_times(vector, free, image)
        return newton_step.with_product(search, basis, image, is_due, local, units.coarse)

    if hessian is None:
        search, basis = take(now.search, check.basis, is_due & (now.sides == 2))
        return check._replace(round=now._replace(search=search, sides=now.sides % 2), basis=basis)

    spent = check.progress.num_evals - now.search.products

    def wants_more(carry: Any) -> Array:
        is_affordable = spent + carry[0].products < xp.like(spent, criteria.max_evals)
        return is_due & ~carry[0].is_complete & is_affordable

    search, basis = control.while_loop(
        wants_more, lambda _, carry: take(*carry, wants_more(carry)), (now.search, check.basis)
    )
    progress = check.progress._replace(num_evals=spent + search.products)
    return check._replace(progress=progress, round=now._replace(search=search), basis=basis)


def _next(
    check: Check,
    point: Point,
    local: LocalModel,
    units: accuracy.Units,
    x0: PyTree,
    criteria: Criteria,
) -> tuple[Check, Point]:
    """Ask the round's next question. If it has none, conclude it."""
    progress = check.progress
    now = check.round
    search = check.round.search
    sizes = units.coarse
    left = xp.like(progress.num_evals, criteria.max_evals) - progress.num_evals
    newton = newton_step.result(search, local)
    searches = search.is_known & search.is_complete
    step = local.move(newton.step)
    verdict = accuracy.judge(step, newton, point, x0, units, criteria)
    length = accuracy.relative(step, sizes)

    # At a saddle, also move some entry by its own size.
    downhill = _of_unit_length(local.project(newton.downhill), sizes)[0]
    if local.problem.limits is not None:
        # A limit may block one of the two ways down.
        downhill = trees.scale(downhill, _side(now.step))
    move = trees.add(step, downhill)
    distance = accuracy.relative(move, sizes)
    share = now.step.shrinkage * xp.minimum(progress.reach * trees.reciprocal(distance), 1.0)
    # A move this short could not bring an entry to its goal. A point that has passed still gets
    # one try, which settles entries that are far smaller than their start.
    least = xp.where(verdict.passed, 1.0, criteria.goal * trees.reciprocal(distance))
    tries_step = searches & ~now.step.accepted & (share > xp.minimum(least, 0.5)) & (left > 0)
    goes_on = now.step.accepted & (now.fell | (length < _SHRINKING * progress.last_length))

    # Newton's step cannot tell how far a flat valley falls, so try.
    valley, extent = _of_unit_length(local.project(newton.along_flat), sizes)
    # With no slope at all, as at an inflection, either way may lead down.
    level, has_level = _of_unit_length(local.project(newton.along_level), sizes)
    is_level = (extent == 0) & (has_level > 0)
    valley = xp.select(is_level, trees.scale(level, _side(now.valley)), valley)
    tries_valley = searches & (extent > 0) | search.is_complete & is_level
    tries_valley &= ~tries_step & (verdict.passed | ~goes_on)
    tries_valley &= ~now.valley.accepted & (now.valley.shrinkage > _SHORTEST_PROBE) & (left > 0)
    # Along a level valley, f may still fall by its rounding error, by that of x, and by its height
    # above the valley's floor.
    margin = criteria.eps**0.5 * abs(point.value) + newton.stiffness * (2 * criteria.eps) ** 2
    margin += 2 * abs(trees.inner(local.gradient, step))

    share = xp.where(tries_step, share, now.valley.shrinkage)
    x, penalty_rise = local.reach(trees.scale(xp.select(tries_step, move, valley), share))
    kind = xp.where(tries_step, _STEP, xp.where(tries_valley, _VALLEY, _NOTHING))
    question = Question(
        kind=kind,
        x=x,
        factor=share,
        penalty_rise=penalty_rise,
        margin=xp.where(tries_step, 0.0, margin),
    )
    if now.image is not None:
        stencil = local.stencil(local.project(newton_step.next_vector(search, sizes)))
        x = stencil.side(now.sides)[0]
        weight = stencil.weight
        difference = question._replace(kind=_DIFFERENCE, x=x, factor=weight)
        question = xp.select(~search.is_complete & (left + now.sides >= 2), difference, question)

    passed = verdict.passed & ~now.valley.accepted
    goes_on = goes_on | now.valley.accepted
    accepted = now.step.accepted | now.valley.accepted
    # A valley that is flat to within rounding may be all minima, and in float64 it will be. In
    # less, if f has been falling or the gradient method gave up, it more likely goes on to fall too
    # gently to show.
    is_doubtful = progress.has_fallen | (progress.unchecked != Status.CONVERGED.code)
    is_unresolved = (extent > 0) & is_doubtful & (criteria.eps > 1e-10)
    # A noisy gradient is small at some points by chance, and so is the step from there.
    is_unresolved |= verdict.error * now.doubt.factor > criteria.error_limit
    status = first_status(
        (~search.is_complete | (~passed & ~accepted & (left <= 0)), Status.MAX_EVALS),
        (goes_on & ~passed, RUNNING),
        (~search.is_known, Status(progress.unchecked)),
        ((passed | verdict.close_enough) & ~is_unresolved, Status.CONVERGED),
        otherwise=Status.STALLED,
    )
    # Where the least value is zero, even the last small corrections remove a clear share of f.
    is_polish = verdict.error <= accuracy.ENTRY_MARGIN * criteria.goal
    is_polish &= abs(now.trial.value) < 0.99 * abs(point.value)
    concluded = progress._replace(
        status=status,
        error=xp.where(search.is_known, xp.maximum(verdict.error, criteria.eps), progress.error),
        last_length=length,
        has_fallen=progress.has_fallen | (goes_on & now.fell & ~is_polish),
        reach=xp.maximum(_FACTOR * now.share * distance, 1.0),
    )

    # Every field of the new state depends on this, and XLA would compile it once for each.
    asks = control.fusion_barrier(question.kind != _NOTHING)
    point = xp.select(~asks & (goes_on | (passed & accepted)), now.trial, point)
    fresh = _new_round(local.problem, now.trial)
    progress, now = xp.select(asks, (progress, now), (concluded, fresh))
    # Under `vmap`, a member that has ended is still evaluated, and so needs a harmless point.
    question = question._replace(x=xp.select(asks, question.x, point.x))
    return Check(
        progress=progress, round=now, question=question, is_waiting=asks, basis=check.basis
    ), point


def _side(line: _Line) -> Array:
    """1 and -1 by turns."""
    return 1 - 2 * (xp.round(xp.log(line.shrinkage) / float(np.log(_FACTOR))) % 2)


def _of_unit_length(vector: PyTree, sizes: PyTree) -> tuple[PyTree, Array]:
    """Relative to the entries; and the length that it had."""
    length = accuracy.relative(vector, sizes)
    return trees.scale(vector, xp.where(length > 0, trees.reciprocal(length), 0.0)), length
