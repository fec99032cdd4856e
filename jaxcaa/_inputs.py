"""Turn what the user gives, and what the user's functions return, into arrays that fit `x`."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays.control import has_tracers
from jaxcaa._arrays.trees import PyTree


def as_inexact(tree: PyTree, name: str, xp: Any = jnp) -> PyTree:
    """Strongly typed floating arrays of `xp`. Integers get its default float type."""

    def convert(path: Any, leaf: Any) -> Array:
        try:
            # JAX would parse a string as a dtype, and may read an array after the user refills it.
            array = None if isinstance(leaf, str | bytes) else xp.asarray(copied(leaf))
        except (TypeError, ValueError):
            array = None
        if array is not None and jnp.issubdtype(array.dtype, jnp.inexact):
            return xp.asarray(array, array.dtype)
        if array is not None and any(jnp.issubdtype(array.dtype, k) for k in (jnp.integer, bool)):
            return xp.asarray(array, xp.result_type(float))
        where = name + jax.tree_util.keystr(path)
        raise TypeError(f"{where} must be a number or an array of numbers, but is {leaf!r}.")

    return jax.tree.map_with_path(convert, tree)


def as_start(x0: PyTree, xp: Any = jnp) -> PyTree:
    """`as_inexact`, but an integer that it would round is refused, or is NaN if traced."""

    def checked(path: Any, given: Any, leaf: Array) -> Array:
        dtype = given.dtype if hasattr(given, "dtype") else np.asarray(given).dtype
        if not jnp.issubdtype(dtype, jnp.integer):
            return leaf
        if has_tracers(given):
            return jnp.where(leaf.astype(dtype) == given, leaf, jnp.nan)
        if (np.asarray(given).astype(leaf.dtype).astype(dtype) != np.asarray(given)).any():
            raise ValueError(
                f"x0{jax.tree_util.keystr(path)} holds an integer that {leaf.dtype} would round. "
                "Pass it in args or carry, or as a float if it is an unknown."
            )
        return leaf

    return jax.tree.map_with_path(checked, x0, as_inexact(x0, "x0", xp))


def as_real_scalar(value: Any, dtype: Any, name: str, xp: Any = jnp) -> Array:
    if not jax.tree_util.all_leaves([value]) or np.ndim(value) or np.iscomplexobj(value):
        raise ValueError(f"{name} must be a real scalar, but is {value}.")
    return xp.asarray(value, dtype)


def as_truth(value: Any, name: str, xp: Any = jnp) -> Array:
    if isinstance(value, bool | np.bool_):
        return xp.asarray(value)
    is_scalar = jax.tree_util.all_leaves([value]) and not np.ndim(value)
    if not is_scalar or xp.asarray(value).dtype != bool:
        raise ValueError(f"{name} must be one boolean, but is {value}.")
    return xp.asarray(value)


def conform(output: PyTree, x: PyTree, name: str, xp: Any = jnp) -> PyTree:
    """`output` in the dtypes of `x`, or an error that says how the two differ.

    NumPy arrays are copied, as the function that returned them may write into them again.
    """
    are_plain = xp is np and type(output) is type(x) is np.ndarray
    if are_plain and (output.shape, output.dtype) == (x.shape, x.dtype):
        return output.copy()
    leaves, actual = jax.tree.flatten(output)
    likes, expected = jax.tree.flatten(x)
    if not operator.eq(actual, expected):
        found = "is None. Is a `return` missing?" if output is None else f"has {actual}."
        raise ValueError(f"{name} must have the structure of x, {expected}, but {found}")

    if xp is np and has_tracers(leaves):
        raise traced_by_mistake()

    def convert(i: int, leaf: Any, like: Array) -> Any:
        if np.shape(leaf) == like.shape and (like.dtype.kind == "c" or not np.iscomplexobj(leaf)):
            return np.array(leaf, like.dtype) if xp is np else xp.asarray(leaf, like.dtype)
        where = jax.tree_util.keystr(jax.tree.leaves_with_path(x)[i][0])
        if np.shape(leaf) == like.shape:
            raise TypeError(f"{name}{where} is complex but x{where} is real. Make x0 complex.")
        raise ValueError(
            f"{name}{where} must have the shape of x{where}, {like.shape}, "
            f"but has shape {np.shape(leaf)}."
        )

    return jax.tree.unflatten(expected, map(convert, range(len(likes)), leaves, likes))


def split_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    return split_pair(output, f"With has_aux=True, {name} must return a pair (result, aux)")


def split_pair(output: Any, rule: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"{rule}, but returns {jax.tree.structure(output)}.")
    return output[0], output[1]


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def traced_by_mistake() -> TypeError:
    return TypeError(
        "jit=False needs concrete arrays, so it cannot run under jax.jit, jax.vmap or jax.grad. "
        "Call it outside them, or leave out jit=False if JAX can trace the map."
    )
