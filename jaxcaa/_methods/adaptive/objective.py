"""Reject a mix that raises the objective, if the user gave one, above its recent average."""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Safeguard, Trial
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings

_OBJECTIVE_ULPS = 8
# The weight of the last value in that average.
_NEWEST_SHARE = 0.2


def objective_limit(last: Array, eps: Any) -> Array:
    """Near the solution, changes of the objective are all rounding error."""
    return last + _OBJECTIVE_ULPS * eps * abs(last)


@settings
class Objective(Safeguard):
    value: Array  # at the last point kept
    slack: Array  # how far it may rise

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(xp.like(zero, np.inf), zero)

    def veto(self, trial: Trial) -> list[tuple[Array, Outcome]]:
        if trial.found.objective is None:
            return []
        too_high = trial.found.objective > objective_limit(self.value, trial.eps) + self.slack
        return [(trial.is_mix & too_high, Outcome.REJECTED_OBJECTIVE)]

    def respond(self, trial: Trial) -> "Objective":
        if (value := trial.found.objective) is None:
            return self
        known = xp.isfinite(value) & xp.isfinite(self.value)
        drop = xp.where(known, self.value, 0.0) - xp.where(known, value, 0.0)
        # A plain step cannot raise the objective, so if it seems to, that measures the noise.
        noise = xp.where(trial.is_mix | (trial.base_norm == np.inf), 0.0, -2 * drop)
        slack = xp.maximum((1 - _NEWEST_SHARE) * xp.maximum(self.slack + drop, 0.0), noise)
        moved_on = Objective(xp.where(xp.isfinite(value), value, np.inf), slack)
        return xp.select(trial.kept, moved_on, self)
