"""Take many plain steps at once where the residual stays the same, so that no mix can lower it.

Such a *stride* also takes an entry away from a limit, while its growth is too small to mix on.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.mixture import Mixture
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard
from jaxcaa._settings import settings
from jaxcaa._vectors import trees

# The residual counts as constant if a step changes it by less than this, squared, and the best
# mix would leave more than that, squared.
_LEAST_CHANGE, _MOST_LEFT = 1e-6, 0.999
# A stride multiplies by this an entry that is leaving its limit.
_LEAVING_FACTOR = 10


@settings
class Drift(Safeguard):
    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls()

    def revise(self, plan: Plan) -> None:
        drifts = plan.was_plain & (plan.change**2 < max(_LEAST_CHANGE, 16 * plan.eps))
        drifts &= (plan.mix.promised > _MOST_LEFT) & (plan.C > 1)
        # Never more steps than so far, so that a map with no fixed point drifts away only slowly.
        length = xp.minimum((plan.C - 1) / 2, xp.like(plan.C, plan.count))
        promised = xp.like(length, 1)
        if plan.found.leaving is not None:
            # No mix can see the growth of an entry whose steps are so near the rounding level.
            is_unseen = plan.was_plain & plan.found.is_leaving & ~drifts
            is_unseen &= plan.found.relative < plan.eps**0.75
            drifts, length = drifts | is_unseen, xp.where(is_unseen, _to_leave(plan), length)
            promised = xp.where(is_unseen, np.inf, promised)
        stride = Mixture(
            c=(1 + length) * plan.at_base - length * plan.at_origin,
            weight_norm=1 + 2 * length,
            base_weight=1 + length,
            promised=promised,
            tight=2 * length + 2 > plan.C,
            free_base_weight=1 + length,
            free_promised=xp.like(length, 1),
        )
        plan.mix = xp.select(drifts, stride, plan.mix)
        plan.wanted |= drifts
        plan.forwards |= drifts


def _to_leave(plan: Plan) -> Array:
    """The stride multiplies the rounding error of a conserved sum too, which limits it."""
    length = xp.minimum(
        _LEAVING_FACTOR * trees.reciprocal(plan.found.leaving_rate), 0.01 * plan.eps**-0.5
    )
    cap = plan.method.max_C
    return length if cap is None else xp.minimum(length, (xp.like(length, cap) - 1) / 2)
