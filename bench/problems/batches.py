"""Sweeps of small problems. Each is a map `fn(x, theta)`, a start and a batch of `theta`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.problems.classic import breast_cancer

Batch = tuple[Callable[[jax.Array, Any], jax.Array], jax.Array, Any]


def kepler() -> Batch:
    """Kepler's equation for 20,000 orbits, with eccentricities up to 0.99."""
    rng = np.random.default_rng(0)
    orbits = rng.uniform(0, 0.99, 20_000), rng.uniform(0.01, np.pi, 20_000)
    return lambda E, o: o[1] + o[0] * jnp.sin(E), jnp.ones(()), tuple(map(jnp.asarray, orbits))


def bootstrap() -> Batch:
    """EM for a mixture of two Poisson laws, on 4,096 resamples of Hasselblad's death notices."""
    days, deaths = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1]), jnp.arange(10.0)

    def step(p: jax.Array, days: jax.Array) -> jax.Array:
        first = p[0] * jnp.exp(deaths * jnp.log(p[1]) - p[1])
        second = (1 - p[0]) * jnp.exp(deaths * jnp.log(p[2]) - p[2])
        u, v = days * first / (first + second), days * second / (first + second)
        return jnp.array([u.sum() / days.sum(), u @ deaths / u.sum(), v @ deaths / v.sum()])

    resamples = np.random.default_rng(1).multinomial(10 * days.sum(), days / days.sum(), 4096)
    return step, jnp.array([0.3, 1.0, 2.5]), jnp.asarray(resamples, float)


