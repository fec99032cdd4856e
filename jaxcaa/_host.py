"""The functions of `_xla`, for NumPy arrays and a loop that Python runs."""

import functools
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
    with jax.enable_x64(True):
        return _compiled(function, structure, kinds)(leaves)


class _Layout:
    """Where the leaves of a pytree lie in one vector, which crosses to JAX far faster than they."""

    def __init__(self, structure: Any, kinds: Any) -> None:
        self.structure, self.kinds = structure, kinds
        self.scalars = [i for i, (_, shape) in enumerate(kinds) if not shape]
        self.arrays = [i for i, (_, shape) in enumerate(kinds) if shape]
        self.places, self.size = {}, 0
        for i in self.scalars + self.arrays:
            start, self.size = self.size, self.size + int(np.prod(kinds[i][1]))
            self.places[i] = slice(start, self.size)

    def pack(self, leaves: list[Any], xp: Any) -> Any:
        scalars = xp.array([leaves[i] for i in self.scalars], np.float64)
        return xp.concatenate([scalars, *[leaves[i].ravel() for i in self.arrays]], dtype=float)

    def leaf(self, vector: Any, i: int) -> Any:
        kind, shape = self.kinds[i]
        return vector[self.places[i]].astype(_DTYPES[kind]).reshape(shape)


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., T], structure: Any, kinds: Any) -> Callable[[list[Any]], T]:
    inputs, layouts = _Layout(structure, kinds), []

    def packed(vector: jax.Array) -> jax.Array:
        arguments = structure.unflatten([inputs.leaf(vector, i) for i in range(len(kinds))])
        leaves, results = jax.tree.flatten(function(*arguments))
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        layouts.append(_Layout(results, [(leaf.dtype.kind, leaf.shape) for leaf in leaves]))
        return layouts[0].pack([leaf.astype(float) for leaf in leaves], jnp)

    on_host = jax.sharding.SingleDeviceSharding(_xla.host_device())
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        lowered = jax.jit(packed, in_shardings=on_host).lower(np.zeros(inputs.size))
        executable, outputs = lowered.compile(), layouts[0]
    casts = [_SCALARS[outputs.kinds[i][0]] for i in outputs.scalars]

    def call(leaves: list[Any]) -> T:
        vector = np.asarray(executable(inputs.pack(leaves, np)))
        results = [cast(v) for cast, v in zip(casts, vector[: len(casts)].tolist(), strict=True)]
        for i in outputs.arrays:
            results.insert(i, outputs.leaf(vector, i))
        return outputs.structure.unflatten(results)

    return call
