"""Notice entries that are leaving a limit, though they are still too near it to show.

A multiplicative update has spurious fixed points on its limits. Beside one, an entry may be 1e-20
and grow by a steady factor at each step, so that the residual is tiny and the answer far away.
"""

from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._limits.limits import Limits, negligible

# An entry is near a limit within this share of its leaf's largest entry.
_NEAR = 0.01
# Its growth counts from this rate on, or from so many eps.
_SLOWEST = 1e-6
_SLOWEST_ULPS = 200
# A rate is steady if it changes by less than this share. An entry that is fed by the errors of its
# neighbours also grows, but not steadily.
_STEADY = 0.1


def growth_rates(limits: Limits, x: PyTree, fx: PyTree, last: PyTree, is_first: Flag) -> PyTree:
    """Of the distance from a near limit, in the step from `x` to `fx`; 0 unless that grows.

    A rate is negated unless it is steady: much as it was in `last`, the result of the evaluation
    before. At the first evaluation, any growth must be taken for steady.
    """

    def rates(low: Array, high: Array, x: Array, fx: Array, last: Array, peak: Array) -> Array:
        x = trees.finite_part(x)
        fx = trees.finite_part(fx)
        gap = xp.where(fx > x, x - low, high - x)
        step = abs(fx - x)
        eps, tiny = trees.eps_and_tiny(x.dtype)
        is_near = (gap > tiny / eps) & (gap < _NEAR * peak)
        grows = is_near & (step > max(_SLOWEST, _SLOWEST_ULPS * eps) * gap)
        rate = xp.where(grows, step, 0) / xp.where(grows, xp.maximum(gap, eps * step), 1)
        return xp.where(is_first | (abs(rate - abs(last)) < _STEADY * rate), rate, -rate)

    return limits.by_part(rates, x, fx, last, leafwise.leaf_peaks(x))


def fastest(limits: Limits, rates: PyTree) -> Array:
    """The largest steady rate, or 0."""
    return trees.largest(limits.by_part(lambda _low, _high, rate: xp.maximum(rate, 0), rates))


def helped(limits: Limits, rates: PyTree, x: PyTree, image: PyTree, mix: PyTree) -> PyTree:
    """Keep a leaving entry of `mix` from falling back, and lift it to where rounding lets it be
    seen. No entry changes by more than rounding. `image` is the plain step from `x`."""

    def lift(low: Array, high: Array, rate: Array, *points: Array) -> Array:
        x, image, mix, least = points
        lifted = xp.where(
            image > x,
            xp.maximum(mix, xp.maximum(image, low + least)),
            xp.minimum(mix, xp.minimum(image, high - least)),
        )
        is_slight = abs(trees.change(lifted, mix)) <= trees.widen(least)
        return xp.where((rate > 0) & is_slight, lifted, mix)

    return limits.by_part(lift, rates, x, image, mix, negligible(image))
