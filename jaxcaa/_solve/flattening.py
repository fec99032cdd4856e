"""On one device, a solve works on long vectors, whatever the shapes in `x`.

Short axes are not vectorised, and every leaf costs kernels of its own. Across devices the shapes
stay, since they carry the sharding.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcaa._placement import on_one_device
from jaxcaa._trees import PyTree

# A longer leaf is only reshaped, which needs no copy.
_LONGEST_JOINED = 4096


def flattener(like: PyTree) -> tuple[Callable[[PyTree], Any], Callable[[Any], PyTree]]:
    """`flatten` and `restore`, for pytrees with the structure and types of `like`."""
    if not on_one_device(like):
        return lambda tree: tree, lambda tree: tree
    examples, structure = jax.tree.flatten(like)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(examples):
        groups.setdefault(leaf.dtype.name if leaf.size <= _LONGEST_JOINED else i, []).append(i)

    def flatten(tree: PyTree) -> Any:
        leaves = jax.tree.leaves(tree)
        return [jnp.concatenate([leaves[i].ravel() for i in group]) for group in groups.values()]

    def restore(vectors: Any) -> PyTree:
        leaves = list(examples)
        for vector, group in zip(vectors, groups.values(), strict=True):
            pieces = jax.lax.split(vector, [examples[i].size for i in group])
            for i, piece in zip(group, pieces, strict=True):
                leaves[i] = piece.reshape(examples[i].shape)
        return jax.tree.unflatten(structure, leaves)

    return flatten, restore
