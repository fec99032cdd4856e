"""What `Adaptive` is given, and what it carries from one step to the next.

The *base* is the last point kept. Evaluations are known by their *count*, from 0.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive.acceptance import Average, Envelope
from jaxcaa._methods.adaptive.pacing import Pacing
from jaxcaa._methods.adaptive.recovery import Setbacks, Turns
from jaxcaa._methods.adaptive.window import Gram, Window
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Prediction, Region
from jaxcaa._methods.stepper import CODES, Outcome

_PLAIN = CODES[Outcome.PLAIN]
_ACCEPTED = CODES[Outcome.ACCEPTED]


@dataclasses.dataclass(slots=True)
class Inputs:
    """Of one step."""

    count: Array
    evaluation: Evaluation
    prediction: Prediction | None
    region: Region | None


class Proposal(NamedTuple):
    """The point that the method asked for last."""

    outcome: Count  # if it is kept
    weight_norm: Array
    # Its squared residual over the base's, by the linear model. It is above 1 for an escape, and
    # inf for a stride away from a limit.
    predicted_reduction: Array
    tight: Flag  # whether the bound on its weights was active
    overshoots: Flag  # plain steps do harm, so every step is a mix
    damping: Array  # beyond the user's own
    window_damping: Array | None  # what the window's images hold, if any; see `damping.py`
    is_smooth: Flag = np.False_  # the step before it, as in `Report`
    is_crossing: Flag = np.False_  # see `jumps.py`

    @classmethod
    def plain(cls, overshoots: Flag, damping: Array, window_damping: Array | None) -> "Proposal":
        one = xp.like(damping, 1)
        return cls(
            outcome=_PLAIN,
            weight_norm=one,
            predicted_reduction=one,
            tight=np.False_,
            overshoots=overshoots,
            damping=damping,
            window_damping=window_damping,
        )

    def as_crossing(self) -> "Proposal":
        """It is judged as an escape is, since the residual may be larger on the other side."""
        return self._replace(
            outcome=_ACCEPTED,
            predicted_reduction=2 * self.predicted_reduction,
            is_crossing=np.True_,
        )

    @property
    def is_mix(self) -> Flag:
        return self.outcome == _ACCEPTED

    @property
    def is_escape(self) -> Flag:
        return self.predicted_reduction > 1

    @property
    def leaves_a_limit(self) -> Flag:
        return self.predicted_reduction == np.inf


class State(NamedTuple):
    window: Window
    gram: Gram
    proposal: Proposal
    base_norm: Array  # of the residual; inf after a restart
    rejections: Count  # of mixes, in a row
    C: Array
    # What each rule remembers.
    envelope: Envelope
    average: Average
    setbacks: Setbacks
    turns: Turns
    pacing: Pacing
    escapes: Count  # from repelling points


class AdaptiveState(NamedTuple):
    """What ask and tell hands out. Users save it: see `_released`."""

    version: Array
    step: Array
    inner: State  # with its leaves packed
