"""The default method of `minimize`: limited-memory BFGS steps inside a trust radius.

Like Anderson mixing it extrapolates from recent points and gradients, but it uses that a Hessian is
symmetric, and so follows curved valleys in far fewer evaluations. With `prox`, the *pull*
`(x - F(x)) / step_size` takes the gradient's place, and every point is an output of `prox`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import control, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods import secant_pairs
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Prediction
from jaxcaa._methods.secant_pairs import MOVE_GROWTH, STILL_STEEP, Pairs, Triangle
from jaxcaa._methods.stepper import Outcome, Stepper, first_outcome
from jaxcaa._minimize import descent
from jaxcaa._minimize.descent import VALUE_ULPS, DescentReport, Sample, bounded
from jaxcaa._minimize.gradient_step import GradientStep

# A point is kept if the objective falls by this share of what its slope promised.
_ARMIJO = 1e-4
# A step size may be this many times the last.
_STEP_GROWTH = 2.0
# After this many rejections in a row, a plain proximal step follows.
_TRIES = 2


class _Store(NamedTuple):
    base: Sample  # the last point kept
    pull: PyTree  # there
    penalty_slope: PyTree  # a subgradient of the proximal term, at the point that was asked for
    pairs: Pairs


class _State(NamedTuple):
    step_size: Array
    value: Array  # of f at the base
    objective: Array
    descended: Array  # how far f has fallen in all
    length: Array  # of the move that was asked for
    rejections: Any  # in a row
    triangle: Triangle
    store: _Store


class _Move(NamedTuple):
    kept: Array
    has_pair: Array
    reach: Array  # the longest move allowed
    stretch: Array  # make the move that long
    plain: Array  # take a plain proximal step


class QuasiNewton(Stepper):
    def __init__(self, problem: GradientStep, memory: int) -> None:
        self.problem = problem
        self.memory = memory
        self.has_prox = problem.prox is not None
        self.given_step = problem.given_step
        self.limits = problem.limits

    def start(self, x0: PyTree) -> _State:
        zeros = trees.wide_zeros(x0)
        zero = trees.zero(x0)
        pairs = Pairs(stacks.zeros(x0, self.memory), stacks.zeros(x0, self.memory))
        store = _Store(
            base=descent.blank_sample(x0),
            pull=zeros,
            penalty_slope=zeros if self.has_prox else None,
            pairs=pairs,
        )
        triangle = secant_pairs.empty_triangle(self.memory, zero)
        step_size = self.problem.first_step(zero)
        count = np.int32(0)
        return _State(
            step_size=step_size,
            value=zero,
            objective=zero + np.inf,
            descended=zero,
            length=zero,
            rejections=count,
            triangle=triangle,
            store=store,
        )

    def step(
        self,
        state: _State,
        count: Array,
        evaluation: Evaluation,
        prediction: Prediction | None = None,
    ) -> tuple[PyTree, _State, DescentReport]:
        state, report, move = self._judge(state, count, evaluation)
        return *self._propose(state, move, evaluation, prediction), report

    def _judge(
        self, state: _State, step: Array, evaluation: Evaluation
    ) -> tuple[_State, DescentReport, _Move]:
        store = state.store
        now = evaluation.aux
        is_first = step == 0
        eps = trees.coarsest_eps(evaluation.x)
        secant = descent.secant_from(store.base, evaluation)
        penalty_rise: Any = 0.0
        if self.has_prox:
            penalty_rise = trees.inner(
                store.penalty_slope, trees.subtract(evaluation.x, store.base.x)
            )
        finite = descent.is_finite(evaluation, secant)
        secant = jax.tree.map(lambda number: xp.where(finite, number, 0.0), secant)
        value = xp.where(finite, now.value, state.value)
        line = _along_the_move(state, secant, value, penalty_rise, eps)
        falls = line.mean_slope <= _ARMIJO * xp.minimum(line.first_slope, 0)
        was_plain = self.has_prox & (state.rejections >= _TRIES)
        objective = state.objective if evaluation.objective is None else evaluation.objective
        if evaluation.objective is not None:
            guarded = ~is_first & ~was_plain & xp.isfinite(state.objective)
            finite &= xp.isfinite(objective) | ~guarded
            falls &= (objective <= objective_limit(state.objective, VALUE_ULPS * eps)) | ~guarded
        falls |= is_first | (was_plain & (self.given_step is not None))
        kept = finite & falls

        shrink = xp.where(finite, _shrinkage(line), 0.1)
        fitted = descent.inverse_curvature(secant)
        step_size = now.step_size
        if self.given_step is None:
            # Only a plain step's failure is the step size's fault; else the curvature decides.
            shorter = xp.maximum(shrink * step_size, xp.where(was_plain, 0, fitted))
            # A move that was lost in rounding says nothing of the curvature.
            longer = xp.minimum(fitted, xp.where(secant.length > 0, _STEP_GROWTH, 1) * step_size)
            wanted = xp.where(kept, longer, xp.minimum(shorter, step_size))
            step_size = bounded(xp.where(is_first, step_size, wanted))
        rejections = xp.where(kept, 0, state.rejections + 1)
        reach = xp.where(kept, MOVE_GROWTH * state.length, shrink * state.length)
        plan = _Move(
            kept=kept,
            has_pair=kept & ~is_first,
            reach=bounded(xp.where(is_first, np.inf, reach)),
            stretch=kept & ~is_first & (line.last_slope <= STILL_STEEP * line.first_slope),
            plain=self.has_prox & (rejections >= _TRIES),
        )
        drop = xp.where(kept & ~is_first, xp.maximum(state.value - value, 0), 0)
        state = state._replace(
            step_size=step_size,
            value=xp.where(kept, value, state.value),
            objective=xp.where(kept & xp.isfinite(objective), objective, state.objective),
            descended=state.descended + drop,
            rejections=rejections,
        )
        outcome = first_outcome(
            (~finite, Outcome.REJECTED_NONFINITE),
            (~kept, Outcome.REJECTED_OBJECTIVE),
            (~is_first & ~was_plain, Outcome.ACCEPTED),
        )
        # Until a move has measured the curvature, the step and so the residual are only guesses.
        measured = (step > 1) | (self.given_step is not None)
        fell = kept & (line.mean_slope * secant.length < -VALUE_ULPS * eps * abs(value))
        return (
            state,
            DescentReport(
                outcome=outcome,
                failed=is_first & ~finite,
                eligible=measured,
                is_lowest=kept,
                fell=fell,
            ),
            plan,
        )

    def _propose(
        self, state: _State, plan: _Move, evaluation: Evaluation, prediction: Prediction | None
    ) -> tuple[PyTree, _State]:
        store = state.store
        now = evaluation.aux
        here = Sample(evaluation.x, now.gradient)
        pull = trees.scale(evaluation.residual, -1 / now.step_size)
        move, length = descent.unit(trees.subtract(evaluation.x, store.base.x))
        free = self._free_part(Sample(evaluation.x, now.gradient), evaluation)
        if self.limits is not None and not self.has_prox:
            pull = now.gradient
        turn, turn_norm = descent.unit(free(trees.subtract(pull, store.pull)))
        pairs = stacks.write(store.pairs, state.triangle.slot, Pairs(move, turn))
        products = stacks.products(pairs.moves, turn)
        triangle = _with_pair(state, products, length, turn_norm, plan.has_pair)

        base, pull = control.replace_if(plan.kept, (here, pull), (store.base, store.pull))
        free = self._free_part(base, evaluation)
        ascent = free(_ascent(pairs, triangle, free(pull), prediction, free))
        if self.limits is not None and not self.has_prox:
            # Entries that a plain step takes to a limit go there.
            plain = self.limits.clip_move(base.x, trees.scale(pull, -now.step_size))
            ascent = trees.subtract(ascent, trees.subtract(plain, free(plain)))
        direction, length = descent.unit(ascent)
        length = xp.where(plan.stretch, plan.reach, xp.fmin(length, plan.reach))
        move = trees.scale(direction, -length)
        penalty_slope = None
        if not self.has_prox:
            x_next = trees.add(base.x, move)
            x_next = x_next if self.limits is None else self.limits.clip(x_next)
        else:
            # If `prox` acts as it did at the base, it takes this aim to the quasi-Newton point.
            correction = trees.add(move, trees.scale(pull, state.step_size))
            correction = trees.scale(correction, xp.where(plan.plain, 0, 1))
            aim = trees.add(
                descent.descend(base.x, base.gradient, state.step_size, None), correction
            )
            x_next = self.problem.confine(aim, state.step_size)
            penalty_slope = trees.scale(trees.subtract(aim, x_next), 1 / state.step_size)
        store = _Store(base, pull, penalty_slope, pairs)
        return x_next, state._replace(length=length, triangle=triangle, store=store)

    def _free_part(self, point: Sample, evaluation: Evaluation) -> Callable[[PyTree], PyTree]:
        """Sets to zero the entries that a plain step from `point` would take beyond a limit."""
        if self.limits is None or self.has_prox:
            return lambda vector: vector
        plain = trees.scale(point.gradient, -evaluation.aux.step_size)
        return functools.partial(self.limits.unless_blocked, point.x, plain)


def _ascent(
    pairs: Pairs,
    triangle: Triangle,
    pull: PyTree,
    prediction: Prediction | None,
    free: Callable[[PyTree], PyTree],
) -> PyTree:
    """The quasi-Newton direction. A history is the first guess at the inverse Hessian."""
    ordinary = secant_pairs.times_inverse_hessian(pairs, triangle, pull)
    if prediction is None:
        return ordinary
    # The usual guess, a number, is scaled down to what the history has left unexplained.
    gamma = triangle.gamma * (1 - prediction.explained)

    def first_guess(vector: PyTree) -> PyTree:
        return trees.add(free(prediction.for_residual(vector)), trees.scale(vector, gamma))

    predicted = secant_pairs.times_inverse_hessian(pairs, triangle, pull, first_guess)
    # A history is not symmetric, so its direction may promise little descent, or none.
    descends = 2 * trees.inner(predicted, pull) > trees.inner(ordinary, pull)
    return xp.select(prediction.is_given & descends, predicted, ordinary)


class _Line(NamedTuple):
    """The slopes of the objective along a move. With `prox` they are bounds from above.

    Near a flat minimum a slope times the move's length would underflow, long before the slope does.
    """

    mean_slope: Array
    first_slope: Array
    last_slope: Array


def _along_the_move(
    state: _State, secant: descent.Secant, value: Array, penalty_rise: Array, eps: float
) -> _Line:
    per_length = xp.where(secant.length > 0, trees.reciprocal(secant.length), 0.0)
    first = secant.slope + penalty_rise * per_length
    last = first + secant.cosine * secant.turn
    change = value - state.value
    mean = (change + penalty_rise) * per_length
    # Values drown in rounding long before slopes do. They also may where `f` cancels to near zero.
    drowned = abs(change) <= trees.positive(VALUE_ULPS * eps * abs(value))
    beyond_slopes = abs(mean) > 4 * xp.maximum(abs(first), abs(last))
    drowned |= beyond_slopes & (abs(change) <= eps**0.5 * state.descended)
    return _Line(
        mean_slope=xp.where(drowned, (first + last) / 2, mean), first_slope=first, last_slope=last
    )


def _shrinkage(line: _Line) -> Array:
    """To the minimum of a parabola; to no less than a tenth, unless the last slope bears it out."""
    bend = 2 * (line.mean_slope - line.first_slope)
    is_parabola = abs(line.last_slope - line.first_slope - bend) < 0.1 * bend
    least = xp.where(is_parabola & (line.first_slope < 0), 1e-8, xp.like(bend, 0.1))
    return xp.clip(-line.first_slope * trees.reciprocal(bend), least, 0.5)


def _with_pair(state: _State, products: Array, length: Array, turn: Array, kept: Array) -> Triangle:
    triangle = state.triangle
    cosine = products[triangle.slot]
    usable = kept & (cosine > trees.eps_and_tiny(cosine.dtype)[0] ** 0.5) & xp.isfinite(turn)
    triangle = secant_pairs.with_pair(
        triangle, products, bounded(length * trees.reciprocal(turn)), usable
    )
    has_pairs = (triangle.inverse != 0).any()
    return triangle._replace(gamma=xp.where(has_pairs, triangle.gamma, state.step_size))
