"""EM for the weights of a mixture of known Gaussians, many of which are zero at the maximum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa


def draw(count: int, weights: int, seed: int = 0) -> np.ndarray:
    """For each data set, the likelihood of each of 200 samples under each component."""
    rng, means, sets = np.random.default_rng([seed, weights]), np.linspace(-3, 3, weights), []
    for _ in range(count):
        truth = rng.dirichlet(np.ones(weights)) * (rng.random(weights) < 0.6)
        truth[rng.integers(weights)] += 0.1
        samples = rng.choice(means, 200, p=truth / truth.sum()) + rng.normal(size=200)
        sets.append(np.exp(-((samples[:, None] - means) ** 2) / 2))
    return np.array(sets)


def step(w: jax.Array, L: jax.Array) -> jax.Array:
    return w * ((1 / (L @ w)) @ L) / len(L)


def objective(w: jax.Array, L: jax.Array) -> jax.Array:
    return jnp.where(w.min() < 0, jnp.inf, w.sum() - jnp.log(L @ w).mean())


def solve_all(
    likelihoods: np.ndarray, guard: str | None, degree: int | None = None
) -> jaxcaa.Solution:
    options: Any = {None: {}, "lower": {"lower": 0}, "objective": {"objective": objective}}[guard]

    def solve(L: jax.Array) -> jaxcaa.Solution:
        start = jnp.full(L.shape[1], 1 / L.shape[1])
        method = jaxcaa.Adaptive(degree=degree)
        return jaxcaa.fixed_point(step, start, (L,), method=method, **options)

    return jax.lax.map(solve, likelihoods)


def is_maximum(w: Any, likelihoods: np.ndarray) -> np.ndarray:
    """The largest slope, less one, bounds how far the mean log-likelihood is below its maximum."""
    slopes = np.mean(likelihoods / np.einsum("snk,sk->sn", likelihoods, w)[..., None], 1)
    return (slopes.max(1) <= 1 + 1e-6) & (np.min(w, 1) >= -1e-8)
