"""What a safeguard sees of a step, and what it may change."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.mixture import Mixture
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Outcome


class Proposal(NamedTuple):
    """The point that the method asked for last."""

    outcome: Array  # if it is kept
    weight_norm: Array
    promised: Array  # its mixed residual over the last point's, squared; above 1 for an escape
    tight: Array  # whether the bound on its weights was active
    overshoots: Array  # plain steps do harm, so every step is a mix
    damping: Array  # beyond the user's own
    window_damping: Array | None  # what is in the window's images instead, if it holds sketches
    is_smooth: Any = np.False_  # the step before it, as in `Report`

    @classmethod
    def plain(cls, overshoots: Any, damping: Array, window_damping: Array | None) -> "Proposal":
        one, no, outcome = xp.like(damping, 1), np.False_, np.int32(Outcome.PLAIN)
        return cls._make((outcome, one, one, no, overshoots, damping, window_damping, no))

    @property
    def is_escape(self) -> Array:
        return self.promised > 1


@dataclasses.dataclass(slots=True)
class Trial:
    """The evaluation at a proposal. The *base* is the last point kept."""

    method: Any  # the user's settings
    count: Array  # of earlier evaluations
    found: Evaluation
    eps: float
    proposal: Proposal
    is_mix: Array
    base_norm: Array  # before this evaluation
    shortest_stay: int  # steps until a slot is written again
    # The rest is known once all safeguards have had their veto. They may amend it.
    outcome: Any = None
    kept: Any = None
    rejections: Any = None  # of mixes, in a row
    base: Any = None  # the count of the evaluation to go on from; negative for x0
    usable: Any = None  # whether this one enters the window
    horizon: Any = None  # the window forgets the evaluations before this count
    restarts: Any = None  # the residuals so far say nothing about the next
    overshoots: Any = None
    damping: Any = None
    may_mix: Any = None
    first_norm: Any = None  # the residual at the start, or at the last restart
    failed: Any = None
    is_advised: Any = None  # the next mix gets a history's move; None without a history
    is_eager: Any = None  # and is due at once


@dataclasses.dataclass(slots=True)
class Plan:
    """The next mix. The fields from `mix` on are the safeguards' to amend."""

    method: Any
    count: Array
    eps: float
    C: Array
    at_base: Array  # as weights: the base alone
    at_origin: Array  # and the point that the last step went from
    was_plain: Array  # that step
    growth: Array  # of the residual's norm in it, if it was plain; else 0
    cosine: Array  # between the residuals before and after it
    change: Array  # the norm of their difference, over that of the first; 1 if it is unknown
    found: Evaluation  # the last
    mix: Mixture
    wanted: Array  # whether it promises anything
    overshoots: Array
    damping: Array
    forwards: Array  # take it, if it points along the residual
    backwards: Array  # the share of the way to it to take if it does not
    backwards_norm: Array  # of the weights in that case
    horizon_if_skipped: Array  # the window then forgets the evaluations before this count
    is_advised: Array | None  # it gets a history's move; None without a history


class Safeguard:
    """Its fields are its state. Make it a pytree with `@settings`, and override what it needs."""

    def veto(self, trial: Trial) -> list[tuple[Array, Outcome]]:
        """Conditions on which the point is rejected."""
        return []

    def respond(self, trial: Trial) -> Self:
        """Amend what follows from the outcome, and return the new state."""
        return self

    def revise(self, plan: Plan) -> None:
        """Amend the mix that is about to be proposed."""
