"""Seeded contractions with known solutions, made to tempt a solver to stop too early."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa

# The sizes of the leaves of x.
SHAPES = [(1,), (1, 1), (12,), (8, 4), (30, 10)]
SLOWEST_DIGITS = {"float32": 4, "float64": 6}
WRONG_ABOVE = {"float32": 1e-2, "float64": 1e-6}
MAX_EVALS = 3000


class Contraction(NamedTuple):
    """`z -> matrix @ bent(z) + shift`, in the variables `z = x / units`. All have a batch axis."""

    matrix: Any
    shift: Any
    bends: Any  # how much slope is lost far from the solution, and near it
    centre: Any  # the solution, in z
    units: Any
    start: Any
    rate: Any


def bent(z: Any, centre: Any, bends: Any, xp: Any) -> Any:
    wave = xp.tanh(z - centre)
    return z - bends[0] * (z - centre - wave) - bends[1] * wave


def apply(x: Any, problem: Contraction, xp: Any = jnp) -> Any:
    inner = bent(x / problem.units, problem.centre, problem.bends, xp)
    return problem.units * ((problem.matrix * inner[None]).sum(1) + problem.shift)


def draw_matrix(rng: np.random.Generator, shape: tuple[int, ...], rate: float) -> np.ndarray:
    n, kind = sum(shape), rng.integers(4)
    if kind == 0:  # rates at every scale
        rates = 1 - (1 - rate) ** rng.random(n)
    elif kind == 1:  # one slow mode among fast ones of either sign
        rates = rate * rng.uniform(-0.8, 0.8, n)
    else:
        rates = rate * rng.random(n)
    rates[rng.integers(n)] = rate
    coupling = rng.choice(["none", "within leaves", "all"])
    leaf = np.repeat(np.arange(len(shape)), shape)
    mask = {"none": np.eye(n), "within leaves": leaf[:, None] == leaf, "all": 1}[coupling]
    basis = np.linalg.qr(mask * rng.standard_normal((n, n)))[0]
    matrix = basis * rates @ basis.T
    if kind == 3:  # not symmetric: a small rotation follows
        twist = mask * rng.standard_normal((n, n)) * 0.1 / np.sqrt(n)
        twist -= twist.T
        matrix = np.linalg.solve(np.eye(n) - twist, np.eye(n) + twist) @ matrix
    return matrix


def draw_one(rng: np.random.Generator, shape: tuple[int, ...], dtype: str) -> Contraction:
    n, rate = sum(shape), 1 - 10 ** -rng.uniform(0.3, SLOWEST_DIGITS[dtype])
    matrix = draw_matrix(rng, shape, rate).astype(dtype)
    bends = np.array([[0, 0], [0, 0], [0.5, 0], [0, 0.5]][rng.integers(4)], dtype)
    centre = rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n) + rng.choice([0, 0, 10, 1000])
    centre = centre.astype(dtype)
    shift = centre - matrix.astype(np.longdouble) @ centre.astype(np.longdouble)
    units = np.repeat(10.0 ** (rng.uniform(-3, 3) + rng.choice([0, 3, 6], len(shape))), shape)
    away = 10 ** rng.uniform(-2, 6) * rng.standard_normal(n) / np.sqrt(n)
    start = units * (centre + away) * (rng.random() > 0.2)
    return Contraction(matrix, shift, bends, centre, units, start, rate)


def draw(count: int, shape: tuple[int, ...], dtype: str, seed: int = 0) -> Contraction:
    rng = np.random.default_rng([seed, *shape])
    problems = [draw_one(rng, shape, dtype) for _ in range(count)]
    return Contraction(*(np.array(field, dtype) for field in zip(*problems, strict=True)))


class Long(NamedTuple):
    """`x -> rates * bent(x) + shift`, long enough to be sketched. All have a batch axis."""

    rates: Any
    shift: Any
    bends: Any
    centre: Any
    units: Any
    start: Any
    rate: Any


GRID = 64, 96


def draw_long(count: int, dtype: str, seed: int = 0) -> Long:
    """The slow entries are everywhere, or a few, or along one row or one column of a grid."""
    rng, problems = np.random.default_rng(seed), []
    for i in range(count):
        rate, slow = 1 - 10 ** -rng.uniform(1, SLOWEST_DIGITS[dtype] / 2 + 1), np.zeros(GRID, bool)
        few = np.unravel_index(rng.choice(slow.size, rng.choice([1, 3, 40]), False), GRID)
        slow[(..., few, rng.integers(GRID[0]), (..., rng.integers(GRID[1])))[i % 4]] = True
        rates = np.where(slow, 1 - (1 - rate) * rng.choice([1, 3, 10], GRID), rng.random(GRID) / 2)
        rates, centre = rates.astype(dtype).ravel(), rng.uniform(1, 2, slow.size).astype(dtype)
        # Half of them start with an error in the slow entries alone.
        away = 10 ** rng.uniform(-1, 2) * rng.standard_normal(slow.size)
        start = centre + away * (slow.ravel() | (rng.random() < 0.5))
        shift, bends = centre * (1 - rates.astype(float)), [0.5 * (i % 3 == 0), 0]
        problems.append(Long(rates, shift, bends, centre, np.ones(slow.size), start, rate))
    return Long(*(np.array(field, dtype) for field in zip(*problems, strict=True)))


def solve_long(problem: Long) -> jaxcaa.Solution:
    def step(x: jax.Array) -> jax.Array:
        return problem.rates * bent(x, problem.centre, problem.bends, jnp) + problem.shift

    return jaxcaa.fixed_point(step, problem.start, max_evals=MAX_EVALS)


def as_leaves(x: Any, shape: tuple[int, ...]) -> list[Any]:
    return [x[..., end - size : end] for size, end in zip(shape, np.cumsum(shape), strict=True)]


def on_leaves(x: list[jax.Array], problem: Contraction) -> list[jax.Array]:
    return as_leaves(apply(jnp.concatenate(x), problem), tuple(map(len, x)))


def solve(problem: Contraction, shape: tuple[int, ...], **options: Any) -> jaxcaa.Solution:
    x0 = as_leaves(problem.start, shape)
    return jaxcaa.fixed_point(on_leaves, x0, (problem,), max_evals=MAX_EVALS, **options)


def errors(x: np.ndarray, problems: Contraction, shape: tuple[int, ...]) -> np.ndarray:
    """Of the worst leaf: its worst entry's error, over its largest entry."""
    truth = problems.units.astype(float) * problems.centre
    pairs = zip(as_leaves(np.abs(x - truth), shape), as_leaves(np.abs(truth), shape), strict=True)
    return np.max([error.max(1) / size.max(1) for error, size in pairs], 0)


def is_right(error: np.ndarray, problems: Contraction) -> np.ndarray:
    return error <= WRONG_ABOVE[problems.rate.dtype.name]
