"""Skip a mix that leads to a fixed point which plain steps leave, and hasten their escape.

On a linear map the weights are a polynomial that is 1 at 1, and vanishes at the eigenvalues of the
modes that it removes. Its leading weight is negative if one of those is above 1. And the solution
of a contraction lies on the side of `x` that the residual points to, not *backwards*.

A repelling mode may be a small part of a mix that points forwards as a whole. It still shows if it
has entries of its own: their residuals grow, and the mix takes them all backwards.

A mix also points backwards if the window is too short for the map, as with the slow waves of a
decision process at a discount near 1. Such a mix removes little of the residual. To take it would
undo the plain steps, and to flee from it would feed the waves, so it is only skipped.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive.direction import Direction
from jaxcaa._methods.adaptive.mixture import Mixture
from jaxcaa._methods.adaptive.window import LastStep
from jaxcaa._methods.guidance import Region

# To escape, we go this share of the way to the mix, backwards.
_ESCAPE_SHARE = 0.5
# After so many escapes, a mix shows a repelling point only if it would leave less than this share
# of the squared residual.
_TRUSTED_ESCAPES = 6
_CONVINCING = 0.03
# A hidden mode makes up at least the first share of the mix's way in the growing entries, and the
# second of its whole way. Less may be rounding.
_UNANIMOUS = 0.99
_LEAST_HIDDEN = 1e-4
# So many escapes leave any repelling point. A residual that still rises does so in passing waves,
# as on a map that is far from normal, and each extrapolation during one would feed the next.
_MOST_ESCAPES = 100
# Beside a repelling point the older steps mislead, and after a skip only so many are kept.
_KEPT_AFTER_SKIP = 2
# Beside a limit it may be an entry that is slow to leave, which two steps would never show.
_KEPT_WITH_LIMITS = 4
# A plain step that leaves less than this share of the residual shows that none is near.
_FAST = 0.5
# If the user wants repelling points, a mix may lead to one if it leaves less than this share.
_WORTH_TAKING = 0.5
# Escapes also amplify the rounding errors of a conserved sum, for as long as the window holds
# points that differ in it. So the window is emptied after every so many, and sooner if the residual
# is so small that the weights fit those errors. Only limits keep a solve going that far.
_ESCAPES_TO_A_WINDOW = 8
_ESCAPES_NEAR_ROUNDING = 2
# A relative residual is that small below this power of eps.
_NEAR_ROUNDING_POWER = 2 / 3


class Choice(NamedTuple):
    """What to do with a mix, once its direction is known."""

    forwards: Array  # whether to take it if it points forwards
    backwards: Array  # the share of the way to it to take if it points backwards
    backwards_norm: Array  # of the weights in that case
    forget_before_if_skipped: Any  # the window then forgets the evaluations before this count


def is_repelling(mix: Mixture) -> Array:
    """Whether the weights cancel a mode that plain steps amplify."""
    return ~(mix.free_base_weight > 0)


def is_hidden(mix: Mixture, direction: Direction) -> Array:
    """Whether a mix leads to a repelling point, though it may point forwards."""
    least = xp.maximum(_UNANIMOUS * direction.growing_size, _LEAST_HIDDEN * abs(direction.along))
    return (mix.free_reduction < _CONVINCING) & (-direction.growing_along > least)


def allowing(mix: Mixture, wanted: Flag, overshoots: Flag) -> Choice:
    """For a user who accepts any fixed point."""
    is_allowed = (mix.free_reduction < _WORTH_TAKING) | overshoots
    forwards = wanted & (~is_repelling(mix) | is_allowed)
    return Choice(
        forwards=forwards,
        backwards=xp.like(mix.predicted_reduction, wanted & is_allowed),
        backwards_norm=mix.weight_norm,
        forget_before_if_skipped=0,
    )


def avoiding(
    mix: Mixture,
    wanted: Flag,
    overshoots: Flag,
    step: LastStep,
    count: Array,
    C: Array,
    escapes: Count,
    region: Region | None,
) -> Choice:
    is_leaving = np.False_ if region is None else region.leaving_rate > 0
    has_limits = np.False_ if region is None else region.has_limits
    repels = (mix.free_reduction < _CONVINCING) | (escapes < _TRUSTED_ESCAPES)
    repels |= is_leaving
    repels &= ~(step.was_plain & (step.growth < _FAST))
    climbs = (step.growth > 1) & ~overshoots
    wanted = wanted & (~climbs | (escapes < _MOST_ESCAPES) | is_leaving)
    norm = abs(1 - _ESCAPE_SHARE * (mix.base_weight - 1))
    norm += _ESCAPE_SHARE * (mix.weight_norm - abs(mix.base_weight))
    kept = xp.where(has_limits, np.int32(_KEPT_WITH_LIMITS), np.int32(_KEPT_AFTER_SKIP))
    return Choice(
        forwards=wanted & (~is_repelling(mix) | overshoots),
        backwards=xp.where(wanted & climbs & repels & (norm <= C), -_ESCAPE_SHARE, xp.like(C, 0)),
        backwards_norm=norm,
        forget_before_if_skipped=xp.where(repels, count + 1 - kept, 0),
    )


def counted(
    escapes: Count, escaped: Flag, region: Region | None, eps: float
) -> tuple[Array, Array]:
    """The new number of escapes, and whether to empty the window."""
    escapes = xp.where(escaped, escapes + 1, escapes)
    is_due = escapes % _ESCAPES_TO_A_WINDOW == 0
    if region is not None:
        is_near_rounding = region.has_limits & (
            region.relative_residual < eps**_NEAR_ROUNDING_POWER
        )
        is_due |= is_near_rounding & (escapes % _ESCAPES_NEAR_ROUNDING == 0)
    return escapes, escaped & is_due
