"""Maps that overshoot, rotate or crawl through a swamp. The defaults were tuned on these too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from sklearn import datasets

from bench.problems.classic import Problem


def oscillation() -> Problem:
    """Plain iteration flips between -1 and 1 for ever."""
    return lambda x: -jnp.tanh(50 * x + jnp.arange(1.0, 4.0)), jnp.zeros(3)


def onto_simplex(point: jax.Array) -> jax.Array:
    largest_first = -jnp.sort(-point)
    counts = jnp.arange(1.0, len(point) + 1)
    return jnp.maximum(point - jnp.max((jnp.cumsum(largest_first) - 1) / counts), 0)


def matrix_game(seed: int, rows: int = 10, columns: int = 12) -> Problem:
    """Primal-dual steps (PDHG) on a random zero-sum game over two simplices."""
    payoff = np.random.default_rng(seed).standard_normal((rows, columns))
    step_size = float(0.9 / np.linalg.norm(payoff, 2))

    def step(z: jax.Array) -> jax.Array:
        x, y = z[:columns], z[columns:]
        new_x = onto_simplex(x - step_size * (y @ payoff))
        return jnp.concatenate([new_x, onto_simplex(y + step_size * (payoff @ (2 * new_x - x)))])

    return step, jnp.concatenate([jnp.full(columns, 1 / columns), jnp.full(rows, 1 / rows)])


def tensor_fit(seed: int, cosine: float = 0.9) -> tuple[Problem, Callable[[jax.Array], jax.Array]]:
    """Alternating least squares for a rank-3 tensor with nearly collinear factors, and its loss."""
    rng = np.random.default_rng(seed)
    angles = np.linalg.cholesky(cosine + (1 - cosine) * np.eye(3)).T
    factors = np.linalg.qr(rng.standard_normal((3, 12, 3)))[0] @ angles
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 1e-4 * rng.standard_normal((12, 12, 12))

    def fit(mode: int, first: jax.Array, second: jax.Array) -> jax.Array:
        right = jnp.einsum("ijk,jr,kr->ri", np.moveaxis(tensor, mode, 0), first, second)
        return jnp.linalg.solve((first.T @ first) * (second.T @ second), right).T

    def step(x: jax.Array) -> jax.Array:
        a = fit(0, x[1], x[2])
        b = fit(1, a, x[2])
        return jnp.stack([a, b, fit(2, a, b)])

    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum((jnp.einsum("ir,jr,kr->ijk", *x) - tensor) ** 2)

    return (step, jnp.asarray(rng.random((3, 12, 3)))), loss


def iris_mixture(seed: int) -> tuple[Problem, Callable[[jax.Array], jax.Array]]:
    """EM for four full-covariance Gaussians on Fisher's irises, and the objective that it lowers.

    A row of `p` holds a component's weight, mean and covariance. A weak prior keeps the
    covariances regular.
    """
    x, prior = datasets.load_iris().data, 1e-2

    def log_joint(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = jnp.linalg.cholesky(p[:, 5:].reshape(4, 4, 4))
        whiten = jnp.linalg.inv(root)
        white = jnp.einsum("kij,knj->kni", whiten, x[None] - p[:, None, 1:5])
        offset = jnp.log(p[:, 0]) - jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(1)
        return offset[:, None] - (white**2).sum(-1) / 2, prior * jnp.sum(whiten**2) / 2

    def step(p: jax.Array) -> jax.Array:
        share = jax.nn.softmax(log_joint(p)[0], 0)
        count = share.sum(1, keepdims=True)
        mean = share @ x / count
        centred = x[None] - mean[:, None]
        scatter = jnp.einsum("kn,kni,knj->kij", share, centred, centred) + prior * np.eye(4)[None]
        return jnp.hstack([count / len(x), mean, scatter.reshape(4, 16) / count])

    def objective(p: jax.Array) -> jax.Array:
        joint, penalty = log_joint(p)
        return penalty - logsumexp(joint, 0).sum()

    means = x[np.random.default_rng(seed).choice(len(x), 4, replace=False)]
    start = np.hstack([np.full((4, 1), 0.25), means, np.tile(np.cov(x.T).ravel(), (4, 1))])
    return (step, jnp.asarray(start)), objective


def reweighted_least_squares() -> Problem:
    """A smoothed least-absolute-deviations fit to the diabetes data."""
    x, y = datasets.load_diabetes(return_X_y=True)
    y = (y - y.mean()) / y.std()

    def step(w: jax.Array) -> jax.Array:
        weighted = x.T * jax.lax.rsqrt((x @ w - y) ** 2 + 1e-6)[None]
        return jnp.linalg.solve(weighted @ x, weighted @ y)

    return step, jnp.zeros(10)


def unstable_layer(gain: float) -> Problem:
    """Strong mutual inhibition in a tanh network, so that plain steps overshoot."""
    rng = np.random.default_rng(8)
    w, bias = rng.standard_normal((40, 40)), rng.standard_normal(40)
    w = gain * w @ w.T / np.linalg.norm(w, 2) ** 2
    return lambda z: jnp.tanh(bias - w @ z), jnp.zeros(40)


ROUGH_PROBLEMS: dict[str, Callable[[], Problem]] = {
    "oscillation": oscillation,
    "matrix_game": lambda: matrix_game(0),
    "tensor_fit": lambda: tensor_fit(0)[0],
    "iris_mixture": lambda: iris_mixture(0)[0],
    "reweighted_least_squares": reweighted_least_squares,
    "unstable_layer": lambda: unstable_layer(10.0),
}
