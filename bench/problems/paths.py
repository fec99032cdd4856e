"""Sequences of related minimisations. Each function takes a time from 0 to 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.problems.classic import breast_cancer, digits


class Path(NamedTuple):
    f: Callable[[Any, jax.Array], jax.Array]
    x0: Any
    prox: Any = None
    lower: Any = None


def _design(unknowns: int, rows: int = 400) -> np.ndarray:
    """Columns that are correlated, with a condition number of about 30."""
    rng = np.random.default_rng(unknowns)
    axes = np.linalg.qr(rng.normal(size=(unknowns, unknowns)))[0]
    return rng.normal(size=(rows, unknowns)) * np.geomspace(1, 1 / 30, unknowns) @ axes


def logistic_path() -> Path:
    """The ridge falls from 0.1 to 1e-4."""
    x, y = breast_cancer()
    return Path(
        lambda w, t: jnp.logaddexp(0, -y * (x @ w)).mean() + 10 ** (-1 - 3 * t) * w @ w / 2,
        np.zeros(30),
    )


def softmax_path() -> Path:
    """650 unknowns in two leaves."""
    x, labels = digits()

    def f(p: Any, t: jax.Array) -> jax.Array:
        scores = jax.nn.log_softmax(x @ p[0] + p[1])[np.arange(len(x)), labels]
        return 10 ** (-2 - t) * ((p[0] ** 2).sum() + p[1] @ p[1]) - scores.mean()

    return Path(f, (np.zeros((64, 10)), np.zeros(10)))


def robust_fit(unknowns: int, lower: Any = None) -> Path:
    """A smoothed absolute loss, on data that drift."""
    rng, design = np.random.default_rng(0), _design(unknowns)
    clean, phases = design @ rng.normal(1, 2, unknowns), 9 * rng.normal(size=len(design))
    return Path(
        lambda w, t: jnp.sqrt(1 + (design @ w - clean - jnp.sin(3 * t + phases)) ** 2).mean(),
        np.zeros(unknowns),
        lower=lower,
    )


def lasso_path() -> Path:
    x, y = breast_cancer()

    def prox(w: jax.Array, step: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.sign(w) * jnp.maximum(abs(w) - step * 0.3 * 0.02**t, 0)

    return Path(lambda w, _: ((x @ w - y) ** 2).mean() / 2, np.zeros(30), prox)


def membrane() -> Path:
    """A minimal surface of 48 by 48 points, under a load that moves."""
    down, across = np.mgrid[0:1:48j, 0:1:48j]

    def f(u: jax.Array, t: jax.Array) -> jax.Array:
        p, load = jnp.pad(u, 1), jnp.exp(-20 * ((down - 0.3 - 0.4 * t) ** 2 + (across - 0.5) ** 2))
        slopes = (p[1:, :-1] - p[:-1, :-1]) ** 2 + (p[:-1, 1:] - p[:-1, :-1]) ** 2
        return jnp.sqrt(1 + slopes).sum() - 0.05 * (load * u).sum()

    return Path(f, np.zeros((48, 48)))


def moving_valley() -> Path:
    """Rosenbrock's function of 10 unknowns, whose minimum moves along its valley."""
    return Path(
        lambda x, t: (100 * (x[1::2] - x[::2] ** 2) ** 2 + (x[::2] - 2 * t - 0.5) ** 2).sum(),
        np.linspace(-1, 1, 10),
    )


def moving_valleys() -> Path:
    """The same, with a valley of its own for each pair of unknowns."""
    aims = np.linspace(0.5, 1.5, 5)
    return Path(
        lambda x, t: (100 * (x[1::2] - x[::2] ** 2) ** 2 + (x[::2] - t - aims) ** 2).sum(),
        np.linspace(-1, 1, 10),
    )


def unrelated() -> Path:
    """Least squares of 50 unknowns, with new data each time."""
    rng = np.random.default_rng(0)
    shuffled = (rng.permutation(_design(50).T).T for _ in range(25))
    designs = np.stack([design * rng.choice([-1, 1], 50) for design in shuffled])

    def f(w: jax.Array, t: jax.Array) -> jax.Array:
        return ((jnp.asarray(designs)[jnp.rint(24 * t).astype(int)] @ w - 1) ** 2).mean()

    return Path(f, np.zeros(50))


PATHS: dict[str, Callable[[], Path]] = {
    "logistic_path": logistic_path,
    "softmax_path": softmax_path,
    "robust_fit_10": lambda: robust_fit(10),
    "robust_fit_50": lambda: robust_fit(50),
    "robust_fit_200": lambda: robust_fit(200),
    "non_negative_fit": lambda: robust_fit(50, lower=0.0),
    "lasso_path": lasso_path,
    "membrane": membrane,
    "moving_valley": moving_valley,
    "moving_valleys": moving_valleys,
    "unrelated": unrelated,
}
