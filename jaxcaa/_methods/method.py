"""What every method offers, and what it reports about each evaluation."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._trees import PyTree


class Outcome(enum.IntEnum):
    """What kind of point an evaluation was at, and what became of it."""

    UNUSED = 0
    """Padding, after the solve has ended."""
    PLAIN = 1
    """The start, or a plain step."""
    ACCEPTED = 2
    """An extrapolation that was kept."""
    SKIPPED = 3
    """A plain step, in place of an extrapolation that pointed against the residual."""
    REJECTED_RESIDUAL = 4
    """An extrapolation whose residual was too large."""
    REJECTED_OBJECTIVE = 5
    """An extrapolation that raised the objective."""
    REJECTED_NONFINITE = 6
    """A point where the map or the objective was not finite."""


class Report(NamedTuple):
    residual_norm: Array
    C: Array
    weight_norm: Array
    outcome: Array
    extrapolated: Array
    failed: Array  # the method has nowhere finite to go

    @property
    def kept(self) -> Array:
        return self.outcome < Outcome.REJECTED_RESIDUAL.value


def first_outcome(*cases: tuple[Array, Outcome]) -> Array:
    """The outcome of the first case that holds, or `PLAIN`."""
    outcome = jnp.int32(Outcome.PLAIN)
    for holds, name in reversed(cases):
        outcome = jnp.where(holds, jnp.int32(name), outcome)
    return outcome


class Method:
    """The ask-and-tell interface that `Adaptive`, `Restarted` and `Plain` share."""

    def init(self, x0: PyTree) -> Any:
        """The state before any evaluation: a pytree of arrays, which can be saved and restored."""
        return self._start(_trees.as_inexact(x0, "x0"))

    def update(
        self, state: Any, x: PyTree, fx: PyTree, *, objective: ArrayLike | None = None
    ) -> tuple[PyTree, Any]:
        """Tell the method that `fx = F(x)`, and ask where to evaluate next.

        The loop and the stopping test are yours. `x_next` is a proposal, so keep the `x` whose
        residual passed the test. It is NaN if the method has failed, or has a traced setting that
        is out of range.

        Args:
            state: From `init` or the last `update`.
            x: `x0`, or the last `x_next`.
            fx: The map at `x`. Pass NaN where it is undefined.
            objective: The value at `x` of an objective that the map lowers, if there is one.

        Returns:
            `(x_next, state)`.

        Examples:
            >>> import numpy as np, jaxcaa
            >>> method, x = jaxcaa.Adaptive(), np.ones(1)
            >>> state = method.init(x)
            >>> while abs((fx := np.cos(x)) - x) > 1e-6:
            ...     x, state = method.update(state, x, fx)
            >>> print(f"{x[0]:.4f}")
            0.7391
        """
        return _ask_and_tell(self, state, x, fx, objective)

    def _start(self, x0: PyTree) -> Any:
        raise NotImplementedError

    def _tell(
        self, state: Any, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[Any, Any, Report]:
        """Take in an evaluation. Returns a plan for the next point: by default, that point."""
        raise NotImplementedError

    def _ask(self, state: Any, plan: Any) -> tuple[PyTree, Any]:
        """Carry out a plan. A loop that starts with this need not carry, and copy, `x`."""
        return plan, state

    def _first_plan(self, x0: PyTree) -> Any:
        return x0

    def _advance(
        self, state: Any, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[PyTree, Any, Report]:
        plan, state, report = self._tell(state, x, fx, objective)
        return *self._ask(state, plan), report

    def _in_range(self) -> Array:
        """Whether the settings, which may be traced, are valid."""
        return jnp.asarray(True)

    def _template(self, state: Any, x: PyTree) -> PyTree:
        """A point with the shapes and dtypes that `state` was made for."""
        return x


@jax.jit
def _ask_and_tell(
    method: Method, state: Any, x: PyTree, fx: PyTree, objective: ArrayLike | None
) -> tuple[PyTree, Any]:
    x = _trees.as_inexact(x, "x")
    x = _trees.conform(x, method._template(state, x), "x")
    if objective is not None:
        objective = _trees.as_real_scalar(objective, _trees.scalar_dtype(x), "objective")
    x_next, state, report = method._advance(state, x, _trees.conform(fx, x, "fx"), objective)
    sound = method._in_range() & ~report.failed
    return jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), x_next), state
