"""Solve a small linear system without LAPACK, whose batched routines are slow at this size."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.indexing import entry, with_entry
from jaxcaa._xla.meshes import vary_like
from jaxcaa._xla.passes import combine


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system. An unknown whose pivot is lost in rounding becomes 0.

    A batch may lie along trailing axes.
    """
    on_cpu = row_by_row if right.ndim == 1 else gauss_jordan
    # Unrolled, several steps fuse into one launch.
    unrolled = functools.partial(gauss_jordan, unroll=True)
    return jax.lax.platform_dependent(matrix, right, cpu=on_cpu, default=unrolled)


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


def gauss_jordan(matrix: Array, right: Array, unroll: bool = False) -> Array:
    index = jax.lax.broadcasted_iota(int, right.shape, 0)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, right = carry
        column = entry(rows, j, 1)
        inverse = _inverse(entry(column, j))[None]
        shares = jnp.where(index == j, 1 - inverse, column * inverse)
        return rows - shares[:, None] * entry(rows, j)[None], right - shares * entry(right, j)[None]

    return jax.lax.fori_loop(0, len(right), eliminate, (matrix, right), unroll=unroll)[1]


def _inverse(pivot: Array) -> Array:
    return 1 / jnp.where(pivot > jnp.finfo(pivot.dtype).eps / 16, pivot, jnp.inf)
