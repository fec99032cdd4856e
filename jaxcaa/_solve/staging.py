"""Carry the user's functions and arguments through `jit` and custom derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcaa._trees import PyTree


class _Static:
    """A leaf that `jit` cannot take, compared by value if it hashes and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key = type(value), hash(value), value
        except TypeError:
            self.key = type(value), id(value), None

    def __hash__(self) -> int:
        return hash(self.key[:2])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


jax.tree_util.register_static(_Static)


def hide_static(tree: PyTree) -> PyTree:
    """Leave arrays and floats for `jit` to trace. All other leaves key its cache."""

    def hide(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic):
            return _Static(leaf) if leaf.dtype.kind in "OSU" else leaf
        return leaf if isinstance(leaf, jax.Array | float | complex) else _Static(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return [hide(leaf) for leaf in leaves], _Static(structure)


def reveal_static(hidden: PyTree) -> PyTree:
    leaves, structure = hidden
    leaves = [leaf.value if isinstance(leaf, _Static) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure.value, leaves)


def trace_once(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A pytree that replays `function`, with all that it closed over as its leaves.

    A custom derivative sees only its arguments, so this is what lets gradients reach closures.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, structure = traced.jaxpr, jax.tree.structure(shapes)

    def replay(constants: list[Any], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return jax.tree_util.Partial(replay, list(traced.consts))


def require_call(name: str, function: Any, args: Any) -> tuple[Any, ...]:
    if not callable(function):
        raise TypeError(f"{name} must be callable, but is {function!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but is of type {type(args).__name__}. "
            "For one argument, write args=(value,)."
        )
    return tuple(args)


def split_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With has_aux=True, {name} must return a pair (result, aux), "
            f"but returns {jax.tree.structure(output)}."
        )
    return output[0], output[1]
