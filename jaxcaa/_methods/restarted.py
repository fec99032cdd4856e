"""The paper's Algorithm 1, and Algorithm 2, which repeats and guards it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa._arrays import control, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_size
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.method import BuiltInMethod, Workload
from jaxcaa._methods.stepper import Outcome, Report, Stepper, first_outcome, is_kept
from jaxcaa._settings import settings, static
from jaxcaa._weights.factor import factor_in_numpy
from jaxcaa._weights.mixing import MAX_RESIDUALS, require_subproblem, weights_of_stacks
from jaxcaa._weights.solvers import ActiveSet, Solver


def extrapolate_iterates(iterates: PyTree, C: ArrayLike, solver: Solver) -> tuple[PyTree, Array]:
    """From the stacked `x_0 ... x_{k+1}`, return `x_e = sum_i c_i x_i` and `c`."""
    iterates, centre = jax.tree.map(trees.finite_part, iterates), _last_but_one(iterates)
    residuals = [trees.subtract(stack[:-1], stack[1:]) for stack in jax.tree.leaves(iterates)]
    if trees.library(iterates) is np:
        c = control.in_jax(_weights_of, [factor_in_numpy(residuals)], C, solver)
    else:
        c = _weights_of(residuals, C, solver)

    def offset(stack: Array) -> Array:
        # Around the last point, the rounding error is that of the steps, not that of the points.
        return passes.combine(c, trees.subtract(stack[:-1], stack[-2:-1]))

    return trees.extrapolated(centre, jax.tree.map(offset, iterates)), c


def _last_but_one(iterates: PyTree) -> PyTree:
    return jax.tree.map(lambda stack: stack[-2], iterates)


def _weights_of(residuals: list[Array], C: ArrayLike, solver: Solver) -> Array:
    return weights_of_stacks(residuals, trees.binary_scale(residuals), C, solver).c


class RestartedState(NamedTuple):
    step: Array
    iterates: PyTree  # x_0 ... x_{k+1} of this cycle
    residual_norm: Array  # at the last point kept
    objective: Array
    weight_norm: Array  # of the point that was asked for last


@settings
class Restarted(BuiltInMethod):
    """Algorithm 2 of Barré, Taylor and d'Aspremont: `k` plain steps, one extrapolation, repeat.

    A cycle costs `k + 1` evaluations, as the one that guards `x_e` also opens the next cycle.
    This is the method that `jaxcaa.bounds` describes; `Adaptive` is usually much faster.

    Attributes:
        k: Plain steps in a cycle, from 1 to 63.
        C: The bound on `|c|_1`: at least 1, and possibly `inf`.
        guarded: Go on from `x_k` if its residual (or objective) is smaller than that of `x_e`.
            Unguarded, this is Algorithm 1 repeated.
        solver: For the subproblem: `ActiveSet`, `FrankWolfe` or `ProjectedGradient`.
    """

    k: int = static()
    C: ArrayLike
    guarded: bool = static(default=True)
    solver: Solver = ActiveSet()

    def __post_init__(self) -> None:
        require_size("k", self.k, 1, MAX_RESIDUALS - 1)
        require_subproblem(self.C, self.solver)

    def _in_range(self) -> Array:
        return (jnp.asarray(self.C) >= 1) & self.solver._in_range()

    def _stepper(self, x0: PyTree, workload: Workload) -> Stepper:
        return _RestartedStepper(self)

    def _saved(self, count: Array, state: RestartedState) -> RestartedState:
        return state._replace(step=count)

    def _restored(self, saved: RestartedState) -> tuple[Array, RestartedState, PyTree]:
        return saved.step, saved, stacks.read(saved.iterates, 0)


class _RestartedStepper(Stepper):
    def __init__(self, method: Restarted) -> None:
        self.method = method

    def start(self, x0: PyTree) -> Any:
        number = trees.scalar_dtype(x0).type
        count = np.int32(0)
        iterates = stacks.filled(x0, self.method.k + 2)
        return RestartedState._make((count, iterates, number(np.inf), number(np.inf), number(1)))

    def step(
        self, state: RestartedState, count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, RestartedState, Report]:
        k = self.method.k
        position = count % (self.method.k + 1)
        value = (
            xp.like(evaluation.norm, 0) if evaluation.objective is None else evaluation.objective
        )
        report = self._judge(state, (position == 0) & (count > 0), evaluation, value)

        # If `x_e` was worse, go on from `x_k`.
        kept = is_kept(report.outcome)
        last_pair = tuple(stacks.read(state.iterates, i) for i in (k, k + 1))
        x, fx = control.replace_if(~kept & ~report.failed, last_pair, (evaluation.x, evaluation.fx))
        iterates = stacks.write(stacks.write(state.iterates, position, x), position + 1, fx)

        def extrapolate() -> tuple[PyTree, Array]:
            x_e, c = extrapolate_iterates(iterates, self.method.C, self.method.solver)
            return control.replace_if(position == k, (x_e, abs(c).sum()), go_on())

        def go_on() -> tuple[PyTree, Array]:
            return fx, xp.like(evaluation.norm, 1)

        x_next, weight_norm = control.when(position == k, extrapolate, go_on)
        last = xp.select(kept, (evaluation.norm, value), (state.residual_norm, state.objective))
        return x_next, RestartedState(count + 1, iterates, *last, weight_norm), report

    def is_guarded(self, state: RestartedState) -> Any:
        return (state.step % (self.method.k + 1) == 0) & (state.step > 0) & self.method.guarded

    def _judge(
        self, state: RestartedState, extrapolated: Array, evaluation: Evaluation, value: Array
    ) -> Report:
        on_trial = extrapolated & self.method.guarded
        broken = ~evaluation.is_finite & (on_trial | ~evaluation.jumped)
        highest = objective_limit(state.objective, trees.coarsest_eps(evaluation.x))
        outcome = first_outcome(
            (broken | (on_trial & ~xp.isfinite(value)), Outcome.REJECTED_NONFINITE),
            (on_trial & (evaluation.norm > state.residual_norm), Outcome.REJECTED_RESIDUAL),
            (on_trial & (value > highest), Outcome.REJECTED_OBJECTIVE),
            (extrapolated, Outcome.ACCEPTED),
        )
        return Report(
            outcome=outcome,
            failed=broken & ~on_trial,
            C=self.method.C,
            weight_norm=state.weight_norm,
            extrapolated=extrapolated,
        )
