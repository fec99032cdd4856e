"""Factorisations of matrices that are too large for `elimination`, and are needed once a solve."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.batching import one_by_one

# LAPACK's batched routines can deadlock when two run at once.
_never_batched = functools.partial(one_by_one, below=math.inf)


@_never_batched
def inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`L` with `L L^T = matrix`, and its inverse."""
    factor, identity = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@_never_batched
def eigenvectors(matrix: Array) -> Array:
    """As columns, from the least eigenvalue of the symmetric matrix to the largest."""
    return jnp.linalg.eigh(matrix)[1]
