"""What the loop asks of a method, and what a method reports of each evaluation."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.evaluation import Evaluation, Lesson
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree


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


def first_outcome(*cases: tuple[Array, Outcome], otherwise: Any = Outcome.PLAIN) -> Any:
    """The outcome of the first case that holds."""
    outcome = np.int32(otherwise) if isinstance(otherwise, Outcome) else otherwise
    for holds, name in reversed(cases):
        outcome = xp.where(holds, np.int32(name), outcome)
    return outcome


def is_kept(outcome: Array) -> Array:
    return outcome < Outcome.REJECTED_RESIDUAL.value


class Report(NamedTuple):
    outcome: Array
    failed: Array  # the method has nowhere finite to go
    C: Any = 1.0
    weight_norm: Any = 1.0
    extrapolated: Any = np.False_
    eligible: Any = np.True_  # the point may be the result
    # The plain step before this one left the residual much as it was, so that is no noise.
    is_smooth: Any = np.False_
    # From `minimize`, whose map changes with its step: that step, and the first residual under it.
    step_size: Array | None = None
    first_norm: Array | None = None
    # From `minimize`: whether the objective is the least so far, and by more than rounding.
    is_lowest: Array | None = None
    fell: Array | None = None

    @property
    def kept(self) -> Array:
        return is_kept(self.outcome)


class Stepper:
    """A method, set up for one `x`. The same code runs on JAX's arrays and on NumPy's."""

    # Evaluations from one extrapolation to the next. Those between need little attention.
    period: int = 1
    # The length to which residuals may be cut down, if any.
    sketch_size: int | None = None
    # The size of the window from which it mixes points, if it asks a history about such mixes.
    window_size: int | None = None

    def start(self, x0: PyTree) -> Any:
        """The state."""
        raise NotImplementedError

    def step(self, state: Any, count: Array, found: Evaluation) -> tuple[PyTree, Any, Report]:
        """The next point, the new state and the report, after `count` earlier evaluations."""
        raise NotImplementedError

    def lesson(self, found: Evaluation) -> Lesson:
        """Only for a method that can use a history."""
        raise NotImplementedError

    def is_guarded(self, state: Any) -> Any:
        """Whether the next point will be rejected if its objective is not finite."""
        return np.False_

    def forget(self, state: Any, condition: Array, norm: Array) -> Any:
        """If `condition`, the leaves have new scales, in which the last residual has this norm."""
        return state

    def restart(self, state: Any, condition: Array, x: PyTree) -> Any:
        """If `condition`, the map has changed, and the count starts again from 0 at `x`."""
        ops = trees.backend(x)
        return ops.replace_if(condition, ops.as_arrays(self.start(x)), state)
