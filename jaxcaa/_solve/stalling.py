"""Tell a residual that is lost in noise from one that rests while the point still makes headway."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcaa._solve.accuracy import NOISE_ULPS

# Evaluations without a record after which a solve has stalled, beside a quarter of all so far.
_PATIENCE = 20
# Above rounding level the evidence is weaker, and we wait twice as long. A relative residual
# above this is never taken for noise.
_LOUDEST_NOISE = 0.05
# Noise keeps beating its records by a little. It takes these factors to set one.
_LOWER, _FURTHER = 0.9, 1.2
# Noise moves the point by a few residuals. A drift moves it by more than this many.
_BEYOND_NOISE = 5
# A residual has fallen if it is this far below its peak.
_FALL = 8


class Records(NamedTuple):
    last: Array  # residual
    highest: Array
    lowest: Array  # since the highest
    farthest: Array  # from the present anchor
    age: Array  # evaluations since the last record
    new_low: Array  # the lowest is newer than the anchor
    stumbles: Array  # those among them that were kept, and did not lower the residual


def start(dtype: DTypeLike) -> Records:
    zero, unknown = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return Records(unknown, zero, unknown, zero, jnp.int32(0), jnp.asarray(True), jnp.int32(0))


def observe(records: Records, norm: Array, drift: Array, usable: Array, anchored: Array) -> Records:
    """`drift` is the distance from the anchor, and `anchored` says that this point replaces it."""
    is_peak = usable & (_LOWER * norm > records.highest)
    is_low = is_peak | (usable & (norm < _LOWER * records.lowest))
    is_far = usable & (drift > _FURTHER * records.farthest)
    is_far &= drift > _BEYOND_NOISE * jnp.maximum(norm, records.last)
    stumbled = usable & (norm >= records.last)
    return Records(
        last=jnp.where(usable, norm, records.last),
        highest=jnp.where(is_peak, norm, records.highest),
        lowest=jnp.where(is_low, norm, records.lowest),
        farthest=jnp.where(anchored, 0, jnp.where(is_far, drift, records.farthest)),
        age=jnp.where(is_low | is_far, 0, records.age + 1),
        new_low=is_low | (records.new_low & ~anchored),
        stumbles=jnp.where(is_low | is_far, 0, records.stumbles + stumbled.astype(jnp.int32)),
    )


def is_idle(records: Records) -> Array:
    """Half way to a stall."""
    return (records.age > _PATIENCE // 2) & (records.stumbles > 0)


def wants_anchor(records: Records) -> Array:
    """A slow drift may not show beside an anchor that is far away."""
    return is_idle(records) & records.new_low


def has_stalled(
    records: Records, relative: Array, num_evals: Array, longest_wave: Array, eps: float
) -> Array:
    """`relative` is the residual. A wave can cross `x` for long with no record of any kind."""
    near_rounding, patience = relative <= NOISE_ULPS * eps, _PATIENCE + num_evals // 4
    never_fell = _FALL * records.lowest > records.highest
    longer = 2 * _PATIENCE + num_evals // 2 + jnp.where(never_fell, longest_wave, 0)
    overdue = records.age > jnp.where(near_rounding, patience, longer)
    # While every step lowers the residual, it is no noise, however far above its record.
    return overdue & (records.stumbles > records.age // 16) & (relative <= _LOUDEST_NOISE)
