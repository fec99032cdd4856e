"""Seeded minimisations with known solutions, whose entries are in units up to 1e6 apart."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa

SIZES = 2, 6, 20
WRONG_ABOVE = {"float32": 1e-2, "float64": 1e-6}


class Bowl(NamedTuple):
    """A convex function of `matrix @ (x / units - centre)`. All fields have a batch axis."""

    matrix: Any
    centre: Any
    units: Any
    shape: Any  # how much of it is a parabola, a rounded cone and a quartic
    offset: Any
    start: Any


def draw(count: int, size: int, dtype: str, seed: int = 0) -> Bowl:
    rng, problems = np.random.default_rng([seed, size]), []
    for _ in range(count):
        turn = (
            np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.7 else np.eye(size)
        )
        matrix = 10 ** rng.uniform(-1.5, 0, (size, 1)) * turn
        centre = rng.choice([-1, 1], size) * rng.uniform(0.5, 2, size)
        units, shape = (
            10 ** rng.uniform(-3, 3, size),
            [[1, 0, 0], [0, 1, 0], [1, 0, 1]][rng.integers(3)],
        )
        start = units * (centre + 10 ** rng.uniform(-1, 1) * rng.normal(size=size))
        problems.append(
            Bowl(
                matrix, centre, units, shape, rng.choice([0, 1, 100]), start * (rng.random() > 0.2)
            )
        )
    return Bowl(*(np.array(field, dtype) for field in zip(*problems, strict=True)))


def height(x: jax.Array, bowl: Bowl) -> jax.Array:
    squares = (bowl.matrix @ (x / bowl.units - bowl.centre)) ** 2
    terms = squares, squares / (1 + jnp.sqrt(1 + squares)), squares**2
    return bowl.offset + bowl.shape @ jnp.stack(terms).sum(1)


def solve(bowl: Bowl) -> jaxcaa.Solution:
    return jaxcaa.minimize(height, bowl.start, (bowl,))


def is_right(x: Any, bowls: Bowl) -> np.ndarray:
    """Every entry is, in its own units."""
    errors = np.abs(np.asarray(x, float) / bowls.units / bowls.centre - 1)
    return errors.max(1) <= WRONG_ABOVE[bowls.units.dtype.name]
