"""Functions to minimise, each with a start; and three with a proximal term."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from sklearn import datasets

from bench.problems.classic import Problem, breast_cancer, digits

Composite = tuple[Callable[..., jax.Array], jax.Array, Callable[..., jax.Array]]  # f, x0, prox


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def wood(x: jax.Array) -> jax.Array:
    valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
    coupling = 10 * (x[1] + x[3] - 2) ** 2 + (x[1] - x[3]) ** 2 / 10
    return valleys + coupling + (1 - x[0]) ** 2 + (1 - x[2]) ** 2


def beale(x: jax.Array) -> jax.Array:
    return sum((y - x[0] * (1 - x[1] ** i)) ** 2 for i, y in enumerate((1.5, 2.25, 2.625), 1))


def with_intercept(x: np.ndarray) -> np.ndarray:
    return np.hstack([x, np.ones((len(x), 1))])


def logistic(x: np.ndarray, y: np.ndarray, start: float = 0.0) -> Problem:
    x0 = start * np.random.default_rng(0).standard_normal(x.shape[1])
    return lambda w: jnp.mean(jnp.logaddexp(0, -y * (x @ w))) + 5e-4 * w @ w, jnp.asarray(x0)


def unscaled_logistic() -> Problem:
    x, y = datasets.load_wine(return_X_y=True)
    return logistic(with_intercept(x), 2.0 * (y == 1) - 1)


def unscaled_regression(loss: Callable[[jax.Array], jax.Array]) -> Problem:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    x = with_intercept(x)
    return lambda w: jnp.mean(loss(x @ w - y)), jnp.zeros(11)


def softmax() -> Problem:
    x, y = digits()

    def loss(w: jax.Array) -> jax.Array:
        return -jnp.sum(np.eye(10)[y] * jax.nn.log_softmax(x @ w)) / len(y) + 5e-4 * jnp.sum(w**2)

    return loss, jnp.zeros((64, 10))


def poisson_regression() -> Problem:
    x, y = datasets.load_diabetes(return_X_y=True)
    x = with_intercept(x)
    return lambda w: jnp.mean(jnp.exp(x @ w) - y * (x @ w)), jnp.zeros(11)


def gamma_likelihood() -> Problem:
    area = datasets.load_breast_cancer().data[:, 3]

    def loss(logs: jax.Array) -> jax.Array:
        shape, scale = jnp.exp(logs)
        return gammaln(shape) + shape * logs[1] + area.mean() / scale - shape * np.log(area).mean()

    return loss, jnp.zeros(2)


def log_sum_exp() -> Problem:
    rng = np.random.default_rng(1)
    a, b = rng.standard_normal((200, 40)), rng.standard_normal(200)
    return lambda x: 0.1 * logsumexp((a @ x + b) / 0.1), jnp.ones(40)


def minimal_surface() -> Problem:
    rim = np.sin(3 * np.linspace(-1, 1, 22))[:, None] * np.linspace(-1, 1, 22) ** 2

    def area(inside: jax.Array) -> jax.Array:
        u = 10.5 * jnp.asarray(rim).at[1:-1, 1:-1].set(inside)
        return jnp.mean(jnp.sqrt(1 + jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u)[1:] ** 2))

    return area, jnp.zeros((20, 20))


SMOOTH: dict[str, Callable[[], Problem]] = {
    "rosenbrock": lambda: (rosenbrock, jnp.array([-1.2, 1])),
    "rosenbrock_20": lambda: (rosenbrock, jnp.zeros(20)),
    "wood": lambda: (wood, jnp.array([-3.0, -1, -3, -1])),
    "beale": lambda: (beale, jnp.ones(2)),
    "falling_curvature": lambda: (lambda x: jnp.sum(jnp.exp(x) - x), jnp.full(3, 20.0)),
    "quartic_far_start": lambda: (
        lambda x: jnp.sum((x - 1) ** 4 + (x - 1) ** 2),
        jnp.linspace(-300, 1000, 5),
    ),
    "logistic": lambda: logistic(*breast_cancer()),
    "logistic_far_start": lambda: logistic(*breast_cancer(), 100.0),
    "unscaled_logistic": unscaled_logistic,
    "unscaled_least_squares": lambda: unscaled_regression(jnp.square),
    "unscaled_robust_regression": lambda: unscaled_regression(lambda r: jnp.sqrt(100 + r**2)),
    "softmax": softmax,
    "poisson_regression": poisson_regression,
    "gamma_likelihood": gamma_likelihood,
    "log_sum_exp": log_sum_exp,
    "minimal_surface": minimal_surface,
}


def squares(a: np.ndarray, b: np.ndarray) -> Callable[[jax.Array], jax.Array]:
    return lambda w: jnp.sum((a @ w - b) ** 2) / 2


def lasso() -> Composite:
    a, b = breast_cancer()
    penalty = 1e-2 * np.abs(a.T @ b).max()

    def shrink(w: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.sign(w) * jnp.maximum(jnp.abs(w) - step * penalty, 0)

    return squares(a, b), jnp.zeros(30), shrink


def non_negative() -> Composite:
    x = digits()[0]
    return squares(x[:100].T, x[500]), jnp.zeros(100), lambda w, _: jnp.maximum(w, 0)


def box() -> Composite:
    return *logistic(*breast_cancer()), lambda w, _: jnp.clip(w, -0.5, 0.5)


COMPOSITE: dict[str, Callable[[], Composite]] = {f.__name__: f for f in (lasso, non_negative, box)}
