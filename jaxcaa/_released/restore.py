"""Open what any release has saved."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa import _versions
from jaxcaa._arrays import storing
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive.state import AdaptiveState
from jaxcaa._optax.state import Tracker
from jaxcaa._released import layouts, migrations
from jaxcaa._released.reading import Reader, joined, name_of

# For each state that has a version: its old layout, and the way from there.
_MIGRATIONS: dict[type, Any] = {
    AdaptiveState: (migrations.old_adaptive, migrations.adaptive),
    Tracker: (migrations.old_tracker, migrations.tracker),
}


def restore(fresh: PyTree, saved: Any) -> PyTree:
    """Open a state that this release or any earlier one has saved.

    It keeps the inner optimiser's state, the counters, `C` and the snapshots. It runs outside
    `jit`, and shards each array as the one in `fresh` is.

    Args:
        fresh: What `init` or `empty_history` gives, with the same settings and shapes as then. It
            may be any pytree that holds such states.
        saved: A list of the leaves, an unpickled object, or what orbax or `flax.serialization`
            reads without a target.

    Returns:
        A pytree like `fresh`.

    Raises:
        ValueError: If `saved` has other leaves or shapes, or is from a newer release.
        TypeError: If it has other dtypes.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxcaa
        >>> method, x = jaxcaa.Adaptive(), jnp.ones(3)
        >>> x, state = method.update(method.init(x), x, jnp.cos(x))
        >>> state = jaxcaa.restore(method.init(x), jax.tree.leaves(state))
    """
    reader = Reader(saved)

    def read(path: Any, node: Any) -> Any:
        name = name_of(path)
        if type(node) not in _MIGRATIONS:
            return reader.read(node, name)
        if _versions.is_version(version := reader.peek(joined(name, "version"))):
            if np.max(version) > _versions.CURRENT:
                raise ValueError("saved is from a newer release of jaxcaa. Upgrade to open it.")
            return reader.read(node, name)
        return _migrated(node, reader, name)

    restored = jax.tree.map_with_path(read, fresh, is_leaf=lambda node: type(node) in _MIGRATIONS)
    reader.require_all_read()
    return jax.tree.map(_placed_like, restored, fresh)


def _migrated(fresh: Any, reader: Reader, name: str) -> Any:
    old_layout, migrate = _MIGRATIONS[type(fresh)]
    # The version has an axis for each `vmap` that the state was made under.
    for _ in range(np.ndim(fresh.version)):
        old_layout = jax.vmap(old_layout)
        migrate = jax.vmap(migrate)
    loaded = storing.load(fresh)
    like = jax.tree.map(jnp.asarray, old_layout(loaded))
    old = reader.read(like, name, layouts.NAMES_IN_0_1[type(like)])
    return storing.store(jax.tree.map(jnp.array, migrate(loaded, old)))


def _placed_like(leaf: Any, like: Any) -> Any:
    is_placed = isinstance(like, jax.Array) and like.committed
    return jax.device_put(leaf, like.sharding) if is_placed else leaf
