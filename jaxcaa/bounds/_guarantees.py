"""What the paper guarantees for one cycle, and for many, on a map that is not linear."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa.bounds._arguments import checked
from jaxcaa.bounds._chebyshev import Real
from jaxcaa.bounds._exact import exact_rate
from jaxcaa.bounds._rates import knots


class Penalty(NamedTuple):
    """What nonlinearity adds to the rate: `linear * C + quadratic * C^2`."""

    linear: Array
    quadratic: Array

    def __call__(self, C: Array) -> Array:
        # A linear map pays nothing, even at C = inf.
        C = jnp.where(jnp.isinf(C) & (self.linear + self.quadratic == 0), 0, C)
        return C * (self.linear + self.quadratic * jnp.where(jnp.isinf(C), 1, C))


def perturbed_map(alpha: Array, k: int) -> Penalty:
    return Penalty(3 * alpha * k, jnp.zeros_like(alpha))


def gradient_step(L: Array, eta: Array, grad_norm: Array, k: int) -> Penalty:
    return Penalty(jnp.zeros_like(L), 3 * k**2 * (eta / L) * (grad_norm / L))


def linear_rate(C: Array, rho: Array, k: int, M: int | None, exact: bool) -> Array:
    return exact_rate(C, rho, k) if exact else knots(rho, k, M).envelope(C - 1)[0]


@checked
def cycle_rate(
    C: Real,
    rho: Real,
    k: int,
    alpha: Real,
    *,
    rtol: Real = 0.0,
    M: int | None = None,
    exact: bool = False,
) -> Array:
    """An upper bound on `|F(x_e) - x_e| / |F(x_0) - x_0|` for `jaxcaa.extrapolate`.

    It is `rate_bound + 3 alpha k C + rtol`. Plain iteration guarantees `rho^k`.

    Args:
        C: The bound on the weights.
        rho: `F` is `rho`-Lipschitz, and is `G + xi` with `G` symmetric, `0 <= G <= rho I`.
        k: The plain steps in the cycle.
        alpha: The Lipschitz constant of `xi`.
        rtol: The relative precision to which the subproblem is solved.
        M: As for `rate_bound`.
        exact: Use `exact_rate` in place of `rate_bound`: tighter, and slower.
    """
    return linear_rate(C, rho, k, M, exact) + perturbed_map(alpha, k)(C) + rtol


@checked
def gradient_cycle_rate(
    C: Real,
    mu: Real,
    L: Real,
    eta: Real,
    grad_norm: Real,
    k: int,
    *,
    rtol: Real = 0.0,
    M: int | None = None,
    exact: bool = False,
) -> Array:
    """`cycle_rate` for the step `x - grad f(x) / L`.

    It is `rate_bound + 3 eta grad_norm (k C / L)^2 + rtol`, at `rho = 1 - mu / L`.

    Args:
        mu: `f` is `mu`-strongly convex.
        L: Its gradient is `L`-Lipschitz.
        eta: Its Hessian is `eta`-Lipschitz.
        grad_norm: `|grad f(x_0)|`.
    """
    return linear_rate(C, 1 - mu / L, k, M, exact) + gradient_step(L, eta, grad_norm, k)(C) + rtol


class Thresholds(NamedTuple):
    """How much nonlinearity still leaves acceleration guaranteed.

    The first three bound `alpha`, and the last three `eta * grad_norm / L^2`.

    Attributes:
        alpha_0: Below it, `C_0` accelerates.
        alpha_1: Below it, every `C` from `C_0` to `C_1` does.
        alpha_2: Below it, every `C` from `C_0` to `C_*` does.
        alpha_3: As `alpha_0`, for a gradient step.
        alpha_4: As `alpha_1`, for a gradient step.
        alpha_5: As `alpha_2`, for a gradient step.
    """

    alpha_0: Array
    alpha_1: Array
    alpha_2: Array
    alpha_3: Array
    alpha_4: Array
    alpha_5: Array


@checked
def thresholds(rho: Real, k: int) -> Thresholds:
    """The paper's `alpha_0` to `alpha_5`."""
    excess, _, gain = (values[1:] for values in knots(rho, k, 1))
    linear = gain / (3 * k) / (1 + excess)
    quadratic = linear / k / (1 + excess)
    return Thresholds(*jnp.minimum(linear, linear[0]), *jnp.minimum(quadratic, quadratic[0]))


@checked
def guarded_bound(
    C: Real, mu: Real, L: Real, eta: Real, grad_norm: Real, k: int, N: int, *, M: int | None = None
) -> Array:
    """Bounds on `|grad f(x_i)|` after `i = 0 ... N` cycles of `Restarted(k, C)`, on a last axis.

    Each cycle gains the better of `rho^k` and `gradient_cycle_rate`, which improves as the gradient
    falls. `M=1` gives the paper's curves, with the floor `rho_*` that its formula omits.
    """
    rho = 1 - mu / L
    rate = knots(rho, k, M).envelope(C - 1)[0]

    def cycle(norm: Array, _: None) -> tuple[Array, Array]:
        return norm * jnp.minimum(rho**k, rate + gradient_step(L, eta, norm, k)(C)), norm

    return jnp.moveaxis(jax.lax.scan(cycle, grad_norm, length=N + 1)[1], 0, -1)


@checked
def first_accelerated_cycle(
    C: Real, mu: Real, L: Real, eta: Real, grad_norm: Real, k: int, *, M: int | None = None
) -> Array:
    """The first cycle, counted from 1, in which `guarded_bound` gains more than `rho^k`.

    It is a whole number in a float, and `inf` if there is none.
    """
    gain = knots(1 - mu / L, k, M, mu / L).envelope(C - 1)[1]
    cycles = jnp.log(gradient_step(L, eta, grad_norm, k)(C) / gain) / (-k * jnp.log1p(-mu / L))
    return jnp.where(gain > 0, jnp.maximum(jnp.floor(cycles) + 2, 1), jnp.inf)
