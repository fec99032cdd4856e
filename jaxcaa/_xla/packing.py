"""Hold a pytree's scalars in one vector.

XLA makes a kernel for every array that a loop carries, and each kernel repeats the work that it
shares with the others. On a cheap map, three dozen of them cost more than all the arithmetic.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

Packed = tuple[Array, list[Array | None]]

_PACKED_TYPES = tuple(map(np.dtype, (bool, np.int32, np.float32, np.float64)))


class Packer:
    """For pytrees with the structure and types of `like`. No derivative passes through a pack."""

    def __init__(self, like: Any) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._scalars = {
            i: leaf.dtype
            for i, leaf in enumerate(leaves)
            if isinstance(leaf, Array) and not leaf.ndim and leaf.dtype in _PACKED_TYPES
        }
        # A float64 holds each of the others exactly. So does an int32, a float32 by its bits.
        wide = np.dtype(np.float64)
        self._dtype = wide if wide in self._scalars.values() else np.dtype(np.int32)

    def pack(self, tree: Any) -> Packed:
        leaves, size = jax.tree.leaves(tree), len(self._scalars)
        vector, index = lax.full([size], 0, self._dtype), lax.iota(np.int32, size)
        # Unlike `jnp.stack`, selects are fused with what computes the scalars.
        for place, i in enumerate(self._scalars):
            held = lax.broadcast(_recast(leaves[i], self._dtype), [size])
            vector = lax.select(lax.eq(index, np.int32(place)), held, vector)
        return vector, [None if i in self._scalars else leaf for i, leaf in enumerate(leaves)]

    def unpack(self, packed: Packed) -> Any:
        leaves = list(packed[1])
        for place, (i, dtype) in enumerate(self._scalars.items()):
            leaves[i] = _recast(lax.index_in_dim(packed[0], place, keepdims=False), dtype)
        return jax.tree.unflatten(self._structure, leaves)


def _recast(scalar: Array, dtype: Any) -> Array:
    if {scalar.dtype.name, dtype.name} == {"float32", "int32"}:
        return lax.bitcast_convert_type(scalar, dtype)
    return lax.convert_element_type(scalar, dtype)
