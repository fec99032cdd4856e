"""Where arrays may end up, as far as tracing can tell. The answers only choose the faster code."""

from typing import Any

import jax
from jax import device_count


def on_mesh(tree: Any) -> bool:
    return any(not jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(tree))


def may_regroup(tree: Any) -> bool:
    """Whether the sizes are known, and no axis carries a sharding."""
    sizes = (leaf.size for leaf in jax.tree.leaves(tree))
    return not any(map(jax.export.is_symbolic_dim, sizes)) and not on_mesh(tree)


def on_one_device(tree: Any) -> bool:
    """With more devices at hand, `jit` may still shard an array whose type does not show it."""
    return device_count() == 1 and may_regroup(tree)


def on_one_cpu(tree: Any) -> bool:
    return on_one_device(tree) and jax.default_backend() == "cpu"
