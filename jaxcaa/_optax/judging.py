"""Judge a jump by the first gradient after it.

A jump goes from the newest snapshot. A *slope* is the gradient times the whole of that move.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import trees
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._optax.ring import Period

# A mix is undone if the gradient after it is this many times the recent ones.
_MAX_GRADIENT_GROWTH = 3.0
# The slope steepens if it grows by more than this share, which rounding could account for.
_STEEPER = 1e-3
# A second try is at most half as long. On a concave loss it steepens by less than this share.
_SHORTER_STEEPENS = 0.75


class Jump(NamedTuple):
    """The last one that was proposed."""

    is_made: Flag
    is_mix: Flag
    slope: Array  # before it
    length: Array
    weight_norm: Array
    is_tight: Flag  # the bound on the weights was active
    allowed_steepening: Array

    @classmethod
    def none(cls, zero: Array) -> "Jump":
        return cls(
            is_made=np.False_,
            is_mix=np.True_,
            slope=zero,
            length=zero,
            weight_norm=zero + 1,
            is_tight=np.False_,
            allowed_steepening=zero,
        )


class Landing(NamedTuple):
    """What the gradient says at the end of a move."""

    slope: Array
    squared_grad_norm: Array
    alignment: Array  # of the gradient with the update
    loss: Array | None
    may_be_outside: Flag  # the loss's domain


def holds_up(jump: Jump, landing: Landing, before: Period, eps: float) -> Array:
    """Any NaN fails."""
    # For a jump downhill this is the trapezoid rule: the two slopes must not add up to a rise.
    holds = landing.slope - jump.slope <= 2 * abs(jump.slope)
    # Quasi-Newton steps lower the loss, and need not lower the gradient.
    limit = jnp.where(jump.is_mix, _MAX_GRADIENT_GROWTH**2 * before.squared_grad_norm, np.inf)
    holds &= (landing.squared_grad_norm <= limit) & jnp.isfinite(landing.squared_grad_norm)
    if landing.loss is not None:
        holds &= landing.loss <= objective_limit(before.highest_loss, eps)
    return holds & ~landing.may_be_outside


def has_steepened(jump: Jump, last_slope: Array) -> Array:
    """Beyond the pole of a logarithm, the gradient is finite, and steeper than before it."""
    return _steepening(jump, last_slope) > jump.allowed_steepening + _STEEPER


def next_allowed_steepening(jump: Jump, last_slope: Array, is_undone: Array) -> Array:
    """A loss may well be concave. Then a shorter jump steepens less, where one that ends nearer to
    a pole steepens more. Once a jump has shown that, the next may steepen freely."""
    seen = _steepening(jump, last_slope)
    return jnp.where(seen > 0, jnp.where(is_undone, _SHORTER_STEEPENS * seen, np.inf), 0)


def _steepening(jump: Jump, last_slope: Array) -> Array:
    """As a share of the first slope; 0 unless that led downhill, and the last is finite."""
    is_known = jump.is_made & (jump.slope < 0) & jnp.isfinite(last_slope)
    return jnp.where(is_known, jump.slope - last_slope, 0) * trees.reciprocal(abs(jump.slope))
