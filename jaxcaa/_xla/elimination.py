"""Solve a small linear system without LAPACK, whose batched routines are slow at this size."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.indexing import entry, with_entry
from jaxcaa._xla.meshes import vary_like
from jaxcaa._xla.passes import combine


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system. An unknown whose pivot is lost in rounding becomes 0."""
    return jax.lax.platform_dependent(matrix, right, cpu=row_by_row, default=in_a_straight_line)


def row_by_row(matrix: Array, right: Array) -> Array:
    """With `matrix = L D L^T`, turn the rows of `[matrix I]` into those of `[D L^T, L^-1]`.

    Each row is one product with a vector, the only way that a CPU vectorises short rows.
    """
    size = len(matrix)

    def reduce_row(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverses = carry
        row = combine(jnp.where(jnp.arange(size) == j, 1, -entry(rows, j, 1) * inverses), rows)
        return with_entry(rows, j, row), with_entry(inverses, j, _inverse(entry(row, j)))

    start = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), jnp.zeros_like(right)
    rows, inverses = jax.lax.fori_loop(0, size, reduce_row, vary_like(start, matrix))
    lower = rows[:, size:]
    return combine(jnp.sum(lower * right[None], 1) * inverses, lower)


def in_a_straight_line(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination, unrolled so that a GPU fuses several steps into one launch."""
    size = len(matrix)

    def eliminate(j: Array, rows: Array) -> Array:
        row = entry(rows, j)
        row = (row * _inverse(entry(row, j)))[None]
        return jnp.where(
            jnp.arange(size)[:, None] == j, row, rows - entry(rows, j, 1)[:, None] * row
        )

    rows = jnp.hstack([matrix, right[:, None]])
    return jax.lax.fori_loop(0, size, eliminate, rows, unroll=True)[:, size]


def _inverse(pivot: Array) -> Array:
    return 1 / jnp.where(pivot > jnp.finfo(pivot.dtype).eps / 16, pivot, jnp.inf)
