"""Check a candidate minimum with Newton's step, and take such steps while they lower `f`.

A gradient method sees the stiffest directions first, and may take the point for a minimum once they
are solved. Newton's step shows the error of every entry in its own units, and also a saddle.

A *round* finds Newton's step, searches along it, searches along any flat valley, and concludes.
Whenever that needs `f` at a point, the check names the point in a `Question`, and waits. This file
takes in the answers, and `next_question.py` decides what to ask.
"""

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._minimize import accuracy, newton_step
from jaxcaa._minimize.check_state import DIFFERENCE, NOTHING, STEP, VALLEY, Check, Question, Round
from jaxcaa._minimize.descent import VALUE_ULPS
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._minimize.local_model import LocalModel
from jaxcaa._minimize.newton_step import Search
from jaxcaa._minimize.next_question import ask_or_conclude
from jaxcaa._stopping.criteria import Criteria


def advance(
    problem: GradientStep,
    check: Check,
    point: Point,
    answer: Point,
    is_due: Flag,
    step_size: Array,
    x0: PyTree,
    criteria: Criteria,
) -> tuple[Check, Point]:
    """Take the `answer` to the last question, and work on `point` until the next, or the end."""

    def is_busy(carry: tuple[Check, Point]) -> Flag:
        check, _ = carry
        return is_due & check.progress.is_running & ~check.is_waiting

    def work(_: Array, carry: tuple[Check, Point]) -> tuple[Check, Point]:
        check, point = carry
        busy = is_busy(carry)
        units = accuracy.units_of(point.x, x0)
        local = LocalModel(problem, point, step_size, units.fine, criteria.goal)
        after = _with_answer(check, point, answer)
        after = _with_products(after, busy, local, units, criteria)
        after, moved = ask_or_conclude(after, point, local, units, x0, criteria)
        return xp.select(busy, (after, moved), (check._replace(basis=after.basis), point))

    return control.while_loop(is_busy, work, (check._replace(is_waiting=np.False_), point))


def _with_answer(check: Check, point: Point, answer: Point) -> Check:
    question = check.question
    progress = check.progress
    now = _with_difference(check.round, question, answer)
    now = _with_trial(now, question, point, answer)
    num_evals = progress.num_evals + xp.like(question.kind, question.kind != NOTHING)
    return check._replace(progress=progress._replace(num_evals=num_evals), round=now)


def _with_difference(now: Round, question: Question, answer: Point) -> Round:
    if now.image is None:
        return now
    product = trees.scale(trees.subtract(now.image, answer.gradient), question.factor)
    image = xp.select(now.sides == 0, trees.each(trees.widen, answer.gradient), product)
    summed = now._replace(sides=now.sides + 1, image=image)
    return xp.select(question.kind == DIFFERENCE, summed, now)


def _with_trial(now: Round, question: Question, point: Point, answer: Point) -> Round:
    is_step = question.kind == STEP
    is_valley = question.kind == VALLEY
    move = trees.subtract(answer.x, point.x)
    by_slopes = trees.inner(trees.add(point.gradient, answer.gradient), move) / 2
    change = answer.value - point.value
    noise = VALUE_ULPS * trees.coarsest_eps(point.x) * abs(point.value)
    # Values drown in rounding long before slopes do.
    rise = xp.where(abs(change) <= noise, by_slopes, change) + question.penalty_rise
    accepted = (rise < -question.margin) & xp.isfinite(by_slopes) & xp.isfinite(change)

    taken = now._replace(trial=answer, share=question.factor, fell=rise < -noise)
    now = xp.select(accepted & (is_step | is_valley), taken, now)
    gradient_error = now.gradient_error.after(
        first_slope=trees.inner(point.gradient, move),
        last_slope=trees.inner(answer.gradient, move),
        change=change,
        share=question.factor,
    )
    return now._replace(
        step=now.step.after_trial(is_step, accepted),
        valley=now.valley.after_trial(is_valley, accepted),
        gradient_error=xp.select(is_step & xp.isfinite(rise), gradient_error, now.gradient_error),
    )


def _with_products(
    check: Check, is_due: Flag, local: LocalModel, units: accuracy.Units, criteria: Criteria
) -> Check:
    """With every product that is at hand: all of them, if JAX can differentiate the gradient."""
    hessian = local.problem.hessian
    now = check.round

    def take(search: Search, basis: PyTree, is_due: Flag) -> tuple[Search, PyTree]:
        vector = newton_step.next_vector(search, units.coarse)
        free = local.project(vector)
        image = now.image if hessian is None else hessian(local.x, free)
        image = local.hessian_times(vector, free, image)
        return newton_step.with_product(search, basis, image, is_due, local, units.coarse)

    if hessian is None:
        search, basis = take(now.search, check.basis, is_due & (now.sides == 2))
        return check._replace(round=now._replace(search=search, sides=now.sides % 2), basis=basis)

    spent = check.progress.num_evals - now.search.products

    def wants_more(carry: tuple[Search, PyTree]) -> Flag:
        search, _ = carry
        return is_due & ~search.is_complete & ~criteria.is_spent(spent + search.products)

    search, basis = control.while_loop(
        wants_more, lambda _, carry: take(*carry, wants_more(carry)), (now.search, check.basis)
    )
    progress = check.progress._replace(num_evals=spent + search.products)
    return check._replace(progress=progress, round=now._replace(search=search), basis=basis)
