"""The polynomials `p_eps` of least maximum on `[-eps, rho]` with `p(1) = 1`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._checks import require_size
from jaxcaa.bounds._arguments import checked

Real = Any  # a number or an array; `checked` makes it a float array
# The largest `k` and `M` where a polynomial is written out, as the work grows with `M k^2`.
MOST_TERMS = 1000


@checked
def chebyshev_rate(rho: Real, k: int, eps: Real = 0.0) -> Array:
    """`rho_eps`, the maximum of `|p_eps|` on `[-eps, rho]`. At `eps = 0` it is `rho_*`.

    Examples:
        >>> from jaxcaa import bounds
        >>> print(f"{bounds.chebyshev_rate(0.9, 3):.5f}")
        0.27499
    """
    return jnp.exp(log_rate(rho, k, eps))


@checked
def chebyshev_norm(rho: Real, k: int, eps: Real = 0.0) -> Array:
    """`|p_eps|_1`, for any `eps`. At `eps = 0` it is `C_*`, beyond which `C` gains nothing.

    It grows like `5.8 ** k`, which leaves float32's range above `k = 50`.
    """
    return 1 + excess(rho, k, eps)


@checked
def chebyshev_coefficients(rho: Real, k: int, eps: Real = 0.0) -> Array:
    """The `k + 1` coefficients of `p_eps` on a last axis, the constant first."""
    return jnp.moveaxis(coefficients(rho, k, eps), 0, -1)


@checked
def chebyshev_value(x: Real, rho: Real, k: int, eps: Real = 0.0) -> Array:
    """`p_eps(x)`, free of the cancellation that its coefficients would bring."""
    return _recur(jnp.ones_like(x), lambda p: x * p, rho, k, eps)


class Landmarks(NamedTuple):
    """The paper's named constants. Each `rho_i` is a rate that `C_i` guarantees.

    Attributes:
        C_0: `(2 + rho^k) / (2 - rho^k)`: up to here the exact rate is linear in `C`.
        rho_0: `rho^k / (2 - rho^k)`.
        C_1: `|p_eps|_1` at `eps = rho`.
        rho_1: `rho_eps` at `eps = rho`.
        eps_tilde: Up to here `p_eps` has alternating coefficients, and is optimal for its norm.
        C_tilde: `|p_eps|_1` at `eps_tilde`.
        C_star: `C_*`.
        rho_star: `rho_*`.
    """

    C_0: Array
    rho_0: Array
    C_1: Array
    rho_1: Array
    eps_tilde: Array
    C_tilde: Array
    C_star: Array
    rho_star: Array


@checked
def landmarks(rho: Real, k: int) -> Landmarks:
    """The paper's named constants for `rho` and `k`."""
    plain = rho**k
    eps_tilde = rho * math.tan(math.pi / (4 * k)) ** 2
    eps = jnp.stack([rho, eps_tilde, jnp.zeros_like(rho)])
    C_1, C_tilde, C_star = 1 + excess(rho, k, eps)
    rho_1, _, rho_star = jnp.exp(log_rate(rho, k, eps))
    C_0 = (2 + plain) / (2 - plain)
    rho_0 = plain / (2 - plain)
    return Landmarks(C_0, rho_0, C_1, rho_1, eps_tilde, C_tilde, C_star, rho_star)


def log_rate(rho: Array, k: int, eps: Real, gap: Real = None) -> Array:
    """`-log T_k(y)` at `y = (2 + eps - rho) / (rho + eps)`, accurate as `rho` nears 0 or 1.

    `gap` is `1 - rho`, if that is known more finely than `rho` can hold it.
    """
    angle = k * _angle(rho, eps, gap)
    near_one = jnp.log1p(2 * jnp.sinh(jnp.minimum(angle, 2) / 2) ** 2)
    return -jnp.where(angle < 1, near_one, angle + jnp.log1p(jnp.exp(-2 * angle)) - math.log(2))


def excess(rho: Array, k: int, eps: Real) -> Array:
    """`|p_eps|_1 - 1`, from the negative coefficients, so that it keeps its digits when small."""
    terms = coefficients(rho, k, eps)
    return -2 * jnp.sum(jnp.where(terms < 0, terms, 0), 0)


def coefficients(rho: Array, k: int, eps: Real) -> Array:
    require_size("k", k, 1, MOST_TERMS)
    one = jnp.zeros((k + 1, *jnp.shape(rho + eps)), rho.dtype).at[0].set(1)
    return _recur(one, lambda p: jnp.roll(p, 1, 0), rho, k, eps)


def _recur(one: Array, times_x: Callable[[Array], Array], rho: Array, k: int, eps: Real) -> Array:
    """Chebyshev's recurrence, with every degree scaled to `p(1) = 1` so that nothing overflows."""
    centre = (rho - eps) / 2
    decay = -2 * _angle(rho, eps)

    def advance(p: Array) -> Array:
        return (times_x(p) - centre * p) / (1 - centre)

    def raise_degree(pair: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        # T_{j-1} / T_{j+1} at x = 1. By its own recurrence it would gather rounding errors.
        ratio = (jnp.exp(decay) + jnp.exp(j * decay)) / (1 + jnp.exp((j + 1) * decay))
        return (pair[1], (1 + ratio) * advance(pair[1]) - ratio * pair[0]), None

    return jax.lax.scan(raise_degree, (one, advance(one)), jnp.arange(1, k, dtype=rho.dtype))[0][1]


def _angle(rho: Array, eps: Real, gap: Real = None) -> Array:
    """The hyperbolic angle whose cosine is the argument of `T_k` at `x = 1`."""
    return 2 * jnp.arcsinh(jnp.sqrt(1 - rho if gap is None else gap) / jnp.sqrt(rho + eps))
