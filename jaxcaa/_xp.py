"""`jax.numpy` or `numpy`, whichever the arguments belong to, so that decisions are written once.

The NumPy loop makes hundreds of these calls on scalars for each evaluation, so the common ones have
a short way for them. Results are never Python's own numbers, on which `~` and `1 / 0` differ.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_SCALARS: dict[type, Any] = {float: np.float64, int: np.int32, bool: np.bool_}
_SCALARS |= {kind: kind for kind in _SCALARS.values()}


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_") or not hasattr(jnp, name):
        raise AttributeError(name)
    globals()[name] = function = functools.partial(_call, name)
    return function


def _call(name: str, *arguments: Any) -> Any:
    for argument in arguments:
        if type(argument) is not np.ndarray and isinstance(argument, jax.Array):
            return getattr(jnp, name)(*arguments)
    return getattr(np, name)(*arguments)


def where(condition: Any, first: Any, second: Any) -> Any:
    if type(condition) is np.bool_ and type(first) in _SCALARS and type(second) in _SCALARS:
        chosen = first if condition else second
        return chosen if type(chosen) is np.float64 else _SCALARS[type(chosen)](chosen)
    return _call("where", condition, first, second)


def select(condition: Any, first: T, second: T) -> T:
    """`where`, for one condition and two pytrees."""
    if type(condition) is np.bool_ or type(condition) is np.ndarray:
        return first if condition else second
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def maximum(first: Any, second: Any) -> Any:
    if type(first) in _SCALARS and type(second) in _SCALARS:
        chosen = first if first >= second or first != first else second
        return chosen if type(chosen) is np.float64 else _SCALARS[type(chosen)](chosen)
    return _call("maximum", first, second)


def minimum(first: Any, second: Any) -> Any:
    if type(first) in _SCALARS and type(second) in _SCALARS:
        chosen = first if first <= second or first != first else second
        return chosen if type(chosen) is np.float64 else _SCALARS[type(chosen)](chosen)
    return _call("minimum", first, second)


def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


def isfinite(value: Any) -> Any:
    if type(value) in _SCALARS:
        return np.True_ if math.isfinite(value) else np.False_
    return _call("isfinite", value)


def largest(values: Any) -> Any:
    """Of a scalar, or of one number for each leaf."""
    return values.max() if values.ndim else values


def like(other: Any, value: Any) -> Any:
    """`value`, in the dtype and the library of `other`."""
    if type(other) in _SCALARS or not isinstance(other, jax.Array):
        return other.dtype.type(value)
    return jnp.asarray(value, other.dtype)


def indices(vector: Any) -> Any:
    return (jnp if isinstance(vector, jax.Array) else np).arange(len(vector), dtype=np.int32)
