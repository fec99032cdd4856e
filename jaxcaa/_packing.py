"""Carry a loop's scalars in one vector.

XLA makes a kernel and a copy for every array that a loop carries, and each kernel repeats the work
that it shares with the others. On a cheap map, two dozen of them cost more than all the arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcaa._trees import PyTree

Packed = tuple[Array, list[Array | None]]


class Packer:
    """For pytrees with the structure and types of `like`. No derivative passes through a pack."""

    def __init__(self, like: PyTree, real: Any) -> None:
        """Scalars of dtype `real`, and those of int32, are held as integers of that width."""
        leaves, self._structure = jax.tree.flatten(like)
        self._bits = np.dtype(f"int{jnp.finfo(real).bits}")
        self._scalars = {
            i: leaf.dtype
            for i, leaf in enumerate(leaves)
            if not leaf.ndim and leaf.dtype in (np.int32, real)
        }

    def pack(self, tree: PyTree) -> Packed:
        return self._merge(lax.full([len(self._scalars)], 0, self._bits), None, tree)

    def unpack(self, packed: Packed) -> PyTree:
        leaves = list(packed[1])
        for (i, dtype), bits in zip(self._scalars.items(), jnp.unstack(packed[0]), strict=True):
            leaves[i] = _recast(bits, dtype)
        return jax.tree.unflatten(self._structure, leaves)

    def update(self, packed: Packed, before: PyTree, after: PyTree) -> Packed:
        """`pack(after)`, given that `before` was unpacked from `packed`."""
        return self._merge(packed[0], jax.tree.leaves(before), after)

    def _merge(self, vector: Array, held: list[Array] | None, tree: PyTree) -> Packed:
        leaves, index = jax.tree.leaves(tree), lax.iota(np.int32, len(vector))
        # Unlike `jnp.stack`, selects are fused with what computes the scalars.
        for place, i in enumerate(self._scalars):
            if held is None or leaves[i] is not held[i]:
                bits = lax.broadcast(_recast(leaves[i], self._bits), vector.shape)
                vector = lax.select(lax.eq(index, np.int32(place)), bits, vector)
        return vector, [None if i in self._scalars else leaf for i, leaf in enumerate(leaves)]


def _recast(scalar: Array, dtype: Any) -> Array:
    if scalar.dtype.kind == dtype.kind:
        return lax.convert_element_type(scalar, dtype)
    return lax.bitcast_convert_type(scalar, dtype)
