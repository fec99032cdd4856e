"""The functions of `_xla`, for NumPy arrays and a loop that Python runs."""

import cmath
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcaa import _xla

T = TypeVar("T")
xp = np

# Entries of each stacked vector that are mixed at a time, so that the offsets stay in the cache.
_CHUNK = 4096


def while_loop(running: Callable[[T], Any], step: Callable[[Any, T], T], state: T) -> T:
    count = np.int32(0)
    while running(state):
        state, count = step(count, state), count + 1
    return state


def when(needed: Any, work: Callable[..., T], otherwise: Callable[..., T], *numbers: Any) -> T:
    return work(*numbers) if needed else otherwise(*numbers)


spare_unless = when


def replace_if(condition: Any, new: T, old: T) -> T:
    return new if condition else old


def as_arrays(tree: T) -> T:
    return tree


computed_once = stored_once = as_arrays


def is_surely_finite(array: Any) -> bool:
    """A quick test, by which the usual case skips all care for infinite entries."""
    return isinstance(array, np.ndarray) and cmath.isfinite(np.vdot(array, array))


def entry(array: np.ndarray, index: int) -> Any:
    return array[index].copy()


def overwrite(array: np.ndarray, index: int, value: Any) -> np.ndarray:
    array[index] = value
    return array


def norm(array: np.ndarray, peak: Any = None) -> Any:
    squares = np.float64(np.vdot(array, array).real)
    if 1e-20 < squares < 1e20:
        return squares**0.5
    peak = abs(array).max(initial=0)
    return peak * norm(array / peak) if 0 < peak < np.inf else np.float64(peak)


def norm_of_pieces(array: np.ndarray, pieces: Any, sums: Any) -> Any:
    return norm(array)


def magnitudes(*arrays: np.ndarray, normed: int) -> tuple[list[Any], list[Any]]:
    return [np.maximum.reduce(a, None, initial=0) for a in arrays], list(map(norm, arrays[:normed]))


def sums(*arrays: np.ndarray) -> list[Any]:
    return [np.add.reduce(array, None) for array in arrays]


def products(stack: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (stack.reshape(len(stack), vector.size) @ vector.conj().ravel()).real


def gram(stack: np.ndarray) -> np.ndarray:
    rows = stack.reshape(len(stack), stack[0].size)
    return (rows @ rows.conj().T).real


def products_within(stack: np.ndarray, slots: Any) -> list[np.ndarray]:
    return [products(stack, stack[slot]) for slot in slots]


def combine(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    rows = stack.reshape(len(stack), stack[0].size)
    return (weights.astype(stack.dtype) @ rows).reshape(stack.shape[1:])


def mix(weights: np.ndarray, stack: np.ndarray, origin: np.ndarray) -> np.ndarray:
    (used,), total = weights.nonzero(), np.empty(origin.size, origin.dtype)
    vectors, centre = stack.reshape(len(stack), origin.size), origin.ravel()
    for start in range(0, origin.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        total[part] = weights[used] @ (vectors[used, part] - centre[part])
    return total.reshape(origin.shape)


def solve_positive(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix + np.diag(matrix.diagonal() == 0), right)
    except np.linalg.LinAlgError:
        return np.zeros_like(right)


def inverse_cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        return (factor := np.linalg.cholesky(matrix)), np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return matrix * np.nan, matrix * np.nan


def eigenvectors(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(matrix)[1] if np.isfinite(matrix).all() else matrix * np.nan


def batch_last(function: Callable[..., T]) -> Callable[..., T]:
    return function


def in_jax(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for small arrays and code that only JAX can run."""
    with _xla.on_the_host(), jax.disable_jit(False):
        return jax.tree.map(lambda leaf: np.array(leaf)[()], _jitted(function)(*arguments))


_jitted = functools.cache(jax.jit)
