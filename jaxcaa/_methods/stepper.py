"""What the loop asks of a method, and what a method reports of each evaluation."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation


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


def first_outcome(*cases: tuple[Array, Outcome], otherwise: Any = CODES[Outcome.PLAIN]) -> Any:
    """The outcome of the first case that holds."""
    outcome = otherwise
    for holds, name in reversed(cases):
        if xp.possibly(holds):
            outcome = xp.where(holds, CODES[name], outcome)
    return outcome


def is_kept(outcome: Array) -> Array:
    return outcome < CODES[Outcome.REJECTED_RESIDUAL]


class Report(NamedTuple):
    outcome: Array
    failed: Array  # the method has nowhere finite to go
    C: Any = 1.0
    weight_norm: Any = 1.0
    extrapolated: Any = np.False_
    # The plain step before this one left the residual much as it was, so that is no noise.
    is_smooth: Any = np.False_
    # The point is moving away from a fixed point on a limit, however small its residual.
    is_leaving: Any = np.False_
    # The largest error in each leaf, if the method knows something of it.
    errors: Array | None = None
    # The residual stays the same as far out as the dtype can tell.
    has_drifted: Any = np.False_
    # Calls of the map in this step, the one that it was given included.
    num_evals: Any = np.int32(1)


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
        self, state: Any, evaluation: Evaluation, scales: Any, is_running: Any
    ) -> Evaluation:
        """`evaluation`, with the sizes that `step` and the monitor go by."""
        return evaluation.measured(self.sketch_size, scales, is_running)

    def step(self, state: Any, count: Array, evaluation: Evaluation) -> tuple[PyTree, Any, Any]:
        """The next point, the new state and a `Report`, after `count` earlier evaluations."""
        raise NotImplementedError

    def ends_cycle(self, count: Array) -> Array:
        """Whether an extrapolation follows this evaluation. The others need little attention."""
        return (count + 1) & (self.period - 1) == 0

    def is_guarded(self, state: Any) -> Any:
        """Whether the next point will be rejected if its objective is not finite."""
        return np.False_

    def forget(self, state: Any, condition: Array, norm: Array) -> Any:
        """If `condition`, earlier residuals do not compare with those to come, as when the leaves
        get new scales. `norm` is the last one in the new measure, or inf if there is none."""
        return state

    def restart(self, state: Any, condition: Array, x: PyTree) -> Any:
        """If `condition`, the map has changed, and the count starts again from 0 at `x`."""
        return xp.select(condition, self.start(x), state)

    def results(self, state: Any, x: PyTree, aux: Any) -> dict[str, Any]:
        """What it adds to the `Solution` of a solve that ended at `x`."""
        return {}


class Wrapper(Stepper):
    """A feature around another stepper. Its state is a pair: the other's, and its own."""

    def __init__(self, inner: Stepper) -> None:
        self.inner: Any = inner
        self.period = inner.period
        self.sketch_size = inner.sketch_size

    def measure(
        self, state: Any, evaluation: Evaluation, scales: Any, is_running: Any
    ) -> Evaluation:
        return self.inner.measure(state[0], evaluation, scales, is_running)

    def is_guarded(self, state: Any) -> Any:
        return self.inner.is_guarded(state[0])

    def forget(self, state: Any, condition: Array, norm: Array) -> Any:
        return self.inner.forget(state[0], condition, norm), state[1]

    def restart(self, state: Any, condition: Array, x: PyTree) -> Any:
        return self.inner.restart(state[0], condition, x), state[1]

    def results(self, state: Any, x: PyTree, aux: Any) -> dict[str, Any]:
        return self.inner.results(state[0], x, aux)
