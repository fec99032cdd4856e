"""Small dense systems. The one at every mix avoids LAPACK, which is slow on a batch of them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from jaxcaa._arrays import xp
from jaxcaa._arrays.batching import one_by_one
from jaxcaa._arrays.indexing import entry, with_entry
from jaxcaa._arrays.meshes import vary_like
from jaxcaa._arrays.passes import combine


def restricted(matrix: Array, used: Array, factors: Array) -> Array:
    """With zeros in the unused rows and columns, and the diagonal times `factors`."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix.copy()
        matrix.ravel()[:: len(matrix) + 1] *= factors
        if not used.all():
            matrix[~used] = matrix[:, ~used] = 0
        return matrix
    index = xp.row_index(used)
    matrix = jnp.where(index[:, None] == index[None], matrix * factors[None], matrix)
    return jnp.where(used[:, None] & used[None], matrix, 0)


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system. An unknown whose pivot is lost in rounding becomes 0.

    In JAX, a batch may lie along trailing axes.
    """
    if xp.is_numpy(matrix):
        return _solve_in_numpy(matrix, right)
    on_cpu = row_by_row if right.ndim == 1 else gauss_jordan
    # Unrolled, several steps fuse into one launch.
    unrolled = functools.partial(gauss_jordan, unroll=True)
    return jax.lax.platform_dependent(matrix, right, cpu=on_cpu, default=unrolled)


def _solve_in_numpy(matrix: Any, right: Any) -> Any:
    matrix = matrix.copy()
    diagonal = matrix.ravel()[:: len(matrix) + 1]
    diagonal += diagonal == 0
    # Rounding may leave it just short of definite, and Cholesky's method then fails.
    for solve in (lapack.dposv, lapack.dgesv):
        *_, solution, failure = solve(matrix.T, right)
        if not failure:
            return solution
    return np.zeros_like(right)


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


def inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`L` with `L L^T = matrix`, and its inverse; NaN if there is none."""
    if not xp.is_numpy(matrix):
        return _inverse_cholesky(matrix)
    try:
        return xp.asarray(factor := np.linalg.cholesky(matrix)), xp.asarray(np.linalg.inv(factor))
    except np.linalg.LinAlgError:
        return matrix * np.nan, matrix * np.nan


def eigenvectors(matrix: Array) -> Array:
    """As columns, from the least eigenvalue of the symmetric matrix to the largest."""
    if not xp.is_numpy(matrix):
        return _eigenvectors(matrix)
    return xp.asarray(np.linalg.eigh(matrix)[1]) if np.isfinite(matrix).all() else matrix * np.nan


# LAPACK's batched routines can deadlock when two run at once.
_never_batched = functools.partial(one_by_one, below=math.inf)
_eigenvectors = _never_batched(lambda matrix: jnp.linalg.eigh(matrix)[1])


@_never_batched
def _inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
