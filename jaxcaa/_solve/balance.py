"""Weigh the leaves of `x` in the residual's norm, so that large ones do not hide small ones.

All weights start at 1, which is the norm that the map's author chose, and in which it may well be a
contraction. Once the heaviest leaf is fairly accurate and another is not, each leaf is weighed by
one over its size instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._solve.accuracy import Accuracy

_FAIRLY_ACCURATE = 1e-4
_IMBALANCE = 16
# Leaves this far apart are in other units. They get weights once progress has long been slow.
_OTHER_UNITS = 1000
_SLOW_EVALS = 20
# Each change costs the method its history.
_MOST_CHANGES = 8


class Balance(NamedTuple):
    weights: Array
    changes: Array
    waited: Array  # evaluations since the residual last fell fourfold


def start(like: Array) -> Balance:
    """`like` has an entry for each leaf."""
    return Balance(jnp.ones_like(like), jnp.int32(0), jnp.int32(0))


def revise(balance: Balance, point: Accuracy, may: Array, idle: Array) -> tuple[Balance, Array]:
    """The new balance, and whether it has changed.

    A leaf that looks like noise around zero would drown all others, so it only gets its weight as a
    last resort, when the solve is `idle`. It may yet turn out to be a small leaf that oscillates.
    """
    counts = (idle | ~point.is_noise) & (point.units > _trees.limits(point.units.dtype)[1])
    shares = balance.weights * point.units
    heaviest = jnp.max(jnp.where(shares == jnp.max(shares), point.by_leaf, 0))
    hidden = counts & (_IMBALANCE * shares < jnp.max(shares))
    hidden &= point.by_leaf > jnp.where(idle, 0, _IMBALANCE * heaviest)
    changes = jnp.any(hidden) & (idle | (heaviest <= _FAIRLY_ACCURATE))
    balance = balance._replace(waited=jnp.where(point.is_anchor, 0, balance.waited + 1))
    changes |= (balance.waited > _SLOW_EVALS) & jnp.any(
        counts & (_OTHER_UNITS * shares < jnp.max(shares))
    )
    changes &= may & (balance.changes < _MOST_CHANGES + idle.astype(jnp.int32))

    units = jnp.where(counts, point.units, jnp.max(point.units))
    weights = jnp.maximum(jnp.min(units) / units, _trees.limits(units.dtype)[1] ** 0.5)
    count = jnp.where(idle & jnp.any(point.is_noise), _MOST_CHANGES + 1, balance.changes + 1)
    return _trees.select(changes, Balance(weights, count, jnp.int32(0)), balance), changes
