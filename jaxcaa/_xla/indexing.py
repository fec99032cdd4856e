"""Indexing, without the work of allowing for a negative index."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._xla.meshes import on_mesh


def entry(array: Array, index: Array | int, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array | int, value: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, value.astype(array.dtype), index, axis, allow_negative_indices=False
    )


def paste(matrix: Array, block: Array, column: int) -> Array:
    """Put `block` where `matrix` has zeros: in its first rows, from `column` on."""
    if on_mesh((matrix, block)):
        # An update in place needs the two to be sharded alike.
        below, beyond = np.subtract(matrix.shape, block.shape)
        return matrix + jnp.pad(block, ((0, below), (column, beyond - column)))
    return jax.lax.dynamic_update_slice(matrix, block, (0, column), allow_negative_indices=False)
