"""The paper's Algorithm 1, and Algorithm 2, which repeats and guards it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._checks import require_size
from jaxcaa._methods import history
from jaxcaa._methods.guard import objective_limit
from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._settings import settings, static
from jaxcaa._trees import PyTree
from jaxcaa._weights import feasible
from jaxcaa._weights.mixing import MAX_RESIDUALS, require_subproblem, weights_of_stacks
from jaxcaa._weights.solvers import ActiveSet, Solver


def require_cycle(k: int, C: ArrayLike, solver: Solver) -> None:
    require_size("k", k, 1, MAX_RESIDUALS - 1)
    require_subproblem(C, solver)


def extrapolate_iterates(iterates: PyTree, C: ArrayLike, solver: Solver) -> tuple[PyTree, Array]:
    """From the stacked `x_0 ... x_{k+1}`, return `x_e = sum_i c_i x_i` and `c`."""
    stacks = jax.tree.leaves(iterates)
    residuals = [_trees.subtract(stack[:-1], stack[1:]) for stack in stacks]
    c = weights_of_stacks(residuals, _trees.binary_scale(residuals), C, solver).c
    return history.mix(iterates, c, len(c) - 1, all_finite=True), c


class RestartedState(NamedTuple):
    step: Array
    iterates: PyTree  # x_0 ... x_{k+1} of this cycle
    residual_norm: Array  # at the last point kept
    objective: Array
    weight_norm: Array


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
        require_cycle(self.k, self.C, self.solver)

    def _in_range(self) -> Array:
        return (jnp.asarray(self.C) >= 1) & self.solver._in_range()

    def _template(self, state: RestartedState, x: PyTree) -> PyTree:
        return history.read(state.iterates, 0)

    def _start(self, x0: PyTree) -> RestartedState:
        dtype = _trees.scalar_dtype(x0)
        return RestartedState(
            step=jnp.int32(0),
            iterates=history.filled(x0, self.k + 2),
            residual_norm=jnp.full((), jnp.inf, dtype),
            objective=jnp.full((), jnp.inf, dtype),
            weight_norm=jnp.ones((), dtype),
        )

    def _tell(
        self, state: RestartedState, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[PyTree, RestartedState, Report]:
        position = state.step % (self.k + 1)
        extrapolated = (position == 0) & (state.step > 0)
        on_trial = extrapolated & self.guarded
        norm = _trees.norm(_trees.subtract(fx, x))
        value = jnp.zeros_like(norm) if objective is None else objective
        highest = objective_limit(state.objective, _trees.coarsest_eps(x))
        outcome = first_outcome(
            (~jnp.isfinite(norm) | (on_trial & ~jnp.isfinite(value)), Outcome.REJECTED_NONFINITE),
            (on_trial & (norm > state.residual_norm), Outcome.REJECTED_RESIDUAL),
            (on_trial & (value > highest), Outcome.REJECTED_OBJECTIVE),
            (extrapolated, Outcome.ACCEPTED),
        )
        failed = ~jnp.isfinite(norm) & ~on_trial
        C = jnp.asarray(self.C, norm.dtype)
        report = Report(norm, C, state.weight_norm, outcome, extrapolated, failed)

        last_pair = tuple(history.read(state.iterates, i) for i in (self.k, self.k + 1))
        x, fx = _trees.select(on_trial & ~report.kept, last_pair, (x, fx))
        iterates = history.write(history.write(state.iterates, position, x), position + 1, fx)

        def extrapolate() -> tuple[PyTree, Array]:
            x_e, c = extrapolate_iterates(iterates, self.C, self.solver)
            return x_e, feasible.l1_norm(c)

        x_next, weight_norm = jax.lax.cond(
            position == self.k, extrapolate, lambda: (fx, jnp.ones_like(norm))
        )
        norm, value = _trees.select(
            report.kept, (norm, value), (state.residual_norm, state.objective)
        )
        return x_next, RestartedState(state.step + 1, iterates, norm, value, weight_norm), report
