"""`C` as a trust radius."""

import jax.numpy as jnp
from jax import Array

INITIAL = 10.0
_SMALLEST = 3.0
_FACTOR = 4.0
# The share of the promised drop in the residual that earns a larger radius.
_GOOD_SHARE = 0.6


def after_rejection(C: Array, weight_norm: Array, factor: float = _FACTOR) -> Array:
    # NaN weights fall back on C.
    return jnp.maximum(_SMALLEST, jnp.fmin(C, weight_norm) / factor)


def adapt(
    C: Array, weight_norm: Array, tight: Array, promised: Array, achieved: Array, rejected: Array
) -> Array:
    """The radius after a trial. `achieved` is a ratio of residual norms, `promised` of squares."""
    good = 1 - achieved > _GOOD_SHARE * (1 - jnp.sqrt(jnp.abs(promised)))
    kept = jnp.where(tight & good, C * _FACTOR, C)
    kept = jnp.where(achieved > 1, after_rejection(C, weight_norm, _FACTOR / 2), kept)
    return jnp.where(rejected, after_rejection(C, weight_norm), kept)
