"""The functions of `_xla`, for NumPy arrays and a loop that Python runs."""

import cmath
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa import _xla

T = TypeVar("T")
xp = np

_KINDS = {float: ("f", ()), int: ("i", ()), bool: ("b", ())}
_DTYPES = {"f": np.float64, "i": np.int32, "u": np.int32, "b": np.bool_}
_SCALARS = {"f": float, "i": int, "b": bool}
# Entries of each stacked vector that are mixed at a time, so that the offsets stay in the cache.
_CHUNK = 4096


def while_loop(running: Callable[[T], Any], step: Callable[[Any, T], T], state: T) -> T:
    count = 0
    while running(state):
        state, count = step(count, state), count + 1
    return state


def when(needed: Any, work: Callable[..., T], otherwise: Callable[..., T], *numbers: Any) -> T:
    return work(*numbers) if needed else otherwise(*numbers)


def replace_if(condition: Any, new: T, old: T) -> T:
    return new if condition else old


def is_surely_finite(array: Any) -> bool:
    """A quick test, by which the usual case skips all care for infinite entries."""
    return isinstance(array, np.ndarray) and cmath.isfinite(np.vdot(array, array))


def entry(array: np.ndarray, index: int) -> Any:
    return array[index].copy()


def overwrite(array: np.ndarray, index: int, value: Any) -> np.ndarray:
    array[index] = value
    return array


def magnitudes(*arrays: np.ndarray) -> list[tuple[float, float]]:
    found = []
    for array in arrays:
        largest, scale = float(np.maximum.reduce(array, None, initial=0)), 1.0
        if 0 < largest < 1e-10 or 1e10 < largest < np.inf:
            array, scale = array / largest, largest
        found.append((largest, scale * float(np.vdot(array, array)) ** 0.5))
    return found


def sums(*arrays: np.ndarray) -> list[Any]:
    return [np.add.reduce(array, None) for array in arrays]


def products(stack: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (stack.reshape(len(stack), vector.size) @ vector.conj().ravel()).real


def products_within(stack: np.ndarray, slots: Any) -> list[np.ndarray]:
    return [products(stack, stack[slot]) for slot in slots]


def combine(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    return np.tensordot(weights.astype(stack.dtype), stack, 1)


def mix(weights: np.ndarray, stack: np.ndarray, origin: np.ndarray) -> np.ndarray:
    (used,), total = weights.nonzero(), np.empty(origin.size, origin.dtype)
    vectors, centre = stack.reshape(len(stack), origin.size), origin.ravel()
    for start in range(0, origin.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        total[part] = weights[used] @ (vectors[used, part] - centre[part])
    return total.reshape(origin.shape)


def small(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, compiled in float64. Scalars come back as Python's."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple([_KINDS.get(type(leaf)) or (leaf.dtype.kind, leaf.shape) for leaf in leaves])
    with jax.disable_jit(False):  # that mode is for the user's code; ours is already compiled
        return _compiled(function, structure, kinds)(leaves)


class _Layout:
    """Where the leaves of a pytree lie in one vector, which crosses to JAX far faster than they."""

    def __init__(self, kinds: Any) -> None:
        self.kinds = kinds
        self.scalars = [i for i, (_, shape) in enumerate(kinds) if not shape]
        self.arrays = [i for i, (_, shape) in enumerate(kinds) if shape]
        self.places, self.size = {}, 0
        for i in self.scalars + self.arrays:
            start, self.size = self.size, self.size + int(np.prod(kinds[i][1]))
            self.places[i] = slice(start, self.size)

    def leaf(self, vector: Any, i: int) -> Any:
        kind, shape = self.kinds[i]
        return vector[self.places[i]].astype(_DTYPES[kind]).reshape(shape)


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., T], structure: Any, kinds: Any) -> Callable[[list[Any]], T]:
    """The vectors cross as raw bits, which JAX leaves alone whatever its settings."""
    inputs, traced = _Layout(kinds), []

    def on_bits(bits: jax.Array) -> jax.Array:
        vector = jax.lax.bitcast_convert_type(bits, np.float64)
        arguments = structure.unflatten([inputs.leaf(vector, i) for i in range(len(kinds))])
        leaves, results = jax.tree.flatten(jax.tree.map(jnp.asarray, function(*arguments)))
        layout = _Layout([(leaf.dtype.kind, leaf.shape) for leaf in leaves])
        traced.extend([layout, results])
        parts = [leaves[i].ravel().astype(float) for i in layout.scalars + layout.arrays]
        return jax.lax.bitcast_convert_type(jnp.concatenate(parts), np.uint32)

    with _xla.on_the_host():
        executable = jax.jit(on_bits).lower(np.zeros((inputs.size, 2), np.uint32)).compile()
    outputs, results = traced
    casts = [_SCALARS[outputs.kinds[i][0]] for i in outputs.scalars]

    def call(leaves: list[Any]) -> T:
        vector = np.empty(inputs.size)
        vector[: len(inputs.scalars)] = [leaves[i] for i in inputs.scalars]
        for i in inputs.arrays:
            vector[inputs.places[i]] = leaves[i].ravel()
        vector = np.asarray(executable(vector.view(np.uint32).reshape(-1, 2))).view(float).ravel()
        found = list(map(operator.call, casts, vector[: len(casts)].tolist()))
        for i in outputs.arrays:
            found.insert(i, outputs.leaf(vector, i))
        return results.unflatten(found)

    return call
