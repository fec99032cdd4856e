"""While a history has its say, mix at every step, and add the history's move to each mix."""

from typing import Any, Self

from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard, Trial
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings

# One step in so many is still a plain one, unless the residual has halved for each such cycle so
# far. The worst case rests on that.
_CYCLE = 8


@settings
class Advised(Safeguard):
    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls()

    def respond(self, trial: Trial) -> "Advised":
        if (advice := trial.found.advice) is None:
            return self
        # The history describes the map as the user damps it, and no other.
        is_given = advice.is_given & (trial.damping == xp.like(trial.damping, trial.method.damping))
        # With no plain steps between them, rejected points are all that a mix can learn from.
        trial.usable |= is_given & (trial.outcome != Outcome.REJECTED_NONFINITE.value)
        trial.is_advised = is_given & (trial.rejections < trial.shortest_stay - 1)
        cycles = xp.like(trial.base_norm, (trial.count + 1) // _CYCLE)
        on_time = trial.base_norm <= trial.first_norm * 0.5**cycles
        trial.is_eager = trial.is_advised & (on_time | ((trial.count + 1) % _CYCLE != 0))
        return self

    def revise(self, plan: Plan) -> None:
        if plan.is_advised is not None:
            plan.wanted |= plan.is_advised
            plan.forwards |= plan.is_advised
