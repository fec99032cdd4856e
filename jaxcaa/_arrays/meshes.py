"""What an array's type tells about the devices that it lies on, and about its size."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array


def on_mesh(tree: Any) -> bool:
    return any(not jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(tree))


def may_reshape(tree: Any) -> bool:
    """Whether the sizes are known, and no axis carries a sharding."""
    sizes = (jax.typeof(leaf).size for leaf in jax.tree.leaves(tree))
    return not any(map(jax.export.is_symbolic_dim, sizes)) and not on_mesh(tree)


def varying_axes(tree: Any) -> frozenset[Any]:
    """Under `shard_map`, the mesh axes along which some leaf differs from device to device."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary_like(tree: Any, like: Any) -> Any:
    """`tree`, typed to lie on the devices as `like` does, as a loop's first state must be."""
    axes = varying_axes(like)
    mesh = jax.sharding.get_abstract_mesh()

    def vary(leaf: Array) -> Array:
        # A constant is on no mesh, so `vmap` could not give it an axis that is sharded.
        if mesh.explicit_axes and not on_mesh(leaf):
            leaf = jax.reshard(leaf, jax.P())
        missing = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree) if axes or mesh.explicit_axes else tree


def zeros_of_type(kind: Any) -> Array:
    sharding = kind.sharding if any(kind.sharding.spec) else None
    return jax.lax.full(kind.shape, 0, kind.dtype, sharding=sharding)


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Compute in float64 on the device that is nearest to NumPy, whatever the user has set."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX was told to use another platform alone
        device = jax.local_devices()[0]
    no_mesh = jax.sharding.get_abstract_mesh().empty
    with (
        contextlib.nullcontext() if no_mesh else jax.set_mesh(None),
        jax.enable_x64(True),
        jax.default_device(device),
    ):
        yield
