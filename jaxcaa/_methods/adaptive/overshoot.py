"""Stop taking plain steps once one raises the residual and reverses it.

No contraction in the 2-norm does that, so what follows costs no guarantee. Every step is then a
mix, and if the residual still rises often, the steps are damped.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard, Trial
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings

# After this many rejections in a row, plain steps resume. A saved state counts only to 15.
_MOST_REJECTIONS = 5
# After this many rises, steps are damped by a factor of four, at most so many times.
_MOST_RISES = 3
_MOST_DAMPINGS = 4
# Below this share of the first residual, rises are those of a solve that is going well.
_LITTLE_PROGRESS = 0.1


@settings
class Overshoot(Safeguard):
    rises: Any  # of the residual, since the damping last changed
    dampings: Any

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.int32(0), np.int32(0))

    def respond(self, trial: Trial) -> "Overshoot":
        trial.overshoots &= trial.rejections < min(_MOST_REJECTIONS, trial.shortest_stay - 1)
        # With no plain steps between them, rejected points are all that a mix can learn from.
        trial.usable |= trial.overshoots & (trial.outcome != Outcome.REJECTED_NONFINITE.value)

        is_rise = trial.found.scaled_norm > trial.base_norm
        is_rise &= trial.found.scaled_norm > _LITTLE_PROGRESS * trial.first_norm
        rises = xp.minimum(xp.where(is_rise, self.rises + 1, self.rises), _MOST_RISES)
        damps = trial.kept & (rises == _MOST_RISES) & (self.dampings < _MOST_DAMPINGS)
        dampings = xp.where(trial.overshoots, xp.where(damps, self.dampings + 1, self.dampings), 0)
        trial.damping /= xp.like(trial.damping, 1 << 2 * dampings)
        # Images with another damping are those of another map.
        trial.horizon = xp.where(dampings == self.dampings, trial.horizon, trial.base)
        return Overshoot(xp.where(trial.overshoots & ~damps, rises, 0), dampings)

    def revise(self, plan: Plan) -> None:
        plan.overshoots = xp.where(plan.growth > 1, plan.cosine < 0, plan.overshoots)
