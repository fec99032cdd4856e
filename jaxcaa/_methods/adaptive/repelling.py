"""Skip a mix that leads to a fixed point which plain steps leave, and hasten their escape.

A mix also points backwards if the window is too short for the map, as with the slow waves of a
decision process at a discount near 1. Such a mix removes little of the residual. To take it would
undo the plain steps, and to flee from it would feed the waves, so it is only skipped.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard, Trial
from jaxcaa._settings import settings

# To escape, we go this share of the way to the mix, backwards.
ESCAPE_SHARE = 0.5
# After so many escapes, a mix shows a repelling point only if it would leave less than this share
# of the squared residual, or if a step changes the residual by too small a share for waves.
_TRUSTED_ESCAPES, _CONVINCING, _CALM = 6, 0.03, 1e-3
# So many escapes leave any repelling point. A residual that still rises does so in passing waves,
# as on a map that is far from normal, and each extrapolation during one would feed the next.
_MOST_ESCAPES = 100
# Beside a repelling point the older steps mislead, and after a skip only so many are kept.
_KEPT_AFTER_SKIP = 2
# If the user wants repelling points, a mix may lead to one if it leaves less than this share.
_WORTH_TAKING = 0.5
# Escapes also amplify the rounding errors of a conserved sum, for as long as the window holds
# points that differ in it. So the window is emptied after every so many.
_ESCAPES_TO_A_WINDOW = 8


@settings
class Repelling(Safeguard):
    escapes: Any  # that were kept

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.int32(0))

    def respond(self, trial: Trial) -> "Repelling":
        escaped = trial.kept & trial.proposal.is_escape
        forgets = escaped & (self.escapes % _ESCAPES_TO_A_WINDOW == _ESCAPES_TO_A_WINDOW - 1)
        trial.horizon = xp.where(forgets, trial.count, trial.horizon)
        return Repelling(xp.where(escaped, self.escapes + 1, self.escapes))

    def revise(self, plan: Plan) -> None:
        mix = plan.mix
        # On a linear map the weights are a polynomial that is 1 at 1, and vanishes at the
        # eigenvalues of the modes that it removes. Its leading weight is negative if one is
        # above 1.
        attracts = (mix.free_base_weight > 0) | plan.overshoots
        if plan.method.allow_repelling:
            is_allowed = (mix.free_promised < _WORTH_TAKING) | plan.overshoots
            plan.backwards = xp.like(plan.C, plan.forwards & is_allowed)
            plan.backwards_norm = mix.weight_norm
            plan.forwards &= attracts | is_allowed
            return

        repels = (mix.free_promised < _CONVINCING) | (self.escapes < _TRUSTED_ESCAPES)
        repels |= plan.found.is_leaving | (plan.change < _CALM)
        plan.horizon_if_skipped = xp.where(repels, plan.count + 1 - _KEPT_AFTER_SKIP, 0)
        climbs = (plan.growth > 1) & ~plan.overshoots
        plan.forwards &= ~climbs | (self.escapes < _MOST_ESCAPES) | plan.found.is_leaving
        plan.backwards_norm = abs(1 - ESCAPE_SHARE * (mix.base_weight - 1))
        plan.backwards_norm += ESCAPE_SHARE * (mix.weight_norm - abs(mix.base_weight))
        escapes = plan.forwards & climbs & repels & (plan.backwards_norm <= plan.C)
        plan.backwards = xp.where(escapes, -ESCAPE_SHARE, plan.backwards)
        plan.forwards &= attracts
