"""Recover from points where the map or the objective is not finite.

Such a mix is rejected. A plain step that leaves the domain is a *setback*, perhaps caused by an
earlier mix, and the method starts over from `x0`. After the last it does so as plain iteration, so
that it only fails where plain iteration does.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Safeguard, Trial
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings

_LAST_SETBACK = 2


@settings
class Domain(Safeguard):
    num_accepted: Any
    setbacks: Any

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.int32(0), np.int32(0))

    def veto(self, trial: Trial) -> list[tuple[Array, Outcome]]:
        found, our_fault = trial.found, self._may_be_our_fault(trial)
        outside = ~found.is_finite & (our_fault | ~found.jumped)
        if found.objective is not None:
            # A start outside the objective's domain is the user's business: plain steps may enter.
            outside |= ~xp.isfinite(found.objective) & our_fault
        return [(outside, Outcome.REJECTED_NONFINITE)]

    def respond(self, trial: Trial) -> "Domain":
        lost = ~trial.is_mix & ~trial.kept
        setbacks = xp.where(lost, self.setbacks + 1, self.setbacks)
        trial.base = xp.where(lost, -1, trial.base)
        trial.failed = lost & ~self._may_be_our_fault(trial)
        trial.restarts = lost | (trial.kept & trial.found.jumped)
        trial.overshoots &= ~lost
        trial.may_mix = setbacks < _LAST_SETBACK
        accepted = trial.is_mix & trial.kept
        return Domain(xp.where(accepted, self.num_accepted + 1, self.num_accepted), setbacks)

    def _may_be_our_fault(self, trial: Trial) -> Array:
        return trial.is_mix | (self.num_accepted > 0) & (self.setbacks < _LAST_SETBACK)
