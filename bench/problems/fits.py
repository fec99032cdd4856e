"""Full-batch fits, each written as its field would write it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from bench.problems.classic import breast_cancer, digits


class Fit(NamedTuple):
    loss: Callable[[Any], jax.Array]
    start: Any
    inner: Any = optax.adam(0.05)
    goal: float = 1e-8  # the share of the first gap to the least loss
    gradient: Callable[[Any], Any] | None = None  # if it is not that of the loss
    suits_lbfgs: bool = True


def _standardised(data: np.ndarray) -> np.ndarray:
    return (data - data.mean(0)) / data.std(0)


def gaussian_process() -> Fit:
    """Four length scales, an amplitude and the noise, on 150 patients of the diabetes data."""
    x, y = (_standardised(a[:150]) for a in datasets.load_diabetes(return_X_y=True))
    squares = (x[:, None, [2, 3, 6, 8]] - x[:, [2, 3, 6, 8]]) ** 2

    def loss(p: Any) -> jax.Array:
        kernel = jnp.exp(2 * p["amplitude"] - squares @ jnp.exp(-2 * p["lengths"]) / 2)
        factor = jnp.linalg.cholesky(kernel + jnp.exp(2 * p["noise"]) * jnp.eye(150))
        whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return whitened @ whitened / 2 + jnp.log(factor.diagonal()).sum()

    return Fit(loss, {"lengths": jnp.zeros(4), "amplitude": jnp.zeros(()), "noise": jnp.zeros(())})


def variational_logistic() -> Fit:
    """A mean-field posterior on the breast cancer data, with Gauss-Hermite quadrature."""
    (x, y), (nodes, weights) = breast_cancer(), np.polynomial.hermite_e.hermegauss(8)

    def loss(p: Any) -> jax.Array:
        variances = jnp.exp(2 * p["log_scales"])
        margins = (y * (x @ p["means"]))[:, None] + jnp.sqrt(x**2 @ variances)[:, None] * nodes
        divergence = jnp.sum(variances + p["means"] ** 2 - 1) / 2 - p["log_scales"].sum()
        return jax.nn.softplus(-margins).sum(0) @ weights / weights.sum() + divergence

    return Fit(loss, {"means": jnp.zeros(30), "log_scales": jnp.full(30, -1.0)})


def conductivity() -> Fit:
    """The log-conductivity of 40 cells, from noisy temperatures under three sources of heat."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    fluxes = np.cumsum(np.exp(-((grid - np.array([[0.2], [0.5], [0.8]])) ** 2) / 0.02), 1)

    def temperatures(log_k: Any) -> jax.Array:
        resistance = jnp.exp(-log_k) / 40
        inflow = fluxes @ resistance / resistance.sum()
        return jnp.cumsum((inflow[:, None] - fluxes) * resistance, 1)

    seen = temperatures(np.sin(6 * grid)) + 0.01 * rng.normal(size=(3, 40))

    def loss(log_k: jax.Array) -> jax.Array:
        return jnp.sum((temperatures(log_k) - seen) ** 2) + 0.05 * jnp.sum(jnp.diff(log_k) ** 2)

    return Fit(loss, jnp.zeros(40))


def physics_informed() -> Fit:
    """A network with two layers of 12 for `u'' = -pi^2 sin(pi t)`, with `u = 0` at both ends."""
    rng, times = np.random.default_rng(1), jnp.linspace(-1, 1, 32)
    sizes = (1, 12), (12, 12), (12, 1)
    start = [(jnp.asarray(rng.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1])) for s in sizes]

    def u(layers: Any, t: jax.Array) -> jax.Array:
        h = t[None]
        for weights, bias in layers[:-1]:
            h = jnp.tanh(h @ weights + bias)
        return (h @ layers[-1][0] + layers[-1][1])[0]

    def loss(layers: Any) -> jax.Array:
        bends = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(layers, times)
        ends = u(layers, times[0]) ** 2 + u(layers, times[-1]) ** 2
        return jnp.mean((bends + np.pi**2 * jnp.sin(np.pi * times)) ** 2) + ends

    return Fit(loss, start, optax.adam(0.01), goal=1e-5)


def nonnegative() -> Fit:
    """Least squares on the diabetes data, with a projection onto weights of at least zero."""
    x, y = map(_standardised, datasets.load_diabetes(return_X_y=True))
    inner = optax.chain(optax.sgd(0.1), optax.keep_params_nonnegative())
    return Fit(lambda w: jnp.mean((x @ w - y) ** 2), jnp.ones(10), inner, suits_lbfgs=False)


def game() -> Fit:
    """Descent and ascent on a regularised matrix game. The loss is the squared gradient."""
    payoffs = np.random.default_rng(2).normal(size=(5, 5)) / 5

    def gradient(p: Any) -> Any:
        x, y = p
        return 0.1 * (x - 1) + payoffs @ jnp.tanh(y), 0.1 * y - (x @ payoffs) / jnp.cosh(y) ** 2

    def loss(p: Any) -> jax.Array:
        return sum(jnp.sum(part**2) for part in gradient(p))

    return Fit(loss, (jnp.zeros(5), jnp.zeros(5)), optax.sgd(0.1), 1e-8, gradient, False)


def softmax_regression() -> Fit:
    """650 weights on the digits, with a ridge."""
    x, y = digits()

    def loss(p: Any) -> jax.Array:
        entropies = optax.softmax_cross_entropy_with_integer_labels(x @ p["w"] + p["b"], y)
        return entropies.mean() + 1e-3 * jnp.sum(p["w"] ** 2)

    return Fit(loss, {"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)})


def epidemic() -> Fit:
    """The rates and the first share of infections in an SIR model, from 60 noisy days."""

    def infected(logs: Any) -> jax.Array:
        contact, recovery, first = jnp.exp(logs)

        def day(now: Any, _: None) -> Any:
            new = contact * now[0] * now[1]
            return (now[0] - new, now[1] + new - recovery * now[1]), now[1]

        return jax.lax.scan(day, (1 - first, first), length=60)[1]

    noise = 0.005 * np.random.default_rng(3).normal(size=60)
    seen = infected(jnp.log(jnp.array([0.4, 0.15, 0.002]))) + noise
    return Fit(lambda p: jnp.sum((infected(p) - seen) ** 2), jnp.log(jnp.array([0.3, 0.1, 0.01])))


def completion() -> Fit:
    """Factors of rank 3 for the wine data, of which a third is hidden."""
    rng, data = np.random.default_rng(4), _standardised(datasets.load_wine().data)
    is_seen = rng.random(data.shape) > 1 / 3

    def loss(factors: Any) -> jax.Array:
        misfit = jnp.where(is_seen, factors[0] @ factors[1].T - data, 0)
        return jnp.sum(misfit**2) + sum(jnp.sum(factor**2) for factor in factors)

    return Fit(loss, tuple(jnp.asarray(0.1 * rng.normal(size=(n, 3))) for n in data.shape))


TUNING_FITS = gaussian_process, variational_logistic, conductivity, physics_informed
HELD_OUT_FITS = softmax_regression, epidemic, completion
WITHOUT_LBFGS = nonnegative, game