def savings() -> Batch:
    """Soft value iteration on 12 states, for 4,096 discounts from 0.9 to 0.995."""
    rng = np.random.default_rng(2)
    moves, reward = jnp.asarray(rng.dirichlet(np.full(12, 0.2), (3, 12))), rng.normal(size=(3, 12))

    def step(v: jax.Array, discount: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(reward + discount * (moves @ v), 0)

    return step, jnp.zeros(12), 1 - jnp.geomspace(0.005, 0.1, 4096)


def ridge_path() -> Batch:
    """Gradient steps on logistic regression with 30 weights, for 1,024 ridges."""
    x, y = breast_cancer()
    smoothness = np.linalg.norm(x, 2) ** 2 / (4 * len(y))

    def step(w: jax.Array, ridge: jax.Array) -> jax.Array:
        gradient = -x.T @ (y * jax.nn.sigmoid(-y * (x @ w))) / len(y) + ridge * w
        return w - gradient / (smoothness + ridge)

    return step, jnp.zeros(30), jnp.geomspace(1e-2, 1, 1024)


def layer() -> Batch:
    """An equilibrium layer of width 64 and norm 0.995, for 2,048 inputs."""
    rng = np.random.default_rng(3)
    w = rng.normal(size=(64, 64))
    w, inputs = 0.995 * (w + w.T) / np.linalg.norm(w + w.T, 2), 0.02 * rng.normal(size=(2048, 64))
    return lambda z, b: jnp.tanh(w @ z + b), jnp.zeros(64), jnp.asarray(inputs)


def rods() -> Batch:
    """Jacobi sweeps for 2,048 cooling fins of 100 cells. The map costs next to nothing."""

    def step(u: jax.Array, loss: jax.Array) -> jax.Array:
        padded = jnp.pad(u, 1, constant_values=1)
        return (padded[:-2] + padded[2:]) / (2 + loss)

    return step, jnp.zeros(100), jnp.geomspace(0.005, 0.1, 2048)


def magnets() -> Batch:
    """The mean field of two coupled spins, for 10,000 couplings on both sides of the critical."""
    rng = np.random.default_rng(6)
    couplings, fields = rng.uniform(0.5, 1.3, 10_000), rng.uniform(0.001, 0.05, 10_000)

    def step(spins: jax.Array, given: jax.Array) -> jax.Array:
        return jnp.tanh(given[0] * spins[::-1] + given[1] * jnp.array([1, 0.5]))

    return step, jnp.ones(2), jnp.asarray(np.c_[couplings, fields])


def markets() -> Batch:
    """Berry's contraction for the mean utilities of 5 goods, in 4,096 markets."""
    rng = np.random.default_rng(5)
    tastes, shares = jnp.asarray(rng.normal(size=(20, 5))), rng.dirichlet(np.full(6, 3), 4096)

    def step(utilities: jax.Array, shares: jax.Array) -> jax.Array:
        odds = jnp.exp(utilities + tastes)
        predicted = (odds / (1 + odds.sum(1, keepdims=True))).mean(0)
        return utilities + jnp.log(shares) - jnp.log(predicted)

    return step, jnp.zeros(5), jnp.asarray(shares[:, :5])


def sparse_codes() -> Batch:
    """Proximal gradient steps for the lasso with 20 weights, on 2,048 signals."""
    rng = np.random.default_rng(7)
    atoms = rng.normal(size=(40, 20)) * np.geomspace(0.2, 1, 20)
    atoms = jnp.asarray(atoms / np.linalg.norm(atoms, 2))

    def step(code: jax.Array, signal: jax.Array) -> jax.Array:
        moved = code - atoms.T @ (atoms @ code - signal)
        return jnp.sign(moved) * jnp.maximum(abs(moved) - 0.01, 0)

    return step, jnp.zeros(20), jnp.asarray(rng.normal(size=(2048, 40)))


def transports() -> Batch:
    """Sinkhorn's iteration on 40 bins, for 2,048 pairs of histograms."""
    bins = np.linspace(0, 1, 40)
    kernel = jnp.asarray(np.exp(-((bins[:, None] - bins) ** 2) / 0.01))

    def step(potential: jax.Array, pair: jax.Array) -> jax.Array:
        return jnp.log(pair[0]) - jnp.log(kernel @ (pair[1] / (kernel @ jnp.exp(potential))))

    pairs = np.random.default_rng(8).dirichlet(np.full(40, 5), (2048, 2))
    return step, jnp.zeros(40), jnp.asarray(pairs)


def plates() -> Batch:
    """Jacobi sweeps with a weak reaction on a periodic 16 x 16 grid, for 512 sources."""

    def step(u: jax.Array, source: jax.Array) -> jax.Array:
        neighbours = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return 0.245 * neighbours + 0.01 * jnp.tanh(u) + source

    sources = np.random.default_rng(9).normal(size=(512, 16, 16))
    return step, jnp.zeros((16, 16)), jnp.asarray(sources)


def rankings() -> Batch:
    """PageRank on 30 pages, for 4,096 preferences. Plain iteration takes only about 15 steps."""
    rng = np.random.default_rng(10)
    links = jnp.asarray(rng.dirichlet(np.full(30, 0.05), 30).T)

    def step(rank: jax.Array, preference: jax.Array) -> jax.Array:
        return 0.85 * links @ rank + 0.15 * preference

    return step, jnp.full(30, 1 / 30), jnp.asarray(rng.dirichlet(np.ones(30), 4096))


def programmes(infeasible: float = 0) -> Batch:
    """ADMM for 2,048 quadratic programmes with 10 variables and 16 two-sided constraints."""
    rng = np.random.default_rng(11)
    factor = rng.normal(size=(10, 10))
    A = rng.normal(size=(16, 10)) / 3
    A[1] = A[0]
    inverse = np.linalg.inv(factor @ factor.T / 10 + 0.1 * np.eye(10) + A.T @ A)
    # The larger a linear term, the more constraints bind and the harder the programme.
    linear = rng.normal(size=(2048, 10)) * np.geomspace(0.1, 3, 2048)[:, None]
    centres = np.zeros((2048, 16))
    centres[:, 1] = 3 * (rng.random(2048) < infeasible)
    onto_range = jnp.asarray(A @ inverse @ A.T)

    def step(v: jax.Array, given: tuple[jax.Array, jax.Array]) -> jax.Array:
        offset, centre = given
        z = jnp.clip(v, centre - 1, centre + 1)
        return v + onto_range @ (2 * z - v) - offset - z

    return step, jnp.zeros(16), (jnp.asarray(linear @ inverse @ A.T), jnp.asarray(centres))


def flashes() -> Batch:
    """Successive substitution for the split of 4,096 ternary liquids into two phases.

    The activities are Margules'. Near the plait point it is slow, and beyond it there is no split.
    """
    rng = np.random.default_rng(12)
    interactions = jnp.asarray([[0, 2.8, 0.5], [2.8, 0, 0.3], [0.5, 0.3, 0]])

    def log_activity(x: jax.Array) -> jax.Array:
        x = x / x.sum()
        return interactions @ x - x @ interactions @ x / 2

    def step(log_ratios: jax.Array, feed: jax.Array) -> jax.Array:
        excess = jnp.expm1(log_ratios)
        share = 0.5
        for _ in range(4):  # Newton's method for the Rachford-Rice equation
            terms = excess / (1 + share * excess)
            share = jnp.clip(share + feed @ terms / (feed @ terms**2 + 1e-12), 0, 1)
        first = feed / (1 + share * excess)
        return log_activity(first) - log_activity(first * (1 + excess))

    solvent = rng.uniform(0.02, 0.4, 4096)
    balance = rng.uniform(0.35, 0.65, 4096)
    feeds = np.c_[(1 - solvent) * balance, (1 - solvent) * (1 - balance), solvent]
    return step, jnp.array([2.0, -2.0, 0.0]), jnp.asarray(feeds)


TUNING_BATCHES = kepler, bootstrap, savings, ridge_path, layer, rods, rankings, programmes
HELD_OUT_BATCHES = magnets, markets, sparse_codes, transports, plates, flashes
DIFFERENTIATED = magnets, markets, sparse_codes, plates
