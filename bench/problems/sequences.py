"""Sequences of related fixed-point problems. Each solve starts from the last solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from bench.problems.classic import breast_cancer, digits

LENGTH = 25
TIME = np.linspace(0, 1, LENGTH)


class Sequence(NamedTuple):
    fn: Callable[[jax.Array, jax.Array, Any], jax.Array]  # of x, the last solution and a setting
    x0: np.ndarray
    settings: Any  # one for each solve, along the first axis


def _second_difference(size: int) -> np.ndarray:
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def _symmetric(rates: np.ndarray, seed: int) -> np.ndarray:
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(rates),) * 2))[0]
    return axes * rates @ axes.T


def coupled_tube() -> Sequence:
    """Time steps of a fluid and a stiffening wall, solved in turn. The added mass overshoots."""
    size = 100
    place, laplacian = np.linspace(0, 1, size), _second_difference(size) * size**2
    added_mass = 120 * np.linalg.inv(laplacian)
    compliance = np.linalg.inv(np.eye(size) + 2e-4 * laplacian)

    def step(wall: jax.Array, last: jax.Array, t: jax.Array) -> jax.Array:
        inflow = jnp.sin(6 * t + 0.3) * (1 - place) + jnp.exp(-((place - t) ** 2) / 0.01)
        pressure = inflow - added_mass @ ((wall - last) * (1 + 0.2 * jnp.tanh(wall)))
        return compliance @ (pressure / (1 + 0.3 * jnp.tanh(wall) ** 2))

    return Sequence(step, np.zeros(size), TIME)


def _backward_euler(side: int, diffusion: float) -> Sequence:
    """Jacobi sweeps for a reaction and diffusion on a square, with a source that moves."""
    down, across = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]

    def step(u: jax.Array, last: jax.Array, t: jax.Array) -> jax.Array:
        p = jnp.pad(u, 1)
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        source = jnp.exp(-30 * ((down - 0.2 - 0.6 * t) ** 2 + (across - 0.5 - t**2 / 4) ** 2))
        return (last + source + diffusion * around) / (1 + 4 * diffusion + 0.3 * u**2)

    return Sequence(step, np.zeros((side, side)), TIME)


def ridge_path() -> Sequence:
    """Gradient steps on logistic regression, as the ridge falls from 0.1 to 0.001."""
    x, y = breast_cancer()
    lipschitz = np.linalg.norm(x, 2) ** 2 / (4 * len(y))

    def step(w: jax.Array, _: Any, ridge: jax.Array) -> jax.Array:
        slope = -x.T @ (y * jax.nn.sigmoid(-y * (x @ w))) / len(y) + ridge * w
        return w - slope / (lipschitz + ridge)

    return Sequence(step, np.zeros(30), np.geomspace(0.1, 1e-3, LENGTH))


def lasso_path() -> Sequence:
    """Proximal gradient steps, as the penalty falls and weights enter."""
    x, y = breast_cancer()
    gram, aim, lipschitz = x.T @ x, x.T @ y, np.linalg.norm(x, 2) ** 2

    def step(w: jax.Array, _: Any, penalty: jax.Array) -> jax.Array:
        z = w - (gram @ w - aim) / lipschitz
        return jnp.sign(z) * jnp.maximum(abs(z) - penalty / lipschitz, 0)

    return Sequence(step, np.zeros(30), abs(aim).max() * np.geomspace(0.5, 0.01, LENGTH))


def layer_in_training() -> Sequence:
    """An equilibrium layer of width 200, whose weights and input take small random steps."""
    rng, width = np.random.default_rng(0), 200
    walk = np.cumsum(rng.normal(size=(LENGTH, width, width + 1)), 0) * 2e-3 / width**0.5
    weights = _symmetric(0.995 * np.cos(np.linspace(0, 2, width)), 1) + walk[..., 1:]
    inputs = 0.01 * rng.normal(size=width) + walk[..., 0]
    return Sequence(lambda z, _, p: jnp.tanh(p[0] @ z + p[1]), np.zeros(width), (weights, inputs))


def moving_sinkhorn() -> Sequence:
    """Log-domain Sinkhorn between two clouds of 100 points, of which one drifts."""
    source, target, velocity = np.random.default_rng(0).uniform(size=(3, 100, 2))
    clouds = target + 0.2 * TIME[:, None, None] * (velocity - 0.3)
    costs = ((source[:, None] - clouds[:, None]) ** 2).sum(-1) / 0.01

    def step(f: jax.Array, _: Any, cost: jax.Array) -> jax.Array:
        return -logsumexp(-logsumexp(f[:, None] - cost, 0)[None] - cost, 1)

    return Sequence(step, np.zeros(100), costs)


def right_hand_sides(size: int) -> Sequence:
    """One operator, and unrelated right-hand sides."""
    matrix = _symmetric(1 - np.geomspace(3e-3, 1, size) ** 0.8, 0)
    sides = np.random.default_rng(1).normal(size=(LENGTH, size))
    return Sequence(lambda x, _, b: matrix @ x + b, np.zeros(size), sides)


def demand_estimation() -> Sequence:
    """Shares of 40 products are inverted at each trial of a search for the spread of tastes."""
    rng = np.random.default_rng(0)
    traits, tastes = rng.normal(size=(40, 3)), rng.normal(size=(3, 200))

    def shares(utility: jax.Array, spread: jax.Array) -> jax.Array:
        odds = jnp.exp(utility[:, None] + traits * spread @ tastes)
        return (odds / (1 + odds.sum(0))).mean(1)

    observed = shares(rng.normal(size=40) - 2, np.ones(3))
    trials = 1 + 0.5 * 0.8 ** np.arange(LENGTH)[:, None] * rng.normal(size=(LENGTH, 3))
    return Sequence(lambda u, _, s: u + jnp.log(observed / shares(u, s)), np.zeros(40), trials)


def engine_replacement() -> Sequence:
    """Soft value iteration over 90 mileages, at each trial of the costs."""
    rng, mileage = np.random.default_rng(0), np.arange(90)
    wear = sum(p * np.eye(90)[np.minimum(mileage + k, 89)] for k, p in enumerate((0.35, 0.6, 0.05)))
    trials = np.array([10, 0.03]) * np.exp(0.3 * (1 - TIME[:, None]) * rng.normal(size=(LENGTH, 2)))

    def step(value: jax.Array, _: Any, costs: jax.Array) -> jax.Array:
        later = 0.99 * wear @ value
        return jnp.logaddexp(later - costs[1] * mileage, later[0] - costs[0])

    return Sequence(step, np.zeros(90), trials)


def _operators(seeds: np.ndarray) -> Sequence:
    matrices = np.stack([_symmetric(1 - np.geomspace(0.02, 1, 60), seed) for seed in seeds])
    sides = np.cumsum(np.random.default_rng(0).normal(size=(LENGTH, 60)), 0) / 10

    def step(x: jax.Array, _: Any, setting: Any) -> jax.Array:
        return setting[0] @ (0.9 * x + 0.1 * jnp.sin(x)) + setting[1]

    return Sequence(step, np.zeros(60), (matrices, sides))


def sliding_em() -> Sequence:
    """EM for the means of five overlapping normal laws, on a window that slides over a stream."""
    rng = np.random.default_rng(0)
    centres = 1.1 * rng.normal(size=(5, 4))
    stream = centres[rng.integers(5, size=2500)] + rng.normal(size=(2500, 4))

    def step(means: jax.Array, _: Any, window: jax.Array) -> jax.Array:
        shares = jax.nn.softmax(window @ means.T - (means**2).sum(1)[None] / 2)
        return shares.T @ window / shares.sum(0)[:, None]

    return Sequence(step, centres, np.stack([stream[20 * i :][:2000] for i in range(LENGTH)]))


def label_spreading() -> Sequence:
    """Scores spread over the graph of 500 similar digits, from another seed each time."""
    x = digits()[0][:500]
    distances = ((x[:, None] - x[None]) ** 2).sum(-1)
    near = distances <= np.sort(distances, 1)[:, 8:9]
    links = (near | near.T) / (near | near.T).sum(0)
    return Sequence(lambda p, _, seed: 0.98 * links @ p + seed, np.zeros(500), np.eye(500)[:LENGTH])


def cooling_magnet() -> Sequence:
    """The mean field of 150 spins with random couplings, as the temperature falls."""
    rng = np.random.default_rng(0)
    couplings = np.triu(rng.normal(size=(150, 150)), 1) / 150**0.5
    couplings, field = couplings + couplings.T, 0.05 * rng.normal(size=150)

    def step(m: jax.Array, _: Any, beta: jax.Array) -> jax.Array:
        return (m + jnp.tanh(beta * (couplings @ m + field))) / 2

    return Sequence(step, np.zeros(150), np.linspace(0.4, 0.55, LENGTH))


SEQUENCES: dict[str, Callable[[], Sequence]] = {
    "coupled_tube": coupled_tube,
    "implicit_steps": lambda: _backward_euler(20, 5.0),
    "implicit_steps_long": lambda: _backward_euler(64, 30.0),
    "ridge_path": ridge_path,
    "lasso_path": lasso_path,
    "layer_in_training": layer_in_training,
    "moving_sinkhorn": moving_sinkhorn,
    "right_hand_sides": lambda: right_hand_sides(50),
    "right_hand_sides_300": lambda: right_hand_sides(300),
    "demand_estimation": demand_estimation,
    "engine_replacement": engine_replacement,
    "jump_half_way": lambda: _operators(np.arange(LENGTH) * 2 // LENGTH),
    "unrelated": lambda: _operators(np.arange(LENGTH)),
}
HELD_OUT: dict[str, Callable[[], Sequence]] = {
    "sliding_em": sliding_em,
    "label_spreading": label_spreading,
    "cooling_magnet": cooling_magnet,
}
