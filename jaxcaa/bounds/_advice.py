"""Which `C` to pick."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa.bounds._arguments import checked
from jaxcaa.bounds._chebyshev import Real
from jaxcaa.bounds._guarantees import Penalty, gradient_step, linear_rate, perturbed_map
from jaxcaa.bounds._rates import Knots, knots
from jaxcaa.bounds._roots import bisect, root


class Advice(NamedTuple):
    """The result of `advise`.

    Attributes:
        C: The bound with the best guarantee, for `Restarted(k, advice.C)`.
        rate: That guarantee, for one cycle.
        plain_rate: `rho^k`, which plain iteration guarantees.
        accelerates: Whether `rate < plain_rate`.
    """

    C: Array
    rate: Array
    plain_rate: Array
    accelerates: Array


@checked
def advise(
    k: int,
    *,
    rho: Real = None,
    alpha: Real = None,
    mu: Real = None,
    L: Real = None,
    eta: Real = None,
    grad_norm: Real = None,
    M: int | None = None,
    exact: bool = False,
) -> Advice:
    """The `C` that minimises `cycle_rate`, or `gradient_cycle_rate`.

    Give either `rho` and `alpha`, or `mu`, `L`, `eta` and `grad_norm`. With `exact=True` the
    guarantee is tighter, and `C` comes from a search that has no derivative.

    Examples:
        >>> import jaxcaa
        >>> advice = jaxcaa.bounds.advise(5, rho=0.9, alpha=1e-4)
        >>> print(f"C = {advice.C:.1f}: {advice.rate:.3f} against {advice.plain_rate:.3f}")
        C = 38.2: 0.193 against 0.590
        >>> method = jaxcaa.Restarted(5, advice.C)
    """
    rho, known, penalty = _model(k, M, rho, alpha, mu, L, eta, grad_norm)
    excess, margin = _best_excess(known, penalty)
    if exact:
        excess = _best_exact_excess(*jax.lax.stop_gradient((rho, penalty, known.largest_excess)), k)
    rate = linear_rate(1 + excess, rho, k, M, exact) + penalty(1 + excess)
    return Advice(
        C=1 + excess,
        rate=rate,
        plain_rate=rho**k,
        accelerates=rate < rho**k if exact else margin > 0,
    )


@checked
def acceleration_interval(
    k: int,
    *,
    rho: Real = None,
    alpha: Real = None,
    mu: Real = None,
    L: Real = None,
    eta: Real = None,
    grad_norm: Real = None,
    M: int | None = None,
) -> tuple[Array, Array]:
    """The ends of the open interval of `C` whose guarantee beats `rho^k`; NaN if it is empty.

    The arguments are those of `advise`.
    """
    rho, known, penalty = _model(k, M, rho, alpha, mu, L, eta, grad_norm)
    best, margin = _best_excess(known, penalty)

    def loss(log_excess: Array) -> Array:
        excess = jnp.exp(log_excess)
        return penalty(1 + excess) - known.envelope(excess)[1]

    limits = jnp.finfo(rho.dtype)
    inside = jnp.log(jnp.where(margin > 0, best, 1))
    low, high = (
        1 + jnp.exp(root(loss, inside, jnp.full_like(inside, jnp.log(end))))
        for end in (limits.tiny, limits.max / 4)
    )
    high = jnp.where(penalty.linear + penalty.quadratic > 0, high, jnp.inf)
    return jnp.where(margin > 0, low, jnp.nan), jnp.where(margin > 0, high, jnp.nan)


def _model(
    k: int, M: int | None, rho: Real, alpha: Real, mu: Real, L: Real, eta: Real, grad_norm: Real
) -> tuple[Array, Knots, Penalty]:
    given = [value is not None for value in (rho, alpha, mu, L, eta, grad_norm)]
    if given == [True] * 2 + [False] * 4:
        return rho, knots(rho, k, M), perturbed_map(alpha, k)
    if given == [False] * 2 + [True] * 4:
        return 1 - mu / L, knots(1 - mu / L, k, M, mu / L), gradient_step(L, eta, grad_norm, k)
    raise TypeError("Give either rho and alpha, or mu, L, eta and grad_norm.")


def _best_excess(known: Knots, penalty: Penalty) -> tuple[Array, Array]:
    """The best `C - 1` and its margin over `rho^k`, from the minimum along every chord."""
    left, right = known.chords()
    width = right.excess - left.excess
    net_slope = (right.gain - left.gain) / jnp.where(width > 0, width, 1) - penalty.linear
    curved = penalty.quadratic > 0
    stationary = net_slope / jnp.where(curved, 2 * penalty.quadratic, 1) - 1
    stationary = jnp.where(curved, stationary, jnp.where(net_slope > 0, right.excess, 0))
    candidates = jnp.clip(stationary, left.excess, right.excess)
    share = (candidates - left.excess) / jnp.where(width > 0, width, 1)
    margins = (1 - share) * left.gain + share * right.gain - penalty(1 + candidates)
    best = jnp.argmax(margins, 0, keepdims=True)
    return jnp.take_along_axis(candidates, best, 0)[0], jnp.max(margins, 0)


def _best_exact_excess(rho: Array, penalty: Penalty, largest: Array, k: int) -> Array:
    """The guarantee is convex in `C`, so its minimum is where its slope changes sign."""

    def slope(log_C: Array) -> Array:
        def guarantee(C: Array) -> Array:
            return linear_rate(C, rho, k, None, exact=True) + penalty(C)

        return jax.jvp(guarantee, (jnp.exp(log_C),), (jnp.ones_like(log_C),))[1]

    return jnp.expm1(bisect(slope, jnp.zeros_like(largest), jnp.log1p(largest)))
