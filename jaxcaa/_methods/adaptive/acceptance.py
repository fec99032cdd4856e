"""Whether to keep a mix, and how far to trust the next one.

A mix that removes slow error often stirs up fast error, which the next step removes. So its
residual may exceed the last, but must lie inside the *envelope*

    |r| <= |r_0| min(rho^k, 10 / k),

where `k` counts the plain steps so far, and `rho` is the slowest rate among them. docs/algorithm.md
proves the worst case from this. An objective, if the user gave one, must not exceed its recent
average. The bound `C` on the weights adapts as a trust radius does.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.xp import Flag

# Where plain steps barely lower the residual, the envelope still falls as this over their count.
_PATIENCE = 10.0
# An escape from a repelling point is meant to raise the residual.
_ESCAPE_GROWTH = 4.0
# The objective's rounding error, in eps, and the weight of its last value in the average.
_OBJECTIVE_ULPS = 8
_NEWEST_SHARE = 0.2
# C starts here and never shrinks below. It grows and shrinks by the factor.
SMALLEST_C = 10.0
_C_FACTOR = 8.0
# Strides only double, so that one passes the answer by no more than the way that they have come.
_STRIDE_FACTOR = 2.0
# Two residuals are the same if their norms differ by less than this share.
_LEVEL = 1e-3
# The share of the predicted drop in the residual that earns a larger C.
_GOOD_SHARE = 0.6


class Envelope(NamedTuple):
    first_norm: Array  # of the residual at the start, or at the last restart
    slowest_rate: Array
    plain_steps: Array

    @classmethod
    def starting_at(cls, norm: Array) -> "Envelope":
        zero = xp.like(norm, 0)
        return cls(first_norm=norm, slowest_rate=zero, plain_steps=zero)

    def excludes(self, norm: Array, base_norm: Array, is_escape: Flag, eps: float) -> Array:
        steps = xp.maximum(self.plain_steps, 1.0)
        decay = xp.power(xp.maximum(self.slowest_rate, eps**2), steps)
        limit = xp.maximum(self.first_norm * xp.minimum(decay, _PATIENCE / steps), base_norm)
        return norm > xp.where(is_escape, _ESCAPE_GROWTH * base_norm, limit)

    def after(self, norm: Array, base_norm: Array, is_plain: Flag) -> "Envelope":
        """`norm` is finite, and `is_plain` says that a plain step was kept."""
        is_first = base_norm == np.inf
        rate = xp.where(is_plain, xp.minimum(norm * trees.reciprocal(base_norm), 1.0), 0.0)
        return Envelope(
            first_norm=xp.where(is_first, norm, self.first_norm),
            slowest_rate=xp.where(is_first, 0.0, xp.maximum(self.slowest_rate, rate)),
            plain_steps=xp.where(is_first, 0.0, self.plain_steps + xp.like(norm, is_plain)),
        )


def objective_limit(last: Array, eps: float) -> Array:
    """Near the solution, changes of the objective are all rounding error."""
    return last + _OBJECTIVE_ULPS * eps * abs(last)


class Average(NamedTuple):
    """Of the objective, as its value at the last point kept and the average's height above that."""

    value: Array
    slack: Array

    def excludes(self, value: Array | None, eps: float) -> Any:
        return np.False_ if value is None else value > objective_limit(self.value, eps) + self.slack

    def after(self, value: Array | None, kept: Flag, follows_plain_step: Array) -> "Average":
        if value is None:
            return self
        known = xp.isfinite(value) & xp.isfinite(self.value)
        drop = xp.where(known, self.value, 0.0) - xp.where(known, value, 0.0)
        # A plain step cannot raise the objective, so if it seems to, that measures the noise.
        noise = xp.where(follows_plain_step, -2 * drop, 0.0)
        slack = xp.maximum((1 - _NEWEST_SHARE) * xp.maximum(self.slack + drop, 0.0), noise)
        return xp.select(kept, Average(xp.where(xp.isfinite(value), value, np.inf), slack), self)


def next_bound(
    C: Array,
    kept: Flag,
    achieved: Array,
    predicted_reduction: Array,
    weight_norm: Array,
    tight: Flag,
) -> Array:
    """`C` after a point whose residual was the share `achieved` of the last."""
    is_good = 1 - achieved > _GOOD_SHARE * (1 - xp.sqrt(abs(predicted_reduction)))
    grown = xp.where(is_good, C * _C_FACTOR, C)
    # A stride promises only that the residual stays as it is.
    is_good_stride = (predicted_reduction == 1) & (achieved < 1.01)
    grown = xp.where(is_good_stride, C * _STRIDE_FACTOR, grown)
    # Strides have passed the answer if a mix between their ends finds the same residual again.
    has_bisected = (predicted_reduction < 0.5) & (abs(achieved - 1) < _LEVEL)
    if_kept = xp.where(
        has_bisected, xp.maximum(C / _C_FACTOR, SMALLEST_C), xp.where(tight, grown, C)
    )
    shrunk = xp.maximum(xp.minimum(C, weight_norm) / _C_FACTOR, SMALLEST_C)
    return xp.where(kept, if_kept, shrunk)
