"""Factorisations of matrices that are too large for `elimination`, and are needed once a solve."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.batching import never_together_on_cpu


@never_together_on_cpu
def inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`L` with `L L^T = matrix`, and its inverse."""
    factor, identity = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@never_together_on_cpu
def eigenvectors(matrix: Array) -> Array:
    """As columns, from the least eigenvalue of the symmetric matrix to the largest."""
    return jnp.linalg.eigh(matrix)[1]
