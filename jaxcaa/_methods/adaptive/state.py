"""What `Adaptive` carries from one step to the next. The *base* is the last point kept."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._methods.adaptive.acceptance import Average, Envelope
from jaxcaa._methods.adaptive.pacing import Pacing
from jaxcaa._methods.adaptive.recovery import Setbacks, Turns
from jaxcaa._methods.adaptive.window import Gram, Window
from jaxcaa._methods.stepper import CODES, Outcome

_PLAIN = CODES[Outcome.PLAIN]
_ACCEPTED = CODES[Outcome.ACCEPTED]


class Proposal(NamedTuple):
    """The point that the method asked for last."""

    outcome: Any  # if it is kept
    weight_norm: Array
    predicted_reduction: Array  # its mixed residual over the base's, squared; above 1 for an escape
    tight: Any  # whether the bound on its weights was active
    overshoots: Any  # plain steps do harm, so every step is a mix
    damping: Array  # beyond the user's own
    window_damping: Array | None  # what is in the window's images instead, if it holds sketches
    is_smooth: Any = np.False_  # the step before it, as in `Report`
    is_crossing: Any = np.False_  # see `overshoot.may_be_a_jump`

    @classmethod
    def plain(cls, overshoots: Any, damping: Array, window_damping: Array | None) -> "Proposal":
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
    def is_mix(self) -> Array:
        return self.outcome == _ACCEPTED


class State(NamedTuple):
    window: Window
    gram: Gram
    proposal: Proposal
    base_norm: Array  # of the residual; inf after a restart
    rejections: Any  # of mixes, in a row
    C: Array
    envelope: Envelope
    average: Average
    setbacks: Setbacks
    turns: Turns
    pacing: Pacing
    escapes: Any  # from repelling points


class AdaptiveState(NamedTuple):
    """What ask and tell hands out. Users save it: see `_released`."""

    version: Array
    step: Array
    inner: State  # with its leaves packed
