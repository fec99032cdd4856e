"""Give plain iteration a turn where the user's own stopping test may not need a fixed point.

Such a test may pass on a cycle, as of an eigenvector whose sign flips. The residual then never
falls, and mixing only leads away from the answer.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Safeguard, Trial
from jaxcaa._settings import settings

# If the residual has not fallen by this factor at that count, plain steps from the start get as
# many evaluations. Then mixing gets twice as many, and so on.
_PROGRESS, _FIRST_TURN = 10, 128


@settings
class Fallback(Safeguard):
    has_overshot: Any
    turn: Any  # the count at which plain iteration's next turn begins
    plain_until: Any

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.False_, np.int32(_FIRST_TURN), np.int32(0))

    def respond(self, trial: Trial) -> "Fallback":
        if trial.found.passed is None:
            return self
        is_due, has_overshot = trial.count == self.turn, self.has_overshot | trial.overshoots
        begins = is_due & has_overshot & (_PROGRESS * trial.base_norm > trial.first_norm)
        plain_until = xp.where(begins, 2 * self.turn, self.plain_until)
        trial.base = xp.where(begins, -1, trial.base)
        trial.restarts |= begins
        trial.overshoots &= ~begins
        trial.damping = xp.where(begins, 1.0, trial.damping)
        trial.may_mix &= trial.count >= plain_until
        return Fallback(has_overshot, xp.where(is_due, 4 * self.turn, self.turn), plain_until)
