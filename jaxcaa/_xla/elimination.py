"""Solve a small linear system without LAPACK, whose batched routines are slow at this size.

A batch may lie along trailing axes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.indexing import entry, with_entry
from jaxcaa._xla.meshes import vary_like
from jaxcaa._xla.passes import combine

# Up to this size, a batch spends more on the trips of a loop than on arithmetic.
_TINY = 6


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system. An unknown whose pivot is lost in rounding becomes 0."""
    rows = jnp.concatenate([matrix, right[:, None]], 1)
    if right.ndim > 1 and len(right) <= _TINY:
        return in_a_straight_line(rows)
    return jax.lax.platform_dependent(rows, cpu=row_by_row, default=in_a_straight_line)


def row_by_row(rows: Array) -> Array:
    """Each row of the upper triangle is one product with a vector, which a CPU vectorises."""
    size, index = len(rows), _index(rows[:, 0])

    def reduce_row(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverses = carry
        shares = jnp.where(index == j, 1, -entry(rows, j, 1) * inverses)
        if shares.ndim == 1:
            row = combine(shares, rows)
        else:
            row = sum((shares[i] * rows[i] for i in range(1, size)), shares[0] * rows[0])
        return with_entry(rows, j, row), with_entry(inverses, j, _inverse(entry(row, j)))

    start = vary_like((rows, jnp.zeros_like(rows[:, 0])), rows)
    rows, inverses = jax.lax.fori_loop(0, size, reduce_row, start)

    def substitute(done: Array, right: Array) -> Array:
        j = size - 1 - done
        unknown = entry(right, j) * entry(inverses, j)
        return jnp.where(index < j, right - entry(rows, j, 1) * unknown, right)

    return jax.lax.fori_loop(0, size, substitute, rows[:, size]) * inverses


def in_a_straight_line(rows: Array) -> Array:
    """Gauss-Jordan elimination, unrolled so that several steps fuse into one kernel."""
    for j in range(len(rows)):
        pivot_row = rows[j : j + 1, 1:] * _inverse(rows[j : j + 1, :1])
        rows = jnp.where(_index(rows) == j, pivot_row, rows[:, 1:] - rows[:, :1] * pivot_row)
    return rows[:, 0]


def _index(like: Array) -> Array:
    return jax.lax.broadcasted_iota(int, (len(like),) + (1,) * (like.ndim - 1), 0)


def _inverse(pivot: Array) -> Array:
    return 1 / jnp.where(pivot > jnp.finfo(pivot.dtype).eps / 16, pivot, jnp.inf)
