"""The default method of `minimize`: limited-memory BFGS steps inside a trust radius.

Like Anderson mixing it extrapolates from recent points and gradients, but it uses that a Hessian is
symmetric, and so follows curved valleys in far fewer evaluations. With `prox`, the *gradient
mapping* `(x - F(x)) / step_size` takes the gradient's place, and every point is an output of
`prox`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import control, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods import secant_pairs
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Prediction
from jaxcaa._methods.secant_pairs import MOVE_GROWTH, Pairs, StoredRows, Triangle
from jaxcaa._methods.stepper import Outcome, Stepper, first_outcome
from jaxcaa._minimize import descent
from jaxcaa._minimize.descent import VALUE_ULPS, DescentReport, Sample, bounded
from jaxcaa._minimize.gradient_step import GradientStep
from jaxcaa._minimize.line_model import Slopes

# A step size may be this many times the last.
_STEP_GROWTH = 2.0
# After this many rejections in a row, a plain proximal step follows.
_TRIES = 2


class _Vectors(NamedTuple):
    base: Sample  # the last point kept
    mapping: PyTree  # the gradient mapping there
    penalty_slope: PyTree  # a subgradient of the proximal term, at the point that was asked for
    pairs: Pairs


class _State(NamedTuple):
    step_size: Array
    value: Array  # of f at the base
    objective: Array
    descended: Array  # how far f has fallen in all
    length: Array  # of the move that was asked for
    rejections: Count  # in a row
    triangle: Triangle
    vectors: _Vectors


class _Verdict(NamedTuple):
    """On the last point."""

    is_first: Flag
    was_plain: Flag  # a proximal step
    is_finite: Flag
    is_kept: Flag
    value: Array
    objective: Array
    secant: descent.Secant
    slopes: Slopes
    shrinkage: Array  # for the next try, if it is not kept


class QuasiNewton(Stepper):
    def __init__(self, problem: GradientStep, memory: int) -> None:
        self.problem = problem
        self.memory = memory
        self.has_prox = problem.prox is not None
        # With `prox`, limits are part of that.
        self.limits = None if self.has_prox else problem.limits

    def start(self, x0: PyTree) -> _State:
        zero = trees.zero(x0)
        zeros = trees.wide_zeros(x0)
        return _State(
            step_size=self.problem.first_step(zero),
            value=zero,
            objective=zero + np.inf,
            descended=zero,
            length=zero,
            rejections=np.int32(0),
            triangle=secant_pairs.empty_triangle(self.memory, zero),
            vectors=_Vectors(
                base=descent.blank_sample(x0),
                mapping=zeros,
                penalty_slope=zeros if self.has_prox else None,
                pairs=Pairs(stacks.zeros(x0, self.memory), stacks.zeros(x0, self.memory)),
            ),
        )

    def step(
        self,
        state: _State,
        count: Array,
        evaluation: Evaluation,
        prediction: Prediction | None = None,
    ) -> tuple[PyTree, _State, DescentReport]:
        verdict = self._judge(state, count, evaluation)
        state = self._with_verdict(state, verdict, evaluation.aux.step_size)
        state = self._with_point(state, verdict, evaluation)
        direction, wanted = self._direction(state, evaluation.aux.step_size, prediction)
        length = _within_radius(wanted, state.length, verdict)
        x, penalty_slope = self._moved(state, trees.scale(direction, -length))
        vectors = state.vectors._replace(penalty_slope=penalty_slope)
        report = self._report(verdict, count, trees.coarsest_eps(x))
        return x, state._replace(length=length, vectors=vectors), report

    def _takes_plain_step(self, state: _State) -> Flag:
        return self.has_prox & (state.rejections >= _TRIES)

    def _judge(self, state: _State, count: Array, evaluation: Evaluation) -> _Verdict:
        base = state.vectors.base
        eps = trees.coarsest_eps(evaluation.x)
        is_first = count == 0
        was_plain = self._takes_plain_step(state)
        secant = descent.secant_from(base, evaluation)
        is_finite = descent.is_finite(evaluation, secant)
        secant = jax.tree.map(lambda number: xp.where(is_finite, number, 0.0), secant)
        value = xp.where(is_finite, evaluation.aux.value, state.value)

        penalty_rise: Array | float = 0.0
        if self.has_prox:
            move = trees.subtract(evaluation.x, base.x)
            penalty_rise = trees.inner(state.vectors.penalty_slope, move)
        slopes = Slopes.along(secant, state.value, value, penalty_rise, state.descended, eps)
        falls = slopes.fall_enough

        objective = state.objective
        if evaluation.objective is not None:
            objective = evaluation.objective
            is_guarded = ~is_first & ~was_plain & xp.isfinite(state.objective)
            is_finite &= xp.isfinite(objective) | ~is_guarded
            falls &= (objective <= objective_limit(state.objective, VALUE_ULPS * eps)) | ~is_guarded
        falls |= is_first | (was_plain & (self.problem.given_step is not None))
        return _Verdict(
            is_first=is_first,
            was_plain=was_plain,
            is_finite=is_finite,
            is_kept=is_finite & falls,
            value=value,
            objective=objective,
            secant=secant,
            slopes=slopes,
            shrinkage=xp.where(is_finite, slopes.shrinkage, 0.1),
        )

    def _with_verdict(self, state: _State, verdict: _Verdict, step_size: Array) -> _State:
        is_kept = verdict.is_kept
        drop = xp.where(is_kept & ~verdict.is_first, xp.maximum(state.value - verdict.value, 0), 0)
        has_objective = is_kept & xp.isfinite(verdict.objective)
        adapts = self.problem.given_step is None
        return state._replace(
            step_size=_next_step_size(step_size, verdict) if adapts else step_size,
            value=xp.where(is_kept, verdict.value, state.value),
            objective=xp.where(has_objective, verdict.objective, state.objective),
            descended=state.descended + drop,
            rejections=xp.where(is_kept, 0, state.rejections + 1),
        )

    def _with_point(self, state: _State, verdict: _Verdict, evaluation: Evaluation) -> _State:
        """If it is kept, it gives a pair, and becomes the base."""
        last = state.vectors
        step_size = evaluation.aux.step_size
        here = Sample(evaluation.x, evaluation.aux.gradient)
        mapping = here.gradient
        if self.limits is None:
            mapping = trees.scale(evaluation.residual, -1 / step_size)
        free = self._free_part(here, step_size)
        move, length = descent.unit(trees.subtract(here.x, last.base.x))
        change, change_norm = descent.unit(free(trees.subtract(mapping, last.mapping)))
        pairs = stacks.write(last.pairs, state.triangle.slot, Pairs(move, change))
        products = stacks.products(pairs.moves, change)
        has_pair = verdict.is_kept & ~verdict.is_first
        vectors = last._replace(
            base=control.replace_if(verdict.is_kept, here, last.base),
            mapping=control.replace_if(verdict.is_kept, mapping, last.mapping),
            pairs=pairs,
        )
        triangle = _with_pair(state, products, length, change_norm, has_pair)
        return state._replace(triangle=triangle, vectors=vectors)

    def _direction(
        self, state: _State, step_size: Array, prediction: Prediction | None
    ) -> tuple[PyTree, Array]:
        """Of ascent from the base, and the length that the pairs suggest."""
        base = state.vectors.base
        mapping = state.vectors.mapping
        free = self._free_part(base, step_size)
        ascent = free(_ascent(state.vectors.pairs, state.triangle, free(mapping), prediction, free))
        if self.limits is not None:
            # Entries that a plain step takes to a limit go there.
            plain = self.limits.clip_move(base.x, trees.scale(mapping, -step_size))
            ascent = trees.subtract(ascent, trees.subtract(plain, free(plain)))
        return descent.unit(ascent)

    def _moved(self, state: _State, move: PyTree) -> tuple[PyTree, PyTree]:
        """The next point, and with `prox` a subgradient of the penalty there."""
        base = state.vectors.base
        step_size = state.step_size
        if not self.has_prox:
            return self.problem.confine(trees.add(base.x, move), step_size), None
        # If `prox` acts as it did at the base, it takes this aim to the quasi-Newton point.
        correction = trees.add(move, trees.scale(state.vectors.mapping, step_size))
        correction = trees.scale(correction, xp.where(self._takes_plain_step(state), 0, 1))
        aim = trees.add(descent.descend(base.x, base.gradient, step_size, None), correction)
        x = self.problem.confine(aim, step_size)
        return x, trees.scale(trees.subtract(aim, x), 1 / step_size)

    def _report(self, verdict: _Verdict, count: Array, eps: float) -> DescentReport:
        outcome = first_outcome(
            (~verdict.is_finite, Outcome.REJECTED_NONFINITE),
            (~verdict.is_kept, Outcome.REJECTED_OBJECTIVE),
            (~verdict.is_first & ~verdict.was_plain, Outcome.ACCEPTED),
        )
        rise = verdict.slopes.mean * verdict.secant.length
        return DescentReport(
            outcome=outcome,
            failed=verdict.is_first & ~verdict.is_finite,
            # Until a move has measured the curvature, the step and so the residual are guesses.
            eligible=(count > 1) | (self.problem.given_step is not None),
            is_lowest=verdict.is_kept,
            fell=verdict.is_kept & (rise < -VALUE_ULPS * eps * abs(verdict.value)),
        )

    def _free_part(self, point: Sample, step_size: Array) -> Callable[[PyTree], PyTree]:
        """Sets to zero the entries that a plain step from `point` would take beyond a limit."""
        if self.limits is None:
            return lambda vector: vector
        plain = trees.scale(point.gradient, -step_size)
        return functools.partial(self.limits.unless_blocked, point.x, plain)


def _next_step_size(step_size: Array, verdict: _Verdict) -> Array:
    fitted = descent.inverse_curvature(verdict.secant)
    # Only a plain step's failure is the step size's fault; else the curvature decides.
    shorter = xp.maximum(verdict.shrinkage * step_size, xp.where(verdict.was_plain, 0, fitted))
    # A move that was lost in rounding says nothing of the curvature.
    longer = xp.minimum(fitted, xp.where(verdict.secant.length > 0, _STEP_GROWTH, 1) * step_size)
    wanted = xp.where(verdict.is_kept, longer, xp.minimum(shorter, step_size))
    return bounded(xp.where(verdict.is_first, step_size, wanted))


def _within_radius(wanted: Array, last_length: Array, verdict: _Verdict) -> Array:
    """The length of the next move."""
    radius = xp.where(verdict.is_kept, MOVE_GROWTH * last_length, verdict.shrinkage * last_length)
    radius = bounded(xp.where(verdict.is_first, np.inf, radius))
    stretches = verdict.is_kept & ~verdict.is_first & verdict.slopes.are_still_steep
    return xp.where(stretches, radius, xp.fmin(wanted, radius))


def _ascent(
    pairs: Pairs,
    triangle: Triangle,
    mapping: PyTree,
    prediction: Prediction | None,
    free: Callable[[PyTree], PyTree],
) -> PyTree:
    """The quasi-Newton direction. A history is the first guess at the inverse Hessian."""
    moves = StoredRows(pairs.moves)
    changes = StoredRows(pairs.changes)
    ordinary = secant_pairs.times_inverse_hessian(moves, changes, triangle, mapping)
    if prediction is None:
        return ordinary
    # The usual guess, a number, is scaled down to what the history has left unexplained.
    gamma = triangle.gamma * (1 - prediction.explained)

    def first_guess(vector: PyTree) -> PyTree:
        return trees.add(free(prediction.for_residual(vector)), trees.scale(vector, gamma))

    predicted = secant_pairs.times_inverse_hessian(moves, changes, triangle, mapping, first_guess)
    # A history is not symmetric, so its direction may promise little descent, or none.
    descends = 2 * trees.inner(predicted, mapping) > trees.inner(ordinary, mapping)
    return xp.select(prediction.is_given & descends, predicted, ordinary)


def _with_pair(
    state: _State, products: Array, length: Array, change: Array, kept: Flag
) -> Triangle:
    triangle = state.triangle
    cosine = products[triangle.slot]
    usable = kept & (cosine > trees.eps_and_tiny(cosine.dtype)[0] ** 0.5) & xp.isfinite(change)
    triangle = secant_pairs.with_pair(
        triangle, products, bounded(length * trees.reciprocal(change)), usable
    )
    has_pairs = (triangle.inverse != 0).any()
    return triangle._replace(gamma=xp.where(has_pairs, triangle.gamma, state.step_size))
