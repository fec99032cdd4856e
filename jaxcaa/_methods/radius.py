"""`C` as a trust radius."""

import jax.numpy as jnp
from jax import Array

INITIAL = 10.0
_SMALLEST = 3.0
_FACTOR = 4.0
# The share of the promised drop in the residual that earns a larger radius.
_GOOD_SHARE = 0.6


def adapt(
    C: Array, weight_norm: Array, tight: Array, promised: Array, achieved: Array, rejected: Array
) -> Array:
    """The radius after a trial. `promised` and `achieved` are ratios of residual norms."""
    good = 1 - achieved > _GOOD_SHARE * (1 - jnp.sqrt(jnp.abs(promised)))
    used = jnp.minimum(C, weight_norm)
    smaller = jnp.maximum(_SMALLEST, used / jnp.where(rejected, _FACTOR, _FACTOR / 2))
    larger = jnp.where(tight & good, C * _FACTOR, C)
    return jnp.where(rejected | (achieved > 1), smaller, larger)
