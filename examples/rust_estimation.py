"""Estimate Rust's model of bus engine replacement by maximum likelihood, with standard errors.

Each month a manager pays for upkeep, which grows with the mileage, or replaces the engine. The
likelihood needs the expected value function, a fixed point at a discount of 0.9999. The data are
simulated at the estimates of Rust (Econometrica, 1987). The peer is the nested fixed point
algorithm as it is usually run: Newton's method for the values, inside SciPy's BFGS.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from common.timing import timed

import jaxcaa

jax.config.update("jax_enable_x64", True)
DISCOUNT, MILEAGE = 0.9999, np.arange(90)
TRUE, START = np.array([10.075, 2.293]), np.array([5.0, 1.0])  # replacement cost, upkeep slope
MOVES = np.zeros((90, 90))
for rise, chance in enumerate([0.3919, 0.5953, 0.0128]):
    MOVES[MILEAGE, np.minimum(MILEAGE + rise, 89)] += chance


def choices(values: Any, costs: Any) -> tuple[Any, Any]:
    """What it is worth to keep the engine in each state, and to replace it."""
    return DISCOUNT * values - 0.001 * costs[1] * MILEAGE, DISCOUNT * values[0] - costs[0]


# With jaxcaa.


def bellman(values: jax.Array, costs: jax.Array) -> jax.Array:
    new = MOVES @ jnp.logaddexp(*choices(values, costs))
    # Choices depend only on differences of values, and those converge far sooner than the level.
    return new - new[0]


def misfit(costs: jax.Array, kept: jax.Array, replaced: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The negative log-likelihood of so many decisions in each state; and the solve's cost."""
    sol = jaxcaa.fixed_point(bellman, jnp.zeros(90), (costs,))
    keep, replace = choices(sol.value, costs)
    value = kept @ jax.nn.softplus(replace - keep) + replaced @ jax.nn.softplus(keep - replace)
    return jnp.where(sol.converged, value, jnp.nan), sol.num_evals


@jax.jit
def estimate(*data: jax.Array) -> jaxcaa.Solution:
    return jaxcaa.minimize(misfit, START, data, has_aux=True)


@jax.jit
def standard_errors(costs: jax.Array, *data: jax.Array) -> jax.Array:
    hessian, _ = jax.hessian(misfit, has_aux=True)(costs, *data)
    return jnp.sqrt(jnp.diag(jnp.linalg.inv(hessian)))


# With Newton's method and SciPy.


class Newton:
    """It starts each solve from the last, and counts its steps."""

    def __init__(self) -> None:
        self.values, self.steps = np.zeros(90), 0

    def solve(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-odds of keeping the engine, and their Jacobian in the costs."""
        for _ in range(50):
            keep, replace = choices(self.values, costs)
            keeps = scipy.special.expit(keep - replace)
            system = np.eye(90) - DISCOUNT * MOVES * keeps
            system[:, 0] -= DISCOUNT * MOVES @ (1 - keeps)
            residual = MOVES @ np.logaddexp(keep, replace) - self.values
            self.values, self.steps = (
                self.values + np.linalg.solve(system, residual),
                self.steps + 1,
            )
            if abs(residual).max() < 1e-11:
                break
        slopes = np.linalg.solve(system, MOVES @ np.c_[keeps - 1, -0.001 * MILEAGE * keeps])
        direct = np.c_[np.ones(90), -0.001 * MILEAGE]
        return keep - replace, DISCOUNT * (slopes - slopes[0]) + direct

    def misfit(self, costs: np.ndarray, kept: Any, replaced: Any) -> tuple[float, np.ndarray]:
        odds, slopes = self.solve(costs)
        value = kept @ np.logaddexp(0, -odds) + replaced @ np.logaddexp(0, odds)
        return value, ((kept + replaced) * scipy.special.expit(odds) - kept) @ slopes


def estimate_by_scipy(*data: np.ndarray) -> tuple[Any, int]:
    newton = Newton()
    result = scipy.optimize.minimize(newton.misfit, START, data, "BFGS", jac=True, tol=1e-7)
    return result, newton.steps


def simulate(buses: int, months: int) -> tuple[np.ndarray, np.ndarray]:
    rng, keeps = np.random.default_rng(0), scipy.special.expit(Newton().solve(TRUE)[0])
    states, counts = np.zeros(buses, int), np.zeros((2, 90))
    for _ in range(months):
        replaces = rng.random(buses) > keeps[states]
        np.add.at(counts, (replaces.astype(int), states), 1)
        states = rng.multinomial(1, MOVES[np.where(replaces, 0, states)]).argmax(1)
    return counts[0], counts[1]


data = simulate(buses=100, months=200)
gradient = timed(jax.jit(jax.value_and_grad(misfit, has_aux=True)), START, *data)
ours, theirs = timed(estimate, *data), timed(estimate_by_scipy, *data)
sol, (result, steps) = ours.result, theirs.result
errors = timed(standard_errors, sol.value, *data)
print(f"estimates {np.round(sol.value, 4)}, standard errors {np.round(errors.result, 4)}")
print(f"jaxcaa: {sol.num_evals} likelihoods, the last with {sol.aux} Bellman steps; {ours}")
print(f"Newton in BFGS: {result.nfev} likelihoods, {steps} Newton steps in all; {theirs}")
print(
    f"one gradient: {gradient}; the estimation's first call is {ours.first / gradient.first:.1f}x"
)
print(f"standard errors: {errors}")

assert sol.converged, sol.status
np.testing.assert_allclose(sol.value, result.x, 1e-6)
slopes = [[Newton().misfit(result.x + s * h, *data)[1] for s in (1, -1)] for h in 1e-3 * np.eye(2)]
hessian = np.array([(above - below) / 2e-3 for above, below in slopes])
np.testing.assert_allclose(errors.result, np.sqrt(np.diag(np.linalg.inv(hessian))), 1e-4)
