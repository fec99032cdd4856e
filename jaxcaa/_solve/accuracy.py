"""Estimate the error of a point, from its residual and from how the residual has responded to moves.

The error of `x` is `(I - J)^-1` times its residual, with `J` the map's Jacobian. Any two points
give a lower bound on the norm of that matrix: their distance over that of their residuals. The
largest bound so far is the *gain*. One of the two points is the *anchor*, which stays behind until
the residual has fallen fourfold, so that even slow progress adds up to more than rounding error.
Each leaf is measured relative to its own largest entry, so its units do not matter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.reading import Sizes

_ANCHOR_FALL = 4.0
# A leaf counts as zero once it is this small, both by itself and beside its own largest value.
_ZERO = 1e-12
# Residuals up to this many eps of a value can be the map's rounding errors on that value.
NOISE_ULPS = 128
# A leaf that is no more than this many times its own residual may be nothing but such errors.
_NOISE_LEAF = 100


class Gauge(NamedTuple):
    gain: Array
    size: Array  # the largest entry of the last point
    peaks: Array  # each leaf's largest entry so far
    anchor_residuals: Array  # by leaf; inf until there is an anchor


class Accuracy(NamedTuple):
    """Of one point."""

    units: Array  # what each leaf is measured against
    by_leaf: Array  # the residual, in those units
    worst: Array
    worst_signal: Array  # the same, without leaves that may be rounding noise around zero
    is_anchor: Array


def start(like: Array) -> Gauge:
    """`like` has an entry for each leaf."""
    zero = jnp.zeros((), like.dtype)
    return Gauge(zero, zero, jnp.zeros_like(like), jnp.full_like(like, jnp.inf))


def observe(gauge: Gauge, sizes: Sizes, usable: Array, eps: float) -> tuple[Gauge, Accuracy]:
    """Take in a point, if it is `usable`: kept, and with a finite residual."""
    residuals, tiny = jnp.where(jnp.isfinite(sizes.residual), sizes.residual, 0), _tiny(sizes.point)
    peaks, size = jnp.maximum(gauge.peaks, sizes.point), jnp.max(sizes.point)
    zero_level = jnp.maximum(_ZERO * jnp.minimum(peaks, 1), tiny)
    units = jnp.maximum(jnp.maximum(sizes.point, residuals), zero_level)
    by_leaf, at_anchor = residuals / units, jnp.max(gauge.anchor_residuals / units)
    worst = jnp.max(by_leaf)

    moved = jnp.max(jnp.minimum(sizes.move / units, 1))
    # What was seen much further out says little about the map here.
    shrinkage = jnp.minimum(jnp.maximum(size, tiny) / jnp.maximum(gauge.size, tiny), 1)
    gain = jnp.maximum(gauge.gain * shrinkage, moved / (worst + at_anchor + 2 * eps))
    is_anchor = usable & (_ANCHOR_FALL * worst < at_anchor)
    anchor_residuals = jnp.where(is_anchor, residuals, gauge.anchor_residuals)

    is_noise = residuals <= NOISE_ULPS * eps * jnp.max(peaks)
    is_noise &= sizes.point <= _NOISE_LEAF * residuals
    accuracy = Accuracy(units, by_leaf, worst, jnp.max(jnp.where(is_noise, 0, by_leaf)), is_anchor)
    return _trees.select(usable, Gauge(gain, size, peaks, anchor_residuals), gauge), accuracy


def error(gauge: Gauge, residual: Array, eps: float) -> Array:
    """The relative error behind a relative residual, which is itself only known to rounding."""
    return jnp.maximum(gauge.gain, 1) * jnp.maximum(residual, eps / 2)


def _tiny(like: Any) -> float:
    return _trees.limits(like.dtype)[1]
