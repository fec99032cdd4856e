"""While a history has its say, mix at every step, and add the history's move to each mix."""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard, Trial
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings

# One step in so many is still a plain one, unless the residual has halved for each such cycle so
# far. The worst case rests on that.
_CYCLE = 8
# A history may be right here and yet lead across a kink. After so many of its mixes have come to
# nothing, it waits until the residual has fallen by the factor.
_MOST_MISSES, _WAIT = 2, 10


@settings
class Advised(Safeguard):
    misses: Any  # since a mix last lowered the residual
    resumes_below: Array

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.int32(0), xp.like(zero, np.inf))

    def respond(self, trial: Trial) -> "Advised":
        if (advice := trial.found.advice) is None:
            return self
        norm = xp.where(trial.kept, trial.found.scaled_norm, trial.base_norm)
        # The history describes the map as the user damps it, and no other.
        is_given = advice.is_given & (norm < self.resumes_below)
        if trial.proposal.window_damping is not None:
            is_given &= trial.proposal.window_damping == 1
        # With no plain steps between them, rejected points are all that a mix can learn from.
        trial.usable |= is_given & (trial.outcome != Outcome.REJECTED_NONFINITE.value)

        missed = is_given & (~trial.kept | (trial.outcome == Outcome.SKIPPED.value))
        misses = xp.where(trial.is_mix & (norm < trial.base_norm), 0, self.misses)
        misses = xp.where(missed, misses + 1, misses)
        pauses = misses >= min(_MOST_MISSES, trial.shortest_stay - 1)
        trial.is_advised = is_given & ~pauses
        on_time = norm <= trial.first_norm * 0.5 ** xp.like(norm, (trial.count + 1) // _CYCLE)
        trial.is_eager = trial.is_advised & (on_time | ((trial.count + 1) % _CYCLE != 0))
        resumes_below = xp.where(pauses, norm / _WAIT, self.resumes_below)
        return Advised(xp.where(pauses, 0, misses), resumes_below)

    def revise(self, plan: Plan) -> None:
        if plan.is_advised is not None:
            plan.wanted |= plan.is_advised
            plan.forwards |= plan.is_advised
            plan.damping = xp.where(plan.is_advised, 1.0, plan.damping)
