"""Fixed-point problems from fields that the yardstick in `problems.py` leaves out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from sklearn import datasets

from bench.problems.classic import Problem


def pagerank() -> Problem:
    """Networks: PageRank, damping 0.99, on the four-nearest-neighbour graph of 500 digits."""
    x = datasets.load_digits().data[:500]
    nearest = np.argsort(((x[:, None] - x) ** 2).sum(-1), axis=1, kind="stable")[:, 1:5]
    links = np.zeros((500, 500))
    links[nearest, np.arange(500)[:, None]] = 0.25
    return lambda p: 0.99 * (links @ p) + 0.01 / 500, jnp.full(500, 1 / 500)


def hubbard() -> Problem:
    """Quantum chemistry: self-consistent density of a trapped chain, with linear mixing."""
    sites = np.linspace(-1, 1, 40)
    hamiltonian = np.diag(3 * sites**2) - np.eye(40, k=1) - np.eye(40, k=-1)
    repulsion = 2 / np.sqrt(1 + (20 * (sites[:, None] - sites)) ** 2)

    def step(density: jax.Array) -> jax.Array:
        energies, orbitals = jnp.linalg.eigh(hamiltonian + jnp.diag(repulsion @ density))
        return density + 0.05 * (orbitals**2 @ jax.nn.sigmoid((2 - energies) / 0.1) - density)

    return step, jnp.full(40, 0.2)


def ising() -> Problem:
    """Statistical physics: mean field below the critical point, from near the unstable state."""
    field = 1e-3 * (1 + np.random.default_rng(3).standard_normal((24, 24)))

    def step(spin: jax.Array) -> jax.Array:
        around = sum(jnp.roll(spin, shift, axis) for shift in (-1, 1) for axis in (0, 1))
        return jnp.tanh(0.255 * (around + field))

    return step, jnp.zeros((24, 24))


def gaussian_mixture() -> Problem:
    """Statistics: EM for three diagonal Gaussians on two measurements of Fisher's irises."""
    x = datasets.load_iris().data[:, :2]

    def step(p: jax.Array) -> jax.Array:
        weight, mean, variance = p[:, :1], p[:, 1:3], p[:, 3:]
        energy = ((x[:, None] - mean) ** 2 / variance + jnp.log(variance)).sum(-1) / 2
        share = jax.nn.softmax(jnp.log(weight[:, 0]) - energy).T
        count = share.sum(1, keepdims=True)
        mean = share @ x / count
        variance = (share[..., None] * (x - mean[:, None]) ** 2).sum(1) / count
        return jnp.hstack([count / len(x), mean, variance])

    return step, jnp.hstack([jnp.full((3, 1), 1 / 3), x[[0, 50, 100]], jnp.ones((3, 2))])


def demand_inversion() -> Problem:
    """Economics: Berry's contraction for the mean utilities behind observed market shares."""
    rng = np.random.default_rng(4)
    taste = rng.standard_normal((300, 3)) @ rng.standard_normal((3, 25))

    def log_shares(utility: jax.Array) -> jax.Array:
        choice = jax.nn.log_softmax(jnp.pad(utility + taste, ((0, 0), (0, 1))))
        return logsumexp(choice[:, :-1], 0)

    observed = log_shares(jnp.asarray(rng.standard_normal(25)))
    return lambda utility: utility + observed - log_shares(utility), jnp.zeros(25)


def riccati() -> Problem:
    """Control: the Riccati recursion of a lightly damped chain of four masses."""
    stiffness = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    a = np.eye(8) + 0.05 * np.block([[0 * stiffness, np.eye(4)], [-stiffness, -0.2 * np.eye(4)]])
    b = 0.05 * np.eye(8)[-1]

    def step(p: jax.Array) -> jax.Array:
        return np.eye(8) + a.T @ (p - jnp.outer(p @ b, b @ p) / (1 + b @ p @ b)) @ a

    return step, jnp.eye(8)


def channel_capacity() -> Problem:
    """Information theory: Blahut-Arimoto on a random discrete channel."""
    channel = np.random.default_rng(5).dirichlet(np.full(40, 2.0), 12)

    def step(p: jax.Array) -> jax.Array:
        p = p * jnp.exp((channel * jnp.log(channel / (p @ channel))).sum(1))
        return p / p.sum()

    return step, jnp.full(12, 1 / 12)


def total_variation() -> Problem:
    """Signal processing: ADMM, as a Douglas-Rachford map, for total-variation denoising."""
    rng = np.random.default_rng(6)
    signal = np.repeat(rng.standard_normal(8), 25) + 0.3 * rng.standard_normal(200)
    difference = np.diff(np.eye(200), axis=0)
    smoother = difference @ np.linalg.inv(np.eye(200) + difference.T @ difference)

    def step(s: jax.Array) -> jax.Array:
        dual = jnp.clip(s, -1, 1)
        return smoother @ (signal + difference.T @ (s - 2 * dual)) + dual

    return step, jnp.zeros(199)


def convection() -> Problem:
    """Fluids: Jacobi sweeps for convection and diffusion, a map that is far from normal."""

    def step(u: jax.Array) -> jax.Array:
        p = jnp.pad(u, 1)
        return (1.3 * p[:-2, 1:-1] + 0.7 * p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] + 1e-2) / 4

    return step, jnp.zeros((40, 40))


def factorization() -> Problem:
    """Data analysis: alternating ridge regressions for a rank-3 model of the wine data."""
    x = datasets.load_wine().data
    x = (x - x.mean(0)) / x.std(0)

    def regress(factor: jax.Array, data: np.ndarray) -> jax.Array:
        return jnp.linalg.solve(factor.T @ factor + 0.2 * jnp.eye(3), (data @ factor).T).T

    start = np.random.default_rng(7).standard_normal((13, 3))
    return lambda v: regress(regress(v, x), x.T), jnp.asarray(start)


MORE_PROBLEMS: dict[str, Callable[[], Problem]] = {
    problem.__name__: problem
    for problem in (
        pagerank,
        hubbard,
        ising,
        gaussian_mixture,
        demand_inversion,
        riccati,
        channel_capacity,
        total_variation,
        convection,
        factorization,
    )
}
