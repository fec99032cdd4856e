"""What the loop asks of a method, and what a method reports of each evaluation."""

import enum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.evaluation import Evaluation, RawEvaluation

Own = TypeVar("Own")


class Outcome(enum.IntEnum):
    """What kind of point an evaluation was at, and what became of it."""

    UNUSED = 0
    """Padding, after the solve has ended."""
    PLAIN = 1
    """The start, or a plain step."""
    ACCEPTED = 2
    """An extrapolation that was kept."""
    SKIPPED = 3
    """A plain step, in place of an extrapolation that led to a repelling point."""
    REJECTED_RESIDUAL = 4
    """An extrapolation whose residual was too large."""
    REJECTED_OBJECTIVE = 5
    """An extrapolation that raised the objective."""
    REJECTED_NONFINITE = 6
    """A point where the map or the objective was not finite."""
    REJECTED_IRREVERSIBLE = 7
    """An extrapolation that may have passed the answer, on a map that only rises or only falls."""


CODES = {outcome: np.int32(outcome) for outcome in Outcome}


def first_outcome(*cases: tuple[Flag, Outcome], otherwise: Any = CODES[Outcome.PLAIN]) -> Any:
    """The outcome of the first case that holds."""
    outcome = otherwise
    for holds, name in reversed(cases):
        if xp.possibly(holds):
            outcome = xp.where(holds, CODES[name], outcome)
    return outcome


def is_kept(outcome: Count) -> Flag:
    return outcome < CODES[Outcome.REJECTED_RESIDUAL]


def ends_cycle(count: Array, period: int) -> Array:
    """Whether an extrapolation follows this evaluation. The others need little attention."""
    return (count + 1) & (period - 1) == 0


class Report(NamedTuple):
    outcome: Count
    failed: Flag  # the method has nowhere finite to go
    C: Any = 1.0
    weight_norm: Any = 1.0
    extrapolated: Flag = np.False_
    # The plain step before this one left the residual much as it was, so that is no noise.
    is_smooth: Flag = np.False_
    # The point is moving away from a fixed point on a limit, however small its residual.
    is_leaving: Flag = np.False_
    # The largest error in each leaf, if the method knows something of it.
    errors: Array | None = None
    # The residual stays the same as far out as the dtype can tell.
    has_drifted: Flag = np.False_
    # Calls of the map in this step, the one that it was given included.
    num_evals: Count = np.int32(1)


class Stepper:
    """A method, set up for one `x`. The same code runs on JAX's arrays and on NumPy's."""

    # Evaluations from one extrapolation to the next: a power of two.
    period: int = 1
    # The length to which residuals may be cut down, if any.
    sketch_size: int | None = None

    def start(self, x0: PyTree) -> Any:
        """The state."""
        raise NotImplementedError

    def measure(
        self, state: Any, evaluation: RawEvaluation, scales: Array | None, is_running: Flag
    ) -> Evaluation:
        """`evaluation`, with the sizes that `step` and the monitor go by."""
        return evaluation.measured(self.sketch_size, scales, is_running)

    def step(self, state: Any, count: Array, evaluation: Evaluation) -> tuple[PyTree, Any, Any]:
        """The next point, the new state and a `Report`, after `count` earlier evaluations."""
        raise NotImplementedError

    def is_guarded(self, state: Any) -> Any:
        """Whether the next point will be rejected if its objective is not finite."""
        return np.False_

    def forget(self, state: Any, condition: Flag, norm: Array) -> Any:
        """If `condition`, earlier residuals do not compare with those to come, as when the leaves
        get new scales. `norm` is the last one in the new measure, or inf if there is none."""
        return state

    def restart(self, state: Any, condition: Flag, x: PyTree) -> Any:
        """If `condition`, the map has changed, and the count starts again from 0 at `x`."""
        return xp.select(condition, self.start(x), state)

    def results(self, state: Any, x: PyTree, aux: Any) -> dict[str, Any]:
        """What it adds to the `Solution` of a solve that ended at `x`."""
        return {}


class Wrapped(NamedTuple, Generic[Own]):
    """The state of a `Wrapper`."""

    inner: Any
    own: Own


class Wrapper(Stepper):
    """A feature around another stepper."""

    def __init__(self, inner: Stepper) -> None:
        self.inner: Any = inner
        self.period = inner.period
        self.sketch_size = inner.sketch_size

    def measure(
        self, state: Wrapped[Any], evaluation: RawEvaluation, scales: Array | None, is_running: Flag
    ) -> Evaluation:
        return self.inner.measure(state.inner, evaluation, scales, is_running)

    def is_guarded(self, state: Wrapped[Any]) -> Any:
        return self.inner.is_guarded(state.inner)

    def forget(self, state: Wrapped[Any], condition: Flag, norm: Array) -> Wrapped[Any]:
        return Wrapped(self.inner.forget(state.inner, condition, norm), state.own)

    def restart(self, state: Wrapped[Any], condition: Flag, x: PyTree) -> Wrapped[Any]:
        return Wrapped(self.inner.restart(state.inner, condition, x), state.own)

    def results(self, state: Wrapped[Any], x: PyTree, aux: Any) -> dict[str, Any]:
        return self.inner.results(state.inner, x, aux)
