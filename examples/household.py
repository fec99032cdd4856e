"""Aggregate savings in an Aiyagari economy, and their derivative in the interest rate and discount.

Households with risky income save, and may not borrow. One fixed point gives their consumption, by
Carroll's endogenous grid method. A second gives the stationary distribution of wealth, by Young's
lotteries. The peer iterates both plainly, as the usual toolkits do, and takes central differences.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common.timing import timed

import jaxcaa

jax.config.update("jax_enable_x64", True)
ASSETS, LEVELS = np.geomspace(0.25, 150.25, 200) - 0.25, 7
PARAMETERS = np.array([0.01, 0.985])  # quarterly interest and discount
# Rouwenhorst's chain: the level counts which of six coins show heads, and each flips rarely.
coins = lambda count, chance: scipy.stats.binom.pmf(range(count + 1), count, chance)  # noqa: E731
CHAIN = np.array([np.convolve(coins(i, 0.98), coins(LEVELS - 1 - i, 0.02)) for i in range(LEVELS)])
INCOME = np.exp(np.linspace(-1.2, 1.2, LEVELS))[:, None]
UNIFORM = np.full((LEVELS, len(ASSETS)), 1 / (LEVELS * len(ASSETS)))


def next_consumption(consumption: jax.Array, parameters: jax.Array) -> jax.Array:
    """One step back in time on the Euler equation, for logarithmic utility."""
    rate, discount = parameters
    cash = (1 + rate) * ASSETS + INCOME
    cash_that_saves_so = ASSETS + 1 / (discount * (1 + rate) * CHAIN @ (1 / consumption))
    return cash - jax.vmap(jnp.interp, (0, 0, None))(cash, cash_that_saves_so, ASSETS)


def lottery(consumption: jax.Array, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The grid point below each household's savings, and its chance of the one above."""
    savings = (1 + parameters[0]) * ASSETS + INCOME - consumption
    below = jnp.clip(jnp.searchsorted(ASSETS, savings) - 1, 0, len(ASSETS) - 2)
    return below, (savings - jnp.take(ASSETS, below)) / jnp.take(np.diff(ASSETS), below)


def next_distribution(mass: jax.Array, below: jax.Array, up: jax.Array) -> jax.Array:
    rows, moved = np.arange(LEVELS)[:, None], jnp.zeros_like(mass)
    mass = CHAIN.T @ moved.at[rows, below].add((1 - up) * mass).at[rows, below + 1].add(up * mass)
    # Without this, every multiple of the answer is a fixed point, and there is no derivative.
    return mass / mass.sum()


def wealth(parameters: jax.Array, solve: Callable[..., Any]) -> tuple[jax.Array, jax.Array]:
    """Its mean, and the evaluations of both solves."""
    consumption, first = solve(next_consumption, 0.1 * ASSETS + INCOME, parameters)
    mass, second = solve(next_distribution, UNIFORM, *lottery(consumption, parameters))
    return jnp.sum(mass * ASSETS), jnp.array([first, second])


def accelerated(fn: Callable[..., Any], x0: np.ndarray, *args: Any) -> tuple[jax.Array, jax.Array]:
    sol = jaxcaa.fixed_point(fn, x0, args)
    return jnp.where(sol.converged, sol.value, jnp.nan), sol.num_evals


def plain(fn: Callable[..., Any], x0: np.ndarray, *args: Any) -> tuple[jax.Array, jax.Array]:
    """To the residual that jaxcaa's default stop asks for at least."""

    def step(now: Any) -> Any:
        new = fn(now[0], *args)
        return new, now[1] + 1, abs(new - now[0]).max() > 1e-10 * new.max()

    return jax.lax.while_loop(lambda now: now[2], step, (x0, 0, True))[:2]


@jax.jit
def by_jaxcaa(parameters: jax.Array) -> Any:
    return jax.value_and_grad(wealth, has_aux=True)(parameters, accelerated)


@jax.jit
def by_differences(parameters: jax.Array) -> Any:
    moves = 1e-6 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    means, counts = jax.lax.map(lambda p: wealth(p, plain), parameters + moves)
    return (means[0], counts[0]), (means[1:3] - means[3:]) / 2e-6


runs = {
    "jaxcaa": timed(by_jaxcaa, PARAMETERS),
    "plain iteration": timed(by_differences, PARAMETERS),
}
for name, run in runs.items():
    (mean, counts), slopes = run.result
    print(f"{name}: wealth {mean:.6f}, gradient {np.round(slopes, 2)}")
    print(f"  {counts[0]} evaluations for the policy and {counts[1]} for the distribution; {run}")

# The distribution is also the solution of a linear system, which needs no iteration.
consumption = plain(next_consumption, 0.1 * ASSETS + INCOME, PARAMETERS)[0]
below, up = map(np.asarray, lottery(consumption, PARAMETERS))
saves = (
    np.eye(len(ASSETS))[below] * (1 - up[..., None])
    + np.eye(len(ASSETS))[below + 1] * up[..., None]
)
moves = np.einsum("eab,ef->fbea", saves, CHAIN).reshape(UNIFORM.size, -1)
mass = np.linalg.solve(np.eye(UNIFORM.size) - moves + 1, np.ones(UNIFORM.size))
((mean, _), slopes), (_, differences) = (run.result for run in runs.values())
np.testing.assert_allclose(mean, np.sum(mass.reshape(UNIFORM.shape) * ASSETS), 1e-5)
np.testing.assert_allclose(slopes, differences, 1e-3)
