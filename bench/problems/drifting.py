"""Seeded sequences of contractions with known solutions, to tempt a history into a wrong stop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench.problems import contractions
from bench.problems.contractions import Contraction

LENGTH = 8


def draw(count: int, shape: tuple[int, ...], dtype: str, seed: int = 0) -> Contraction:
    """With two batch axes. At each step the matrix stays, drifts or is replaced, and the solution
    moves by anything from next to nothing to its own size, often along the slow modes alone."""
    rng, problems = np.random.default_rng([seed, *shape]), []
    for _ in range(count):
        now = contractions.draw_one(rng, shape, dtype)
        for _ in range(LENGTH):
            problems.append(now)
            other = contractions.draw_one(rng, shape, dtype)
            share = rng.choice([0, (1 - now.rate) * rng.random(), 1], p=[0.4, 0.45, 0.15])
            matrix = ((1 - share) * now.matrix + share * other.matrix).astype(dtype)
            move = rng.standard_normal(len(matrix))
            move = np.linalg.matrix_power(matrix.astype(float), rng.choice([0, 64])) @ move
            move *= 10 ** -rng.uniform(0, 7) / max(abs(move).max(), 1e-300)
            centre = (now.centre + 0.4 * move * abs(now.centre).min()).astype(dtype)
            shift = centre - matrix.astype(np.longdouble) @ centre.astype(np.longdouble)
            rate = (1 - share) * now.rate + share * other.rate
            now = now._replace(matrix=matrix, centre=centre, shift=shift, rate=rate)
    fields = (np.array(field, dtype) for field in zip(*problems, strict=True))
    return Contraction._make(field.reshape(count, LENGTH, *field.shape[1:]) for field in fields)


def solve(sequence: Contraction, shape: tuple[int, ...], reuses: bool = True) -> jaxcaa.Solution:
    def step(carry: Any, problem: Contraction) -> Any:
        sol = contractions.solve(problem._replace(start=carry[0]), shape, history=carry[1])
        value = jnp.concatenate(sol.value)
        return (value, sol.history), (value, sol.converged, sol.num_evals, sol.error_estimate)

    start = sequence.start[0]
    history = jaxcaa.empty_history(contractions.as_leaves(start, shape)) if reuses else None
    return jax.lax.scan(step, (start, history), sequence)[1]


def solve_all(sequences: Contraction, shape: tuple[int, ...], reuses: bool = True) -> Any:
    """The results and the problems, each with one batch axis."""
    results = jax.lax.map(lambda sequence: solve(sequence, shape, reuses), sequences)
    return jax.tree.map(lambda a: np.reshape(a, (-1, *a.shape[2:])), (results, sequences))
