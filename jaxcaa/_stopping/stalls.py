"""Tell a residual that is lost in noise from one that is level while the point still advances."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.error import NOISE_ULPS

# Evaluations without a record after which a solve has stalled, beside a quarter of all so far.
_PATIENCE = 20
# The same, beside an eighth, once the goal is reached.
_SHORT_PATIENCE = 4
# Rounding can make a smooth step look rough, but not so many evaluations in a row.
_ROUGH_EVALUATIONS = 7
# Above rounding level the evidence is weaker, and we wait twice as long. A relative residual
# above this is never taken for noise.
_LARGEST_NOISE = 0.05
# Noise keeps beating its records by a little. It takes these factors to set one.
_LOWER = 0.9
_FURTHER = 1.2
# Noise moves the point by a few residuals. A drift moves it by more than this many.
_BEYOND_NOISE = 5
# A residual has fallen if it is this far below its peak.
_FALL = 8


class Records(NamedTuple):
    last: Array  # residual
    highest: Array
    lowest: Array  # since the highest
    farthest: Array  # from the present anchor
    newest: Count  # the count of evaluations at the last record
    rises: Count  # points since the last record that did not lower the residual
    moved_at: Count  # the count at which plain steps last moved the point steadily


def start(zero: Array, count: Count) -> Records:
    unknown = zero + np.inf
    return Records(
        last=unknown,
        highest=zero,
        lowest=unknown,
        farthest=zero,
        newest=count,
        rises=np.int32(0),
        moved_at=count,
    )


def observe(records: Records, count: Count, norm: Array, drift: Array, anchored: Array) -> Records:
    """`drift` is the distance from the anchor, and `anchored` says that this point replaces it."""
    is_peak = _LOWER * norm > records.highest
    is_low = is_peak | (norm < _LOWER * records.lowest)
    noise = _BEYOND_NOISE * norm
    is_far = drift > xp.maximum(_FURTHER * records.farthest, noise)
    rises = xp.where(norm >= records.last, records.rises + 1, records.rises)
    return Records(
        last=norm,
        highest=xp.where(is_peak, norm, records.highest),
        lowest=xp.where(is_low, norm, records.lowest),
        # A later residual may be small by luck, so the anchor's own noise is the record to beat.
        farthest=xp.where(anchored, noise, xp.where(is_far, drift, records.farthest)),
        newest=xp.where(is_low | is_far, count, records.newest),
        rises=xp.where(is_low | is_far, 0, rises),
        moved_at=records.moved_at,
    )


def postponed(records: Records, count: Count, is_moving: Flag) -> Records:
    """While plain steps still move the point steadily, it may be idle but has not stalled."""
    return records._replace(moved_at=xp.where(is_moving, count, records.moved_at))


def is_idle(records: Records, count: Array) -> Array:
    """Half way to a stall."""
    return (count - records.newest > _PATIENCE // 2) & (records.rises > 0)


def has_stalled(records: Records, count: Count, relative: Array, criteria: Criteria) -> Array:
    """`relative` is the residual."""
    age = count - records.newest
    budget = xp.like(count, criteria.max_evals)
    # Noise sets a record now and then, and could outlast a patience that grew for ever.
    patience = _PATIENCE + (xp.minimum(count, budget >> 2) >> 2)
    # A wave can cross `x` for long with no record of any kind.
    wave = xp.minimum(budget >> 1, criteria.size)
    longer = 2 * patience + xp.where(_FALL * records.lowest > records.highest, wave, 0)
    overdue = age > xp.where(relative <= NOISE_ULPS * criteria.coarsest.eps, patience, longer)
    # While every step lowers the residual, it is no noise, however far above its record.
    is_noise = (records.rises > age >> 4) & _is_rough(records, count)
    return overdue & is_noise & (relative <= _LARGEST_NOISE)


def has_levelled(records: Records, count: Count) -> Flag:
    """A stall on less evidence, for a solve that has already reached its goal."""
    is_level = xp.greater(count - records.newest, _SHORT_PATIENCE + (count >> 3))
    return is_level & (records.rises > 1) & _is_rough(records, count)


def _is_rough(records: Records, count: Count) -> Flag:
    return count - records.moved_at > _ROUGH_EVALUATIONS
