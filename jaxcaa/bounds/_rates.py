"""Closed forms and upper bounds for the constrained Chebyshev problem."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._checks import require, require_size
from jaxcaa.bounds._arguments import checked, nan_unless
from jaxcaa.bounds._chebyshev import MOST_TERMS, Real, excess, landmarks, log_rate
from jaxcaa.bounds._roots import root


class Knots(NamedTuple):
    """Rates that are known to be attained, along the first axis: at 1, `C_0`, `C_1` ... `C_*`."""

    excess: Array  # C - 1, which C itself would round away when rho^k is small
    rate: Array
    gain: Array  # rho^k - rate, free of cancellation

    @property
    def largest_excess(self) -> Array:
        return jnp.max(self.excess, 0)

    def chords(self) -> tuple["Knots", "Knots"]:
        """The two ends of the chord between every pair of knots."""
        first, second = np.triu_indices(len(self.rate), 1)
        swap = self.excess[first] > self.excess[second]
        return (
            Knots(*(jnp.where(swap, values[second], values[first]) for values in self)),
            Knots(*(jnp.where(swap, values[first], values[second]) for values in self)),
        )

    def envelope(self, excess: Array) -> tuple[Array, Array]:
        """The rate and the gain on the lowest chord, which convexity makes a bound."""
        left, right = self.chords()
        excess = jnp.where(excess < self.largest_excess, excess, self.largest_excess)
        spans = (left.excess <= excess) & (excess <= right.excess) & (left.excess < right.excess)
        width = jnp.where(spans, right.excess - left.excess, 1)
        to_left = jnp.where(spans, right.excess - excess, 0) / width
        to_right = jnp.where(spans, excess - left.excess, 0) / width
        rate = jnp.where(spans, to_left * left.rate + to_right * right.rate, jnp.inf)
        gain = jnp.where(spans, to_left * left.gain + to_right * right.gain, -jnp.inf)
        return jnp.min(rate, 0), jnp.max(gain, 0)


def knots(rho: Array, k: int, M: int | None, gap: Real = None) -> Knots:
    """`gap` is `1 - rho`, if that is known more finely than `rho` can hold it."""
    require_size("k", k, 1, MOST_TERMS)
    require_size("M", M or 0, 0, MOST_TERMS)
    halvings = np.append(0.5 ** np.arange(k if M is None else M), 0).astype(rho.dtype)
    eps = jnp.expand_dims(halvings, range(1, rho.ndim + 1)) * rho
    plain = rho**k
    logs = log_rate(rho, k, eps, gap)
    log_plain = k * (jnp.log(rho) if gap is None else jnp.log1p(-gap))
    zero = jnp.zeros_like(rho)
    first = Knots(
        excess=jnp.stack([zero, 2 * plain / (2 - plain)]),
        rate=jnp.stack([plain, plain / (2 - plain)]),
        gain=jnp.stack([zero, -plain * jnp.expm1(log_plain) / (2 - plain)]),
    )
    rest = Knots(
        excess=excess(rho, k, eps), rate=jnp.exp(logs), gain=-plain * jnp.expm1(logs - log_plain)
    )
    # A norm beyond the dtype's range is of no use, so the knot at C = 1 takes its place.
    is_in_range = rest.excess < jnp.inf
    rest = Knots(*(jnp.where(is_in_range, a, b[0]) for a, b in zip(rest, first, strict=True)))
    return Knots(*(jnp.concatenate(parts) for parts in zip(first, rest, strict=True)))


@checked
def rate_bound(C: Real, rho: Real, k: int, M: int | None = None) -> Array:
    """The piecewise-linear upper bound on `exact_rate`, for `k` and `M` up to 1,000.

    Its knots are 1, `C_0`, `C_*`, and `|p_eps|_1` at the `M` values `eps = rho / 2^i`; `M` defaults
    to `k`. It is their lower convex envelope, which is never above the paper's formula.

    Examples:
        >>> from jaxcaa import bounds
        >>> print(f"{bounds.rate_bound(20.0, 0.9, 5):.4f}")
        0.1738
    """
    return knots(rho, k, M).envelope(C - 1)[0]


@checked
def coarse_bound(C: Real, rho: Real, k: int) -> Array:
    """The chord from `rho^k` at `C = 1` to `rho_*` at `C_*`, and `rho_*` beyond."""
    ends = Knots(*(values[np.array([0, -1])] for values in knots(rho, k, 0)))
    # Where C_* overflows, the chord is level.
    return jnp.minimum(ends.envelope(C - 1)[0], rho**k)


def rate_near_one(C: Real, rho: Real, k: int) -> Array:
    """The exact rate for `C` up to `C_0`: `(C + 1) / 2 * rho^k - (C - 1) / 2`."""
    return _require_range(_rate_near_one(C, rho, k), "at most C_0")


def rate_near_star(C: Real, rho: Real, k: int) -> Array:
    """The exact rate for `C` from `C_tilde` on: `rho_eps`, for the `eps` with `|p_eps|_1 = C`."""
    return _require_range(_rate_near_star(C, rho, k), "at least C_tilde")


@checked
def _rate_near_one(C: Real, rho: Real, k: int) -> Array:
    inside = landmarks(rho, k).C_0 * (1 + _slack(C, k)) >= C
    return nan_unless(inside, rho**k - (C - 1) / 2 * (1 - rho**k))


@checked
def _rate_near_star(C: Real, rho: Real, k: int) -> Array:
    marks = landmarks(rho, k)
    wanted = jnp.minimum(C, marks.C_star) - 1
    eps = root(lambda eps: excess(rho, k, eps) - wanted, marks.eps_tilde, jnp.zeros_like(rho))
    rate = jnp.where(marks.C_star > C, jnp.exp(log_rate(rho, k, eps)), marks.rho_star)
    return nan_unless(marks.C_tilde * (1 - _slack(C, k)) <= C, rate)


def _slack(C: Array, k: int) -> float:
    """So that an end of the range, computed some other way, is still inside it."""
    return 8 * k * float(jnp.finfo(C.dtype).eps)


def _require_range(rate: Array, wanted: str) -> Array:
    try:
        require("C", rate, np.isfinite, wanted)
    except ValueError:
        raise ValueError(f"C must be {wanted} for this closed form; see landmarks.") from None
    return rate
