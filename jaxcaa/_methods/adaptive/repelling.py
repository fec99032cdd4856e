"""Skip a mix that leads to a fixed point which plain steps leave, and hasten their escape."""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard, Trial
from jaxcaa._settings import settings

# To escape, we go this share of the way to the mix, backwards.
ESCAPE_SHARE = 0.5
# So many escapes leave any repelling point. A residual that still rises does so in passing waves,
# as on a map that is far from normal, and each extrapolation during one would feed the next.
_MOST_ESCAPES = 100
# A mix shows a repelling point only if it would leave less than this of the residual, squared.
# Else the window is too short for the map, and the mix points backwards by chance.
_CONVINCING = 0.1
# Beside a repelling point the older steps mislead, and after a skip only so many are kept.
_KEPT_AFTER_SKIP = 2


@settings
class Repelling(Safeguard):
    escapes: Any  # that were kept

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.int32(0))

    def respond(self, trial: Trial) -> "Repelling":
        escaped = trial.kept & trial.proposal.is_escape
        return Repelling(xp.where(escaped, self.escapes + 1, self.escapes))

    def revise(self, plan: Plan) -> None:
        if plan.method.allow_repelling:
            return
        mix, climbs = plan.mix, (plan.growth > 1) & ~plan.overshoots
        plan.forwards &= ~climbs | (self.escapes < _MOST_ESCAPES) | plan.is_leaving
        is_convincing = mix.free_promised < _CONVINCING
        plan.horizon_if_skipped = xp.where(is_convincing, plan.count + 1 - _KEPT_AFTER_SKIP, 0)
        plan.escape_norm = abs(1 - ESCAPE_SHARE * (mix.base_weight - 1))
        plan.escape_norm += ESCAPE_SHARE * (mix.weight_norm - abs(mix.base_weight))
        escapes = plan.forwards & climbs & (plan.escape_norm <= plan.C)
        escapes &= is_convincing | plan.is_leaving
        plan.backwards = xp.where(escapes, -ESCAPE_SHARE, plan.backwards)
        # On a linear map the weights are a polynomial that is 1 at 1, and vanishes at the
        # eigenvalues of the modes that it removes. Its leading weight is negative if one is
        # above 1.
        plan.forwards &= (mix.free_base_weight > 0) | plan.overshoots
