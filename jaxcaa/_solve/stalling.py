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
# The distance from the anchor sets a record if it grows by this factor.
_FURTHER = 1.05
# A residual has fallen if it is this far below its peak.
_FALL = 8


class Records(NamedTuple):
    highest: Array  # residual
    lowest: Array  # since then
    farthest: Array  # from the present anchor
    age: Array  # evaluations since the last record


def start(dtype: DTypeLike) -> Records:
    zero = jnp.zeros((), dtype)
    return Records(zero, jnp.full((), jnp.inf, dtype), zero, jnp.int32(0))


def observe(records: Records, norm: Array, drift: Array, usable: Array, anchored: Array) -> Records:
    """`drift` is the distance from the anchor, and `anchored` says that this point replaces it."""
    is_peak = usable & (norm > records.highest)
    is_low = is_peak | (usable & (norm < records.lowest))
    is_far = usable & (drift > _FURTHER * records.farthest)
    return Records(
        highest=jnp.where(is_peak, norm, records.highest),
        lowest=jnp.where(is_low, norm, records.lowest),
        farthest=jnp.where(anchored, 0, jnp.where(is_far, drift, records.farthest)),
        age=jnp.where(is_low | is_far, 0, records.age + 1),
    )


def has_stalled(
    records: Records, relative: Array, num_evals: Array, longest_wave: Array, eps: float
) -> Array:
    """`relative` is the best residual. A wave can cross `x` for long with no record of any kind."""
    near_rounding, patience = relative <= NOISE_ULPS * eps, _PATIENCE + num_evals // 4
    never_fell = _FALL * records.lowest > records.highest
    longer = 2 * _PATIENCE + num_evals // 2 + jnp.where(never_fell, longest_wave, 0)
    overdue = records.age > jnp.where(near_rounding, patience, longer)
    return overdue & (relative <= _LOUDEST_NOISE)
