"""Problems of other families, on which the defaults are judged. Never tune on these."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from bench.problems.classic import Problem, breast_cancer, digits


def bradley_terry() -> Problem:
    """Ranking: Zermelo's update of 40 players' strengths, where only neighbours meet."""
    rng = np.random.default_rng(10)
    skill, index = np.sort(rng.standard_normal(40)), np.arange(40)
    meet = np.triu(np.abs(index[:, None] - index) <= 3, 1)
    wins = meet * (0.5 + rng.binomial(20, 1 / (1 + np.exp(skill - skill[:, None]))))
    wins = wins + (meet * (21 - wins)).T

    def step(p: jax.Array) -> jax.Array:
        p = wins.sum(1) / ((wins + wins.T) / (p[:, None] + p[None])).sum(1)
        return p / p.mean()

    return step, jnp.ones(40)


def deconvolution() -> Problem:
    """Imaging: Richardson-Lucy steps on a blurred signal."""
    index = np.arange(80)
    blur = np.exp(-np.abs(index[:, None] - index) / 1.5)
    blur /= blur.sum(0)
    seen = blur @ (1 + 4 * np.random.default_rng(11).random(80) ** 3)
    return lambda u: u * ((seen / (blur @ u)) @ blur), jnp.full(80, seen.mean())


def factor_analysis() -> Problem:
    """Psychometrics: EM for the loadings and unique variances of one factor, on the wine data."""
    covariance = np.corrcoef(datasets.load_wine().data[:, 4:].T)

    def step(p: jax.Array) -> jax.Array:
        regression = p[0] / p[1] / (1 + jnp.sum(p[0] ** 2 / p[1]))
        cross = covariance @ regression
        loading = cross / (1 - regression @ p[0] + regression @ cross)
        return jnp.stack([loading, 1 - loading * cross])

    return step, jnp.full((2, 9), 0.5)


def belief_propagation() -> Problem:
    """Graphical models: loopy messages on a 12 x 12 ferromagnet, near its critical coupling."""
    field = 0.01 + 0.02 * np.random.default_rng(12).standard_normal((12, 12))
    moves = (1, 0), (-1, 0), (1, 1), (-1, 1)

    def step(incoming: jax.Array) -> jax.Array:
        cavity = (field + incoming.sum(0))[None] - incoming[np.array([1, 0, 3, 2])]
        sent = jnp.arctanh(np.tanh(0.345) * jnp.tanh(cavity))
        return jnp.stack([jnp.roll(sent[i], *move) for i, move in enumerate(moves)])

    return step, jnp.zeros((4, 12, 12))


def power_iteration() -> Problem:
    """Linear algebra: the leading eigenvector of the digits' covariance."""
    covariance = np.cov(digits()[0].T)

    def step(v: jax.Array) -> jax.Array:
        v = covariance @ v
        return v / jnp.linalg.norm(v)

    return step, jnp.full(64, 1 / 8)


def matrix_completion() -> Problem:
    """Recommenders: soft-impute on a rank-3 matrix with 40% of its entries seen."""
    rng = np.random.default_rng(13)
    full = rng.standard_normal((30, 3)) @ rng.standard_normal((3, 25))
    seen = rng.random(full.shape) < 0.4

    def step(z: jax.Array) -> jax.Array:
        left, values, right = jnp.linalg.svd(jnp.where(seen, full, z), full_matrices=False)
        return (left * jnp.maximum(values - 0.3, 0)[None]) @ right

    return step, jnp.zeros(full.shape)


def liquid_structure() -> Problem:
    """Liquids: damped Picard steps on the Percus-Yevick equation of hard spheres."""
    index = np.arange(1, 256)
    r, k = index / 32, index * np.pi / 8
    sines, density = np.sin(np.outer(k, r)), 0.6

    def step(indirect: jax.Array) -> jax.Array:
        direct = 4 * np.pi / 32 * (sines @ (r * (r < 1) * (-1 - indirect))) / k
        new = sines @ (k * density * direct**2 / (1 - density * direct)) / (16 * np.pi * r)
        return indirect + 0.2 * (new - indirect)

    return step, jnp.zeros(255)


def trade_equilibrium() -> Problem:
    """Trade: wages that clear the markets of 30 countries in a gravity model."""
    rng = np.random.default_rng(14)
    place, labour = rng.random(30), np.exp(rng.standard_normal(30))
    access = np.exp(rng.standard_normal((30, 1)) - 25 * np.abs(place[:, None] - place))

    def step(wage: jax.Array) -> jax.Array:
        offer = access * wage[:, None] ** -4
        sales = offer @ (wage * labour / offer.sum(0))
        wage = wage * (sales / (wage * labour)) ** 0.2
        return wage / wage.mean()

    return step, jnp.ones(30)


def queue_passage() -> Problem:
    """Queueing: the first-passage matrix of a nearly critical quasi-birth-death process."""
    moves = np.random.default_rng(15).random((3, 8, 8)) ** 4
    moves *= np.array([0.31, 0.4, 0.29])[:, None, None] / moves.sum(2, keepdims=True)
    down, stay, up = moves
    return lambda g: down + stay @ g + up @ g @ g, jnp.zeros((8, 8))


def scaling_by_stress() -> Problem:
    """Visualisation: SMACOF steps that place 40 tumours in the plane."""
    x = breast_cancer()[0][:40]
    wanted = np.linalg.norm(x[:, None] - x, axis=-1)
    left, values, _ = np.linalg.svd(x - x.mean(0), full_matrices=False)

    def step(z: jax.Array) -> jax.Array:
        ratio = wanted / jnp.sqrt(((z[:, None] - z[None]) ** 2).sum(-1) + np.eye(40))
        return (ratio.sum(1, keepdims=True) * z - ratio @ z) / 40

    return step, jnp.asarray(left[:, :2] * values[:2])


def obstacle() -> Problem:
    """Mechanics: projected Jacobi sweeps for a membrane over a bump."""
    grid = np.linspace(-1, 1, 24)
    bump = 0.3 - grid[:, None] ** 2 - 2 * (grid - 0.2) ** 2

    def step(u: jax.Array) -> jax.Array:
        p = jnp.pad(u, 1)
        return jnp.maximum((p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:]) / 4, bump)

    return step, jnp.zeros((24, 24))


def household_savings() -> Problem:
    """Macroeconomics: time iteration on an endogenous grid, with two levels of income."""
    assets, income = 20 * np.linspace(0, 1, 60) ** 2, np.array([[0.5], [1.5]])
    switching, interest, patience = np.array([[0.9, 0.1], [0.1, 0.9]]), 1.01, 0.985

    def step(consumption: jax.Array) -> jax.Array:
        today = (patience * interest * (switching @ consumption**-2)) ** -0.5
        needed = (today + assets[None] - income) / interest
        saved = jax.vmap(lambda knots: jnp.interp(assets, knots, assets))(needed)
        return interest * assets[None] + income - saved

    return step, jnp.asarray(income + interest * assets)


HELD_OUT_PROBLEMS: dict[str, Callable[[], Problem]] = {
    problem.__name__: problem
    for problem in (
        bradley_terry,
        deconvolution,
        factor_analysis,
        belief_propagation,
        power_iteration,
        matrix_completion,
        liquid_structure,
        trade_equilibrium,
        queue_passage,
        scaling_by_stress,
        obstacle,
        household_savings,
    )
}
