"""Run a fixed-point method on the gradient step, and start it afresh when the step must change."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Outcome, Stepper, first_outcome, is_kept
from jaxcaa._minimize import descent
from jaxcaa._minimize.descent import VALUE_ULPS, DescentReport, Sample, bounded
from jaxcaa._minimize.gradient_step import GradientStep

# A step s descends while s times the curvature is below 2. We stop short of that.
_MAX_STIFFNESS = 1.8
_MOST_SHRINKAGE = 16.0  # at a time
# The step that the first move suggests is at most this many times the guess that made it.
_LONGEST_FIT = 1e6


class _State(NamedTuple):
    step_size: Array
    inner: Any
    began: Count  # the count at which the inner method started
    value: Array  # of f at the last point kept
    last: Sample  # that point
    least: Array  # of the objective so far


class ShrinkingStep(Stepper):
    def __init__(self, problem: GradientStep, inner: Stepper) -> None:
        self.problem = problem
        self.inner = inner
        self.has_prox = problem.prox is not None

    def start(self, x0: PyTree) -> _State:
        zero = trees.zero(x0)
        inner = self.inner.start(x0)
        blank = descent.blank_sample(x0)
        return _State(
            step_size=self.problem.first_step(zero),
            inner=inner,
            began=np.int32(0),
            value=zero,
            last=blank,
            least=zero + np.inf,
        )

    def step(
        self, state: _State, count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, _State, DescentReport]:
        now = evaluation.aux
        searches = self.problem.given_step is None
        secant = descent.secant_from(state.last, evaluation)
        is_finite = descent.is_finite(evaluation, secant)
        since = count - state.began if searches else count
        if evaluation.objective is None and not self.has_prox:
            evaluation = dataclasses.replace(evaluation, objective=now.value)
        x_next, inner, report = self.inner.step(state.inner, since, evaluation)
        was_kept = is_kept(report.outcome)

        step_size = now.step_size
        if searches:
            may_shrink = (~report.extrapolated | was_kept) & (since > 0)
            factor = xp.where(is_finite, _excess(evaluation, secant, state.value), _MOST_SHRINKAGE)
            step_size = xp.where(may_shrink, step_size / factor, step_size)
            step_size = _fitted_if(is_finite & (count == 1), step_size, secant)
        restarts = (step_size != bounded(now.step_size)) & searches
        kept = was_kept & ~restarts
        last = control.replace_if(kept, Sample(evaluation.x, now.gradient), state.last)
        # Only an output of `prox` may be the result.
        is_feasible = ~report.extrapolated | (not self.has_prox)
        least, is_lowest, fell = _lowest(state.least, evaluation, is_finite & kept & is_feasible)

        after = _State(
            step_size=xp.where(restarts, step_size, now.step_size),
            inner=self.inner.restart(inner, restarts, last.x),
            began=xp.where(restarts, count + 1, state.began),
            value=xp.where(kept, now.value, state.value),
            last=last,
            least=least,
        )
        # The first step size is guessed from the first gradient.
        has_no_first_step = (count == 0) & ~is_finite & searches
        is_undone = restarts & was_kept
        descent_report = DescentReport(
            outcome=first_outcome(
                (is_undone, Outcome.REJECTED_OBJECTIVE), otherwise=report.outcome
            ),
            failed=(report.failed & ~restarts) | has_no_first_step,
            eligible=is_feasible & ((count > 1) | (not searches)),
            is_lowest=is_lowest,
            fell=fell,
            C=report.C,
            weight_norm=report.weight_norm,
            is_smooth=report.is_smooth,
        )
        return control.replace_if(restarts, last.x, x_next), after, descent_report


def _fitted_if(is_first_move: Flag, step_size: Array, secant: descent.Secant) -> Array:
    """The first move only probes the curvature."""
    fitted = xp.fmin(secant.length * trees.reciprocal(secant.change), _LONGEST_FIT * step_size)
    return bounded(xp.where(is_first_move & (fitted > 0), fitted, step_size))


def _lowest(
    least: Array, evaluation: Evaluation, counts: Flag
) -> tuple[Array, Flag | None, Flag | None]:
    """The least objective, and `is_lowest` and `fell` for the report."""
    value = evaluation.objective
    if value is None:
        return least, None, None
    noise = VALUE_ULPS * trees.coarsest_eps(evaluation.x) * abs(value)
    is_lowest = counts & (value <= least + noise)
    fell = counts & (value < least - noise)
    return xp.where(counts, xp.minimum(least, value), least), is_lowest, fell


def _excess(evaluation: Evaluation, secant: descent.Secant, last_value: Array) -> Array:
    """By what factor the step is too long for the curvature on the way here; else 1."""
    step_size = evaluation.aux.step_size
    eps = trees.coarsest_eps(evaluation.x)
    stiffness = step_size * secant.cosine * secant.change * trees.reciprocal(secant.length)
    model = secant.length * (secant.slope + _MAX_STIFFNESS / 2 * secant.length / step_size)
    above_model = evaluation.aux.value > objective_limit(last_value, eps) + model
    # Values drown in rounding long before gradients do, so they need the gradients' support.
    too_long = (stiffness > _MAX_STIFFNESS) | (above_model & (stiffness > _MAX_STIFFNESS / 2))
    too_long &= secant.length > 64 * eps * trees.norm(evaluation.x)
    return xp.where(too_long, xp.clip(stiffness, 2.0, _MOST_SHRINKAGE), 1.0)
