"""Read saved leaves, in their order or by their names, into pytrees of a known layout."""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa import _inputs
from jaxcaa._arrays.trees import PyTree


def name_of(path: Any) -> str:
    """It is the same for an object, and for the dictionaries and lists that it is saved as."""
    return jax.tree_util.keystr(path, simple=True, separator="/")


def joined(*names: str) -> str:
    return "/".join(filter(None, names))


class Reader:
    def __init__(self, saved: Any) -> None:
        is_flat = type(saved) in (list, tuple) and jax.tree_util.all_leaves(saved)
        self.in_order = collections.deque(saved) if is_flat else None
        self.by_name = {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(saved)}
        self.by_name = {} if is_flat else self.by_name

    def peek(self, name: str) -> Any:
        """The leaf that would be read next under this name, or None."""
        if self.in_order is None:
            return self.by_name.get(name)
        return self.in_order[0] if self.in_order else None

    def read(self, like: PyTree, name: str, aliases: Mapping[str, str] = {}) -> PyTree:
        """`aliases` has other names for parts of `like`."""

        def read_leaf(path: Any, leaf: Any) -> Any:
            own = name_of(path)
            others = [
                new + own.removeprefix(old)
                for old, new in aliases.items()
                if f"{own}/".startswith(f"{old}/")
            ]
            found = self._take([joined(name, each) for each in (own, *others)])
            return _conformed(found, leaf, joined(name, own))

        return jax.tree.map_with_path(read_leaf, like)

    def require_all_read(self) -> None:
        if self.in_order:
            raise ValueError(f"saved has {len(self.in_order)} more leaves than fresh. {_ADVICE}")
        if self.by_name:
            raise ValueError(f"saved has {next(iter(self.by_name))}, but fresh has not. {_ADVICE}")

    def _take(self, names: list[str]) -> Any:
        if self.in_order:
            return self.in_order.popleft()
        for name in names:
            if name in self.by_name:
                return self.by_name.pop(name)
        raise ValueError(f"saved has nothing for {names[0]}. {_ADVICE}")


_ADVICE = "Make fresh with the same settings and shapes as what was saved."


def _conformed(saved: Any, like: Any, name: str) -> Any:
    """A leaf that is no array, such as a Python number, stays as it was saved."""
    if not isinstance(like, jax.Array | np.ndarray | np.generic):
        return saved
    if _inputs.is_key(like):
        wrap = jax.random.wrap_key_data
        saved = (
            saved
            if _inputs.is_key(saved)
            else wrap(saved, impl=jax.random.key_impl(jnp.asarray(like)))
        )
    elif np.shape(saved) == like.shape:
        if jnp.result_type(saved) != jnp.result_type(like) and hasattr(saved, "dtype"):
            raise TypeError(
                f"{name} is {saved.dtype} in saved, but {like.dtype} in fresh. {_ADVICE}"
            )
        saved = (jnp if isinstance(like, jax.Array) else np).array(saved, like.dtype)
    if np.shape(saved) != like.shape:
        shapes = f"{np.shape(saved)} in saved, but {like.shape} in fresh"
        raise ValueError(f"{name} has the shape {shapes}. {_ADVICE}")
    return saved
