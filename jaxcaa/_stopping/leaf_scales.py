"""Scale the leaves of `x` in the residual's norm, so that large ones do not hide small ones.

All factors start at 1, which is the norm that the map's author chose, and in which it may well be a
contraction. Once the heaviest leaf is fairly accurate and another is not, each leaf is divided by
its size instead.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.xp import Flag
from jaxcaa._stopping.error import Accuracy

_FAIRLY_ACCURATE = 1e-4
_IMBALANCE = 16
# Each change costs the method its window.
_MOST_CHANGES = 8


class LeafScales(NamedTuple):
    factors: Array
    changes: Any


def start(zeros: Array) -> LeafScales:
    """`zeros` has an entry for each leaf."""
    return LeafScales(zeros + 1, np.int32(0))


def revise(scales: LeafScales, point: Accuracy, may: Flag, idle: Array) -> tuple[LeafScales, Array]:
    """The new scales, and whether they have changed.

    A leaf that looks like noise around zero would drown all others, so it only gets its factor as a
    last resort, when the solve is `idle`. It may yet turn out to be a small leaf that oscillates.
    """
    tiny = trees.eps_and_tiny(point.units.dtype)[1]
    shares = scales.factors * point.units
    counts = (idle | ~point.is_noise) & (point.units > trees.positive(0 * point.units))
    heaviest = xp.where(shares == shares.max(), point.by_leaf, 0.0).max()
    hidden = counts & (_IMBALANCE * shares < shares.max())
    hidden &= point.by_leaf > xp.where(idle, 0.0, _IMBALANCE * heaviest)
    changes = hidden.any() & (idle | (heaviest <= _FAIRLY_ACCURATE))
    changes &= may & (scales.changes < _MOST_CHANGES + xp.like(scales.changes, idle))

    units = xp.where(counts, point.units, point.units.max())
    factors = xp.maximum(units.min() / units, tiny**0.5)
    number = xp.where(idle & point.is_noise.any(), _MOST_CHANGES + 1, scales.changes + 1)
    return xp.select(changes, LeafScales(factors, number), scales), changes
