"""Hold a pytree's scalars in one vector.

A GPU launches a kernel for every array that enters or leaves a loop or a branch. On a cheap map,
three dozen of them cost more than all the arithmetic. A CPU gains nothing from it.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

_PACKED_TYPES = tuple(map(np.dtype, (bool, np.int32, np.float32, np.float64)))


@jax.tree_util.register_pytree_node_class
class Held:
    """A pytree, to be read as `value`. No derivative passes through it."""

    def __init__(self, layout: Any, vector: Any, others: list[Any]) -> None:
        self._layout, self._vector, self._others = layout, vector, others

    @property
    def value(self) -> Any:
        (structure, scalars), leaves = self._layout, list(self._others)
        held = jax.numpy.unstack(self._vector) if scalars else ()
        for (i, dtype), scalar in zip(scalars, held, strict=True):
            leaves[i] = _recast(scalar, dtype)
        return jax.tree.unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._vector, self._others), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Any, arrays: Any) -> "Held":
        return cls(layout, *arrays)


def hold(tree: Any) -> Held:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jax.numpy.asarray(leaf) for leaf in leaves]
    scalars = {i: a.dtype for i, a in enumerate(leaves) if not a.ndim and a.dtype in _PACKED_TYPES}
    # A float64 holds each of the others exactly. So does an int32, a float32 by its bits.
    wide = np.dtype(np.float64)
    dtype = wide if wide in scalars.values() else np.dtype(np.int32)
    vector = stack([_recast(leaves[i], dtype) for i in scalars]) if scalars else None
    others = [None if i in scalars else leaf for i, leaf in enumerate(leaves)]
    return Held((structure, tuple(scalars.items())), vector, others)


def stack(scalars: list[Array]) -> Array:
    """`jnp.stack`, as a choice between them, which unlike it is fused with what computes them."""
    size = len(scalars)
    return lax.select_n(lax.iota(np.int32, size), *(lax.broadcast(s, [size]) for s in scalars))


def _recast(scalar: Array, dtype: Any) -> Array:
    if {scalar.dtype.name, dtype.name} == {"float32", "int32"}:
        return lax.bitcast_convert_type(scalar, dtype)
    return lax.convert_element_type(scalar, dtype)
