"""Indexing, without the work of allowing for a negative index."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.meshes import on_mesh


def entry(array: Array, index: Array | int, axis: int = 0) -> Array:
    if xp.is_numpy(array):
        return array.take(index, axis)
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array | int, value: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, value.astype(array.dtype), index, axis, allow_negative_indices=False
    )


def replaced(vector: Array, index: Array, value: Array) -> Array:
    """`with_entry` for a short vector, as a choice that is fused with what computes the value."""
    if xp.is_numpy(vector):
        return overwrite(vector.copy(), index, value)
    return jnp.where(xp.indices(vector) == index, value, vector)


def overwrite(stack: Array, slot: Array, vector: Array) -> Array:
    """`with_entry` in place. `vmap` alone would make it a scatter, which reads the stack first."""
    if isinstance(stack, np.ndarray):
        stack[slot] = vector
        return stack
    return _overwriter(0)(stack, slot, vector)


@functools.cache
def _overwriter(axis: int) -> Any:
    @jax.custom_batching.custom_vmap
    def write(stack: Array, slot: Array, vector: Array) -> Array:
        return with_entry(stack, slot, vector, axis)

    @write.def_vmap
    def write_all(size: int, batched: Any, stack: Array, slot: Array, vector: Array) -> Any:
        if batched == [True, False, True]:
            return _overwriter(axis + 1)(stack, slot, vector), True
        axes = [0 if is_batched else None for is_batched in batched]
        return jax.vmap(functools.partial(with_entry, axis=axis), axes)(stack, slot, vector), True

    return write


def paste(matrix: Array, block: Array, column: int) -> Array:
    """Put `block` where `matrix` has zeros: in its first rows, from `column` on."""
    if on_mesh((matrix, block)):
        # An update in place needs the two to be sharded alike.
        below, beyond = np.subtract(matrix.shape, block.shape)
        return matrix + jnp.pad(block, ((0, below), (column, beyond - column)))
    return jax.lax.dynamic_update_slice(matrix, block, (0, column), allow_negative_indices=False)
