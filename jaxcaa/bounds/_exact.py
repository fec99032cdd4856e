"""The optimal value of the constrained Chebyshev problem, its polynomial, and a certificate."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jaxcaa._arrays import batching
from jaxcaa._checks import require_size
from jaxcaa.bounds import _exchange
from jaxcaa.bounds._arguments import checked
from jaxcaa.bounds._chebyshev import Real, log_rate

_MAX_DEGREE = 12
_CERTIFICATE_CELLS_PER_DEGREE = 512


@checked
def exact_rate(C: Real, rho: Real, k: int) -> Array:
    """The least `max |p|` on `[0, rho]` over degree `k`, with `p(1) = 1` and `|p|_1 <= C`.

    `k` may be up to 12; above 8 it computes in float64 whatever it is given. First derivatives are
    exact, from the multipliers. Second derivatives are NaN.

    Examples:
        >>> from jaxcaa import bounds
        >>> print(f"{bounds.exact_rate(20.0, 0.9, 5):.4f}")
        0.1660
    """
    return _rate_and_slopes(C, rho, k)[0]


class OptimalPolynomial(NamedTuple):
    """The result of `optimal_polynomial`.

    Attributes:
        coefficients: `k + 1` on a last axis, the constant first; feasible to rounding error.
        lower: No feasible polynomial has a smaller maximum.
        upper: This polynomial's maximum is no larger.
    """

    coefficients: Array
    lower: Array
    upper: Array


@checked
def optimal_polynomial(C: Real, rho: Real, k: int) -> OptimalPolynomial:
    """The polynomial behind `exact_rate`, and two values that enclose the rate, rounding included.

    The lower comes from duality, and the upper from the coefficients that are returned. They are
    a certificate, so their derivatives are NaN: differentiate `exact_rate`.
    """
    certified = _certify(*jax.lax.stop_gradient((C, rho)), k)
    poison = _without_derivative(C, rho)
    return OptimalPolynomial(
        coefficients=certified.coefficients + poison[..., None],
        lower=certified.lower + poison,
        upper=certified.upper + poison,
    )


def _solve(C: Array, rho: Array, k: int) -> _exchange.Optimum:
    require_size("k", k, 1, _MAX_DEGREE)
    solve = jax.vmap(
        batching.in_lanes(functools.partial(_exchange.solve, k=k), (k + 2) ** 2), out_axes=-1
    )
    optimum = solve(C.ravel(), rho.ravel())
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + C.shape), optimum)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _rate_and_slopes(C: Array, rho: Array, k: int) -> tuple[Array, Array, Array]:
    with jax.numpy_rank_promotion("allow"):
        q, t, multipliers, points, signs = _solve(C, rho, k)
        by_C = -(rho**k) / 2 * jnp.sum(jnp.where(signs == 0, multipliers, 0), 0)
        # Interior peaks are flat and x = 0 stays put, so rho acts through x = rho alone.
        at_end = jnp.sum(jnp.where(points == 1, multipliers * signs, 0), 0)
        by_rho = 2 * rho ** (k - 1) * at_end * sum(j**2 * q[j] for j in range(k + 1))
    return rho**k * t, by_C, by_rho


@_rate_and_slopes.defjvp
def _envelope_theorem(k: int, primals: Any, tangents: Any) -> Any:
    result = _, by_C, by_rho = _rate_and_slopes(*primals, k)
    unknown = jnp.nan * (tangents[0] + tangents[1])
    return result, (by_C * tangents[0] + by_rho * tangents[1], unknown, unknown)


@jax.custom_jvp
def _without_derivative(C: Array, rho: Array) -> Array:
    return jnp.zeros_like(C)


_without_derivative.defjvps(*[lambda tangent, *_: jnp.nan * tangent] * 2)


def _certify(C: Array, rho: Array, k: int) -> OptimalPolynomial:
    optimum = _solve(C, rho, k)
    c = jnp.sum(_exchange.monomial_map(rho, k) * optimum.q, 1)
    # Rounding leaves p(1) and the norm a little off. The leading coefficient takes up the slack.
    mass = -jnp.sum(jnp.minimum(c, 0), 0)
    c *= jnp.where(mass > (C - 1) / 2, (C - 1) / 2 / mass, 1)
    c = c.at[k].add(1 - jnp.sum(c, 0))
    return OptimalPolynomial(
        coefficients=jnp.moveaxis(c, 0, -1),
        lower=_lower(optimum, C, rho, k),
        upper=_upper(c, rho, k),
    )


def _lower(optimum: _exchange.Optimum, C: Array, rho: Array, k: int) -> Array:
    """`max |p|` is at least a signed average of `p`, which is linear in the coefficients."""
    weights = optimum.signs * jnp.maximum(optimum.multipliers, 0)
    weights /= jnp.sum(jnp.abs(weights), 0)
    x = rho * (1 + optimum.points) / 2
    ulps = (k + 2) * jnp.finfo(C.dtype).eps
    terms = jnp.stack([weights * x**i for i in range(k + 1)])
    moments = jnp.sum(terms, 1)
    error = ulps * jnp.sum(jnp.abs(terms), 1)
    least = jnp.min(moments - error, 0)
    most = jnp.max(moments + error, 0)
    unconstrained = log_rate(rho, k, 0.0)
    unconstrained = jnp.exp(unconstrained) * (1 - ulps * (1 - unconstrained))
    return jnp.fmax(least - (C - 1) / 2 * (most - least), unconstrained)


def _upper(c: Array, rho: Array, k: int) -> Array:
    """Taylor's theorem on a fine grid of angles, with Bernstein's bound on the remainder."""
    to_series = np.zeros((k + 1, k + 1))
    for i in range(k + 1):
        to_series[: i + 1, i] = Polynomial.basis(i).convert(domain=[0, 1], kind=Chebyshev).coef
    terms = jnp.stack([c[i] * rho**i for i in range(k + 1)], -1)
    series = jnp.sum(terms[..., None, :] * to_series.astype(c.dtype), -1)

    cells = _CERTIFICATE_CELLS_PER_DEGREE * k
    degrees = np.arange(k + 1)
    half = math.pi / cells / 2
    angles = np.outer(degrees, np.linspace(0, np.pi, cells + 1))
    tables = (
        np.cos(angles),
        -degrees[:, None] * np.sin(angles),
        -(degrees[:, None] ** 2) * np.cos(angles),
    )
    value, slope, bend = (
        jnp.matmul(series, t.astype(c.dtype), precision="highest") for t in tables
    )

    def size_at(offset: Array | float) -> Array:
        return jnp.abs(value + offset * slope + offset**2 / 2 * bend)

    vertex = jnp.clip(-slope / jnp.where(bend == 0, 1, bend), -half, half)
    peak = jnp.max(jnp.maximum(size_at(vertex), jnp.maximum(size_at(-half), size_at(half))), -1)
    # The second term also covers p(1), which is 1 only to the rounding error of the sum.
    rounding = (
        (k + 2)
        * jnp.finfo(c.dtype).eps
        * (jnp.sum(jnp.abs(terms), -1) + peak * jnp.sum(jnp.abs(c), 0))
    )
    return (peak + rounding) / (1 - (k * half) ** 3 / 6)
