"""Estimate the error of a point, from its residual and from how that has responded to moves.

The error of `x` is `(I - J)^-1` times its residual, with `J` the map's Jacobian. Any two points
give a lower bound on the norm of that matrix: their distance over that of their residuals. The
largest bound so far is the *gain*. One of the two points is the *anchor*, which stays behind until
the residual has fallen fourfold, so that even slow progress adds up to more than rounding error.
Each leaf is measured relative to its own largest entry, so its units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.reading import Sizes

# The gain is a bound from below, so the estimate takes this multiple of it.
_MARGIN = 1.5
_ANCHOR_FALL = 4.0
# If the residual grows this much, the anchor may lie at another fixed point, one that repels.
_ANCHOR_RISE = 300.0
# A leaf counts as zero once it is this small, both by itself and beside its own largest value.
_ZERO = 1e-12
# Residuals up to this many eps of a value can be the map's rounding errors on that value.
NOISE_ULPS = 128
# A leaf may be nothing but such errors if it is no more than so many times its residual, and that
# no more than so many eps of a larger value.
_NOISE_LEAF, _NOISE_LEAF_ULPS = 100, 16


class Gauge(NamedTuple):
    gain: Array
    peaks: Array  # each leaf's largest entry so far
    anchor_residuals: Array  # by leaf; inf until there is an anchor


class Accuracy(NamedTuple):
    """Of one point."""

    units: Array  # what each leaf is measured against
    by_leaf: Array  # the residual, in those units
    is_noise: Array  # by leaf: it may be rounding noise around zero
    is_rounding: Array  # every residual may be a rounding error of the largest leaf
    is_anchor: Array

    @property
    def worst(self) -> Array:
        return jnp.max(self.by_leaf)

    @property
    def worst_signal(self) -> Array:
        return jnp.max(jnp.where(self.is_noise, 0, self.by_leaf))


def start(like: Array) -> Gauge:
    """`like` has an entry for each leaf."""
    return Gauge(jnp.zeros((), like.dtype), jnp.zeros_like(like), jnp.full_like(like, jnp.inf))


def observe(
    gauge: Gauge, sizes: Sizes, usable: Array, must_anchor: Array, eps: float, rounded: bool
) -> tuple[Gauge, Accuracy]:
    """Take in a point, if it is `usable`: kept, and with a finite residual.

    `rounded` says that the residual is rounded to the ulps of `x`.
    """
    sizes = Sizes._make(jnp.where(usable, size, 0) for size in sizes)
    residuals, moves = sizes.residual, sizes.move
    peaks, tiny = jnp.maximum(gauge.peaks, sizes.point), _trees.limits(sizes.point.dtype)[1]
    zero_level = jnp.maximum(_ZERO * jnp.minimum(peaks, 1), tiny)
    units = jnp.maximum(jnp.maximum(sizes.point, residuals), zero_level)
    by_leaf = residuals / units

    # For the pair, a leaf's size is at least the distance between the two.
    per_span = _trees.reciprocal(jnp.maximum(units, moves))
    response = jnp.max((residuals + gauge.anchor_residuals) * per_span)
    response += 2 * eps if rounded else tiny
    gain = jnp.maximum(gauge.gain, jnp.max(moves * per_span) / response)
    here, there = jnp.max(by_leaf), jnp.max(gauge.anchor_residuals / units)
    is_anchor = (_ANCHOR_FALL * here < there) | (here > _ANCHOR_RISE * there)
    is_anchor = usable & (is_anchor | must_anchor)
    after = Gauge(gain, peaks, jnp.where(is_anchor, residuals, gauge.anchor_residuals))

    # A far start or a blow-up says nothing about the size of the numbers that the map rounds here.
    largest = jnp.maximum(jnp.max(sizes.point), jnp.minimum(jnp.max(peaks), 1))
    is_noise = residuals <= _NOISE_LEAF_ULPS * eps * largest
    is_noise &= sizes.point <= _NOISE_LEAF * residuals
    is_rounding = jnp.all(is_noise | (residuals <= NOISE_ULPS * eps * jnp.max(sizes.point)))
    point = Accuracy(units, by_leaf, is_noise, is_rounding, is_anchor)
    return _trees.select(usable, after, gauge), point


def error(gauge: Gauge, residual: Array, floor: float, eps: float) -> Array:
    """The relative error behind a relative residual, of which rounding may hide `floor` more."""
    return jnp.maximum(jnp.maximum(_MARGIN * gauge.gain, 1) * (residual + floor), eps)
