"""Carry a loop's scalars in one vector for each dtype.

XLA makes a kernel and a copy for every array that a loop carries. On a cheap map, compiling and
launching those for two dozen scalars costs more than all the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa._trees import PyTree


def packer(like: PyTree) -> tuple[Callable[[PyTree], Any], Callable[[Any], PyTree]]:
    """`pack` and `unpack`, for pytrees with the structure and types of `like`."""
    leaves, structure = jax.tree.flatten(like)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        if leaf.ndim == 0 and leaf.dtype in (jnp.int32, jnp.float32, jnp.float64):
            groups.setdefault(leaf.dtype, []).append(i)
    packed = {i for group in groups.values() for i in group}

    def pack(tree: PyTree) -> Any:
        leaves = jax.tree.leaves(tree)
        vectors = [_vector([leaves[i] for i in group]) for group in groups.values()]
        return vectors, [None if i in packed else leaf for i, leaf in enumerate(leaves)]

    def unpack(bundle: Any) -> PyTree:
        vectors, leaves = bundle[0], list(bundle[1])
        for vector, group in zip(vectors, groups.values(), strict=True):
            for place, i in enumerate(group):
                leaves[i] = vector[place]
        return jax.tree.unflatten(structure, leaves)

    return pack, unpack


def packed_cond(condition: jax.Array, if_true: Any, if_false: Any) -> PyTree:
    """`if_false` is traced twice, so it should be the shorter."""
    pack, unpack = packer(jax.eval_shape(if_false))
    return unpack(jax.lax.cond(condition, lambda: pack(if_true()), lambda: pack(if_false())))


def _vector(scalars: list[jax.Array]) -> jax.Array:
    """`jnp.stack`, in a form that XLA fuses with what computes the scalars."""
    index = jax.lax.iota(np.int32, len(scalars))
    vector = jnp.broadcast_to(scalars[0], index.shape)
    for place, scalar in enumerate(scalars[1:], 1):
        vector = jax.lax.select(
            jax.lax.eq(index, np.int32(place)), jax.lax.broadcast(scalar, index.shape), vector
        )
    return vector
