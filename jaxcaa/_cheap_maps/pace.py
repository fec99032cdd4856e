"""How the first phase extrapolates, and when it gives up.

It begins with plain steps, and after each check *jumps* along the secant from the best point to the
newest. That removes a slow mode that stands alone, as in value iteration. If there are many slow
modes and they are real, it changes to momentum. If that fails, it returns to jumps for good.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._cheap_maps import heavy_ball

# Momentum is tried if a jump would leave more than this share of the residual, and if that has
# kept its direction up to this cosine. Complex eigenvalues turn it, and momentum amplifies them.
_JUMP_LEAVES = 0.3
_SAME_DIRECTION = 0.8
# A jump is at most so many times as long as its secant.
_LONGEST_JUMP = 50
# An extrapolation has failed if it leads to so many times the least residual.
_FAILURE = 4
# The residual must fall by this factor within so many evaluations, without and with momentum.
# Beyond that, the method is faster although its steps cost more.
_FALL = 4
_PATIENCE = 40
_PATIENCE_WITH_MOMENTUM = 160


class Secant(NamedTuple):
    """Norms of the residuals at its two ends, and of their difference."""

    old: Array
    new: Array
    change: Array

    def fit(self) -> tuple[Array, Array, Array]:
        """The jump that leaves the least residual; that residual's share of `new`; and the cosine
        between the two residuals."""
        unit = trees.reciprocal(xp.maximum(self.old, self.new))
        old, new, change = ((unit * norm) ** 2 for norm in self)
        along = (old - new - change) / 2
        jump = along * trees.reciprocal(change)
        left = xp.sqrt(abs(1 - jump * along * trees.reciprocal(new)))
        return jump, left, (new + along) * trees.reciprocal(xp.sqrt(old * new))


class Decision(NamedTuple):
    jump: Array  # in lengths of the secant; 0 while there is momentum
    goes_back: Flag  # to the best point
    gives_up: Flag


class Pace(NamedTuple):
    s: Array  # the root of the momentum
    may_use_momentum: Flag
    has_extrapolated: Flag  # since the last check
    last_norm: Array  # of the residual
    milestone: Array  # the least residual, when that had last fallen by `_FALL`
    milestone_at: Count  # the count of evaluations then

    @classmethod
    def start(cls, zero: Array) -> "Pace":
        return cls(
            s=zero,
            may_use_momentum=np.True_,
            has_extrapolated=np.False_,
            last_norm=zero + np.inf,
            milestone=zero + np.inf,
            milestone_at=np.int32(0),
        )

    def after(
        self, count: Array, secant: Secant, length: Array, num_evals: Array
    ) -> tuple["Pace", Decision]:
        """At the check number `count`, which is `length` evaluations after the last."""
        norm = secant.new
        is_finite = xp.isfinite(secant.new)
        goes_back = self.has_extrapolated & ~(norm <= _FAILURE * secant.old)
        may_use_momentum = self.may_use_momentum & ~(goes_back & (self.s > 0))
        is_usable = (count > 0) & is_finite & ~goes_back
        jump, left, cosine = Secant._make(xp.where(is_usable, a, 1.0) for a in secant).fit()

        # The first secant still holds the fast modes of the start.
        suits = (count > 1) & (left > _JUMP_LEAVES) & (cosine > _SAME_DIRECTION)
        fall = trees.positive(xp.where(is_usable, norm, 0.0) * trees.reciprocal(self.last_norm))
        rate = trees.positive(xp.power(fall, 1 / xp.like(norm, length)))
        s = heavy_ball.adapted(self.s, rate)
        s = xp.where(is_usable & may_use_momentum & ((self.s > 0) | suits), s, 0.0)
        # A jump to behind the old end would lead to a repelling point.
        jump = xp.where(is_usable & (s == 0) & (jump > -1), xp.minimum(jump, _LONGEST_JUMP), 0.0)

        least = xp.where(norm < secant.old, norm, secant.old)
        is_milestone = _FALL * least < self.milestone
        milestone_at = xp.where(
            is_milestone | goes_back & (self.s > 0), num_evals, self.milestone_at
        )
        patience = xp.where(s > 0, np.int32(_PATIENCE_WITH_MOMENTUM), np.int32(_PATIENCE))
        is_slow = num_evals - milestone_at > patience
        is_slow |= s > _FALL ** (-1 / _PATIENCE_WITH_MOMENTUM)
        # Steps that cycle or drift repeat their residual, and no secant leads anywhere.
        is_slow |= is_usable & (norm == self.last_norm)
        pace = Pace(
            s=s,
            may_use_momentum=may_use_momentum,
            has_extrapolated=(s > 0) | (jump != 0),
            last_norm=xp.where(goes_back, least, norm),
            milestone=xp.where(is_milestone, least, self.milestone),
            milestone_at=milestone_at,
        )
        return pace, Decision(jump, goes_back, is_slow | ~is_finite & ~goes_back | (norm == 0))
