"""Take many plain steps at once where the residual stays the same, so that no mix can lower it.

Such a *stride* goes to `F(x_k) + L (F(x_k) - F(x_{k-1}))`. It also takes an entry away from a
limit, while its growth is too small to mix on.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._methods.adaptive.mixture import Mixture
from jaxcaa._methods.adaptive.window import LastStep
from jaxcaa._methods.guidance import Region

# The residual counts as constant if a step changes it by less than this, squared, and the best
# mix would leave more than that, squared.
_LEAST_CHANGE = 1e-6
_MOST_LEFT = 0.999
# A stride multiplies by this an entry that is leaving its limit.
_LEAVING_FACTOR = 10
# No mix makes use of that growth at a relative residual below this power of eps.
_UNSEEN_POWER = 0.75


def in_place_of(
    mix: Mixture,
    step: LastStep,
    count: Array,
    C: Array,
    max_C: Any,
    eps: float,
    region: Region | None,
) -> tuple[Mixture, Array]:
    """A stride if one is due, or else `mix`; and whether it is a stride."""
    is_due = step.was_plain & (step.change**2 < max(_LEAST_CHANGE, 16 * eps))
    is_due &= (mix.predicted_reduction > _MOST_LEFT) & (C > 1)
    if region is None and not xp.possibly(is_due):
        return mix, is_due
    # Never more steps than so far, so that a map with no fixed point drifts away only slowly.
    length = xp.minimum((C - 1) / 2, xp.like(C, count))
    one = xp.like(C, 1)
    predicted_reduction = one
    if region is not None:
        # No mix can see the growth of an entry whose steps are so near the rounding level.
        is_unseen = step.was_plain & (region.leaving_rate > 0) & ~is_due
        is_unseen &= region.relative_residual < eps**_UNSEEN_POWER
        # The stride multiplies the rounding error of a conserved sum too, which limits it.
        far = xp.minimum(_LEAVING_FACTOR * trees.reciprocal(region.leaving_rate), 0.01 * eps**-0.5)
        far = far if max_C is None else xp.minimum(far, (xp.like(C, max_C) - 1) / 2)
        is_due = is_due | is_unseen
        length = xp.where(is_unseen, far, length)
        predicted_reduction = xp.where(is_unseen, np.inf, one)
    stride = Mixture(
        c=(1 + length) * step.at_base - length * step.at_origin,
        weight_norm=1 + 2 * length,
        base_weight=1 + length,
        predicted_reduction=predicted_reduction,
        tight=2 * length + 2 > C,
        free_base_weight=1 + length,
        free_reduction=one,
    )
    return xp.select(is_due, stride, mix), is_due
