"""`jax.numpy` or `numpy`, whichever the arguments belong to, so that decisions are written once.

The NumPy loop makes many of these calls on scalars for each evaluation, so the common ones have a
shortcut for them. Results are never Python's own numbers, on which `~` and `1 / 0` differ.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
# Scalars of the loop. NumPy's are those of a solve with `jit=False`, and constants in any other.
Flag = jax.Array | np.bool_
Count = jax.Array | np.int32
# As the first value of a flag that a loop or a branch may set.
NO: Flag = np.False_

_SCALARS: dict[type, Any] = {bool: np.bool_, int: np.int32, float: np.float64}
_SCALARS |= {kind: kind for kind in _SCALARS.values()}
_NUMPY_TYPES = {np.ndarray, np.float32, *_SCALARS}
# For two types of scalar, that of the result.
_PROMOTED = {
    a: {b: np.result_type(_SCALARS[a], _SCALARS[b]).type for b in _SCALARS} for a in _SCALARS
}
_TRUE = np.True_
_FALSE = np.False_
_FLOAT = np.float64
_ARRAY = np.ndarray
# To look a constant up takes less time than to convert it.
_converted: Any = functools.lru_cache(maxsize=64, typed=True)(lambda kind, value: kind(value))


def is_numpy(array: Any) -> bool:
    return type(array) in _NUMPY_TYPES or not isinstance(array, jax.Array)


def __getattr__(name: str) -> Callable[..., Any]:
    if name.startswith("_") or not hasattr(jnp, name):
        raise AttributeError(name)
    globals()[name] = function = functools.partial(_call, name)
    return function


def _call(name: str, *arguments: Any) -> Any:
    for argument in arguments:
        if type(argument) not in _NUMPY_TYPES and isinstance(argument, jax.Array):
            return getattr(jnp, name)(*arguments)
    return getattr(np, name)(*arguments)


def possibly(condition: Flag) -> bool:
    """False only if `condition` is known to be. It lets the NumPy loop skip the rare cases."""
    return condition is not _FALSE


def where(condition: Any, first: Any, second: Any) -> Any:
    if condition is _TRUE:
        return (
            first if type(first) is _FLOAT and type(second) in _SCALARS else _chosen(first, second)
        )
    if condition is _FALSE:
        return (
            second if type(second) is _FLOAT and type(first) in _SCALARS else _chosen(second, first)
        )
    if type(condition) is _ARRAY and type(first) in _NUMPY_TYPES and type(second) in _NUMPY_TYPES:
        return np.where(condition, first, second)
    return _call("where", condition, first, second)


def _chosen(value: Any, other: Any) -> Any:
    """`value`, in the type that `where` would give it."""
    try:
        kind = _PROMOTED[type(value)][type(other)]
    except KeyError:
        return _call("where", True, value, other)
    return value if type(value) is kind else _converted(kind, value)


def select(condition: Flag, first: T, second: T) -> T:
    """`where`, for one condition and two pytrees."""
    if condition is _TRUE or condition is _FALSE or type(condition) is _ARRAY:
        return first if condition else second
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), first, second)


def maximum(first: Any, second: Any) -> Any:
    if type(first) in _SCALARS and type(second) in _SCALARS:
        if first >= second or first != first:
            return first if type(first) is _FLOAT else _chosen(first, second)
        return second if type(second) is _FLOAT else _chosen(second, first)
    return _call("maximum", first, second)


def minimum(first: Any, second: Any) -> Any:
    if type(first) in _SCALARS and type(second) in _SCALARS:
        if first <= second or first != first:
            return first if type(first) is _FLOAT else _chosen(first, second)
        return second if type(second) is _FLOAT else _chosen(second, first)
    return _call("minimum", first, second)


def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


def power(base: Any, exponent: Any) -> Any:
    """Of a positive `base`. Unlike `**`, this vectorises over a batch."""
    if is_numpy(base) and is_numpy(exponent):
        return base**exponent
    return jnp.exp(exponent * jnp.log(base))


def isfinite(value: Any) -> Any:
    if type(value) in _SCALARS:
        return _TRUE if math.isfinite(value) else _FALSE
    return _call("isfinite", value)


def largest(values: Any) -> Any:
    """Of a scalar, or of one number for each leaf."""
    return values.max() if values.ndim else values


def like(other: Any, value: Any) -> Any:
    """`value`, in the dtype and the library of `other`."""
    if type(other) is _FLOAT and type(value) in (_FLOAT, _ARRAY):
        return value if type(value) is _FLOAT else value.astype(_FLOAT)
    if type(other) in _SCALARS and type(value) in _SCALARS:
        return _converted(type(other), value)
    return other.dtype.type(value) if is_numpy(other) else jnp.asarray(value, other.dtype)


def indices(vector: Any) -> Any:
    return (np if is_numpy(vector) else jnp).arange(len(vector), dtype=np.int32)


def first_largest(values: jax.Array) -> jax.Array:
    """A mask of the first largest entry along the first axis."""
    # Two plain reductions vectorise across the other axes; argmax does not.
    index = row_index(values).astype(values.dtype)
    return index == jnp.min(jnp.where(values == jnp.max(values, 0), index, len(values)), 0)


def row_index(array: jax.Array) -> jax.Array:
    """The index along the first axis, shaped to broadcast against `array`."""
    return jax.lax.broadcasted_iota(jnp.int32, (len(array),) + (1,) * (array.ndim - 1), 0)
