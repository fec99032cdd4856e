"""Reject a mix whose residual is too large. docs/methods.md proves the worst case from this file.

A mix that removes slow error often stirs up fast error, which the next step removes. So the
residual may grow, but only inside the *envelope*: where as many plain steps must have brought it.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Safeguard, Trial
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings
from jaxcaa._vectors import trees

# Where plain steps barely lower the residual, the envelope still falls as this over their count.
_PATIENCE = 10.0
# An escape from a repelling point is meant to raise the residual.
_ESCAPE_GROWTH = 4.0


@settings
class Envelope(Safeguard):
    first_norm: Array
    slowest_rate: Array  # of the plain steps so far: on a contraction, at most rho
    plain_steps: Array

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(zero, zero, zero)

    def veto(self, trial: Trial) -> list[tuple[Array, Outcome]]:
        steps, last = xp.maximum(self.plain_steps, 1.0), trial.base_norm
        # Unlike `**`, this vectorises over a batch.
        decay = xp.exp(steps * xp.log(xp.maximum(self.slowest_rate, trial.eps**2)))
        envelope = self.first_norm * xp.minimum(decay, _PATIENCE / steps)
        limit = xp.maximum(envelope, last)
        limit = xp.where(trial.proposal.is_escape, _ESCAPE_GROWTH * last, limit)
        # A stride that takes an entry away from its limit promises no bound on the residual.
        is_judged = trial.is_mix & (trial.proposal.promised < np.inf)
        # An entry that becomes -inf while the residual grows has overflowed.
        overflows = trial.found.jumped & (last > 2 * self.first_norm) & (last < np.inf)
        return [
            (overflows, Outcome.REJECTED_NONFINITE),
            (is_judged & (trial.found.scaled_norm > limit), Outcome.REJECTED_RESIDUAL),
        ]

    def respond(self, trial: Trial) -> "Envelope":
        norm = xp.where(trial.found.is_finite, trial.found.scaled_norm, 0.0)
        trial.first_norm = self.first_norm
        is_first, is_plain = trial.base_norm == np.inf, trial.kept & ~trial.is_mix
        rate = xp.where(is_plain, xp.minimum(norm * trees.reciprocal(trial.base_norm), 1.0), 0.0)
        return Envelope(
            xp.where(is_first, norm, self.first_norm),
            xp.where(is_first, 0.0, xp.maximum(self.slowest_rate, rate)),
            xp.where(is_first, 0.0, self.plain_steps + xp.like(norm, is_plain)),
        )
