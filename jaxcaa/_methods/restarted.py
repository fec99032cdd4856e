"""The paper's Algorithm 1, and Algorithm 2, which repeats and guards it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _host, _trees
from jaxcaa._checks import require_size
from jaxcaa._methods import history
from jaxcaa._methods.guard import objective_limit
from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._methods.reading import Evaluation, Reading
from jaxcaa._settings import settings, static
from jaxcaa._trees import PyTree
from jaxcaa._weights.factor import factor_in_numpy
from jaxcaa._weights.mixing import MAX_RESIDUALS, require_subproblem, weights_of_stacks
from jaxcaa._weights.solvers import ActiveSet, Solver


def extrapolate_iterates(iterates: PyTree, C: ArrayLike, solver: Solver) -> tuple[PyTree, Array]:
    """From the stacked `x_0 ... x_{k+1}`, return `x_e = sum_i c_i x_i` and `c`."""
    ops = _trees.backend(iterates)
    iterates, centre = jax.tree.map(_trees.finite_part, iterates), _last_but_one(iterates)
    residuals = [_trees.subtract(stack[:-1], stack[1:]) for stack in jax.tree.leaves(iterates)]
    if ops is _host:
        c = ops.small(_weights_of, [factor_in_numpy(residuals)], C, solver)
    else:
        c = _weights_of(residuals, C, solver)

    def offset(stack: Array) -> Array:
        # Around the last point, the rounding error is that of the steps, not that of the points.
        return ops.combine(c, _trees.subtract(stack[:-1], stack[-2:-1]))

    return _trees.extrapolated(centre, jax.tree.map(offset, iterates)), c


def _last_but_one(stacks: PyTree) -> PyTree:
    return jax.tree.map(lambda stack: stack[-2], stacks)


def _weights_of(residuals: list[Array], C: ArrayLike, solver: Solver) -> Array:
    return weights_of_stacks(residuals, _trees.binary_scale(residuals), C, solver).c


class RestartedState(NamedTuple):
    step: Array
    iterates: PyTree  # x_0 ... x_{k+1} of this cycle
    residual_norm: Array
    objective: Array
    weight_norm: Array


class _Control(NamedTuple):
    residual_norm: Array  # at the last point kept
    objective: Array
    weight_norm: Array  # of the point that was asked for last


@settings
class Restarted(Method):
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

    def _template(self, store: PyTree, x: PyTree) -> PyTree:
        return history.read(store, 0)

    def _first_store(self, x0: PyTree) -> PyTree:
        return history.filled(x0, self.k + 2)

    def _first_control(self, dtype: Any) -> _Control:
        return _Control(*(jnp.full((), value, dtype) for value in (jnp.inf, jnp.inf, 1)))

    def _judge(
        self, control: _Control, step: Array, reading: Reading
    ) -> tuple[_Control, Report, Array]:
        """The orders are whether to go back to `x_k`, as `x_e` was worse."""
        position, norm = step % (self.k + 1), reading.norm
        extrapolated = (position == 0) & (step > 0)
        on_trial = extrapolated & self.guarded
        value = jnp.zeros_like(norm) if reading.objective is None else reading.objective
        broken = ~jnp.isfinite(norm) & (on_trial | ~reading.jumped)
        outcome = first_outcome(
            (broken | (on_trial & ~jnp.isfinite(value)), Outcome.REJECTED_NONFINITE),
            (on_trial & (norm > control.residual_norm), Outcome.REJECTED_RESIDUAL),
            (
                on_trial & (value > objective_limit(control.objective, reading.eps)),
                Outcome.REJECTED_OBJECTIVE,
            ),
            (extrapolated, Outcome.ACCEPTED),
        )
        C = jnp.asarray(self.C, norm.dtype)
        report = Report(outcome, C, control.weight_norm, extrapolated, failed=broken & ~on_trial)
        last = _trees.select(report.kept, (norm, value), control[:2])
        return (
            _Control(last[0], last[1], jnp.ones_like(norm)),
            report,
            on_trial & ~report.kept,
        )

    def _propose(
        self,
        step: Array,
        store: PyTree,
        control: _Control,
        orders: Array,
        found: Evaluation,
        weights: Any = None,
    ) -> tuple[PyTree, PyTree, _Control]:
        ops, position = _trees.backend(found.x), step % (self.k + 1)
        last_pair = tuple(history.read(store, i) for i in (self.k, self.k + 1))
        x, fx = ops.replace_if(orders, last_pair, (found.x, found.fx))
        store = history.write(history.write(store, position, x), position + 1, fx)

        def extrapolate() -> tuple[PyTree, Array]:
            x_e, c = extrapolate_iterates(store, self.C, self.solver)
            return ops.replace_if(position == self.k, (x_e, abs(c).sum()), go_on())

        def go_on() -> tuple[PyTree, Array]:
            return fx, control.weight_norm

        x_next, weight_norm = ops.when(position == self.k, extrapolate, go_on)
        return x_next, store, control._replace(weight_norm=weight_norm)

    def _to_state(self, step: Array, store: PyTree, control: _Control) -> RestartedState:
        return RestartedState(step, store, *control)

    def _from_state(self, state: RestartedState) -> tuple[Array, PyTree, _Control]:
        return state.step, state.iterates, _Control(*state[2:])
