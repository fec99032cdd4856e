"""Passes over long vectors, and over *stacks*, which hold several along one more axis in front."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.indexing import entry
from jaxcaa._arrays.meshes import may_reshape

# From this many entries on, passes over memory cost more than the kernels that make them.
_LONG = 4096
# Up to this many terms, a CPU adds them one after another. Beyond, it first adds so many slices.
_FEW = 32
_SLICES = 8
# So many entries of each stacked vector stay in the cache together.
_CHUNK = 4096
# A long sum first adds up runs of so many terms.
_RUN = 1024


def is_long(array: Array) -> bool:
    return jax.export.is_symbolic_dim(array.size) or array.size >= _LONG


def _is_tiny(array: Array) -> bool:
    return not is_long(array) and array.size <= _FEW // 4


def magnitudes(*arrays: Array, normed: int) -> tuple[list[Array], list[Array]]:
    """The largest entry of each array, and the 2-norms of the first `normed`, free of overflow.

    The arrays have one shape and dtype, and no negative entry. A GPU sums the squares at three
    scales, to make one pass for two.
    """
    dtype = arrays[0].dtype
    count = len(arrays)
    if xp.is_numpy(arrays[0]):
        peaks: Any = [np.float64(np.maximum.reduce(array, None, initial=0)) for array in arrays]
        return peaks, list(map(norm, arrays[:normed]))

    def in_two_passes() -> tuple[list[Array], list[Array]]:
        # Numbers with no sign are ordered as their bits are, and integers compare faster.
        bits = [array.view(f"int{8 * dtype.itemsize}") for array in arrays]
        peaks = [peak.view(dtype) for peak in _reduce_each(bits, [True] * len(bits))]
        scales = list(map(safe_scale, peaks[:normed]))
        totals = sums(*map(scaled_squares, arrays, scales))
        return peaks, [jnp.sqrt(total) / scale for total, scale in zip(totals, scales, strict=True)]

    def in_one_pass() -> tuple[list[Array], list[Array]]:
        scales = 1, _shift(dtype), 1 / _shift(dtype)
        squares = [scaled_squares(a, scale) for a in arrays[:normed] for scale in scales]
        totals = _reduce_each([*arrays, *squares], [True] * count + [False] * len(squares))
        norms = []
        for i, scale in enumerate(map(safe_scale, totals[:normed])):
            plain, raised, lowered = totals[count + 3 * i :][:3]
            total = jnp.where(scale > 1, raised, jnp.where(scale < 1, lowered, plain))
            norms.append(jnp.sqrt(total) / scale)
        return totals[:count], norms

    if not is_long(arrays[0]) and arrays[0].size <= _FEW:
        return in_one_pass()
    return jax.lax.platform_dependent(cpu=in_two_passes, default=in_one_pass)


def scaled_squares(array: Array, scale: Any) -> Array:
    """Of an array with no negative entry."""
    # Without the maximum, XLA may square the scale by itself, which overflows.
    return xp.maximum(array * scale, 0) ** 2


def norm(array: Array) -> Array:
    """The 2-norm, free of overflow and underflow."""
    if xp.is_numpy(array):
        return _norm_in_numpy(array)
    return magnitudes(abs(array), normed=1)[1][0]


def _norm_in_numpy(array: Any) -> Any:
    squares = float(np.vdot(array, array).real)
    if 1e-20 < squares < 1e20:
        return np.float64(squares**0.5)
    peak = abs(array).max(initial=0)
    return peak * _norm_in_numpy(array / peak) if 0 < peak < np.inf else np.float64(peak)


def norm_of_pieces(array: Array, pieces: Sequence[Array], sums: Array) -> Array:
    """`norm(array)`. A CPU has the same entries at hand as `pieces`, but for their signs, and some
    `sums` of them, which tell their size."""

    def from_pieces() -> Array:
        scale = safe_scale(abs(sums).max())
        squares = (jnp.sum(scaled_squares(abs(piece), scale)) for piece in pieces)
        return jnp.sqrt(sum(squares)) / scale

    if xp.is_numpy(array):
        return norm(array)
    return jax.lax.platform_dependent(cpu=from_pieces, default=lambda: norm(array))


def _shift(dtype: Any) -> float:
    return 2.0 ** (jnp.finfo(dtype).maxexp * 11 // 16)


def safe_scale(peak: Array) -> Array:
    """A factor after which entries up to `peak` can be squared and summed."""
    one = xp.ones_like(peak)
    shift = _shift(peak.dtype)
    return xp.where(peak < shift**-0.4, shift, xp.where(peak > shift**0.4, 1 / shift, one))


def sums(*arrays: Array) -> list[Array]:
    """The sum of each array. All have one shape and dtype."""
    if not arrays or xp.is_numpy(arrays[0]):
        return [np.add.reduce(array, None) for array in arrays]
    if not may_reshape(arrays) or arrays[0].size <= _FEW:
        return _reduce_each(arrays, [False] * len(arrays))

    def by_slices() -> list[Array]:
        """Adding slices vectorises, and what computes them is never stored."""
        flat = [array.ravel() for array in arrays]
        end = arrays[0].size // _SLICES * _SLICES
        heads = _reduce_each([a[:end].reshape(_SLICES, -1) for a in flat], [False] * len(flat), 0)
        tails = sums(*(a[end:] for a in flat)) if end < len(flat[0]) else [0] * len(flat)
        return list(map(operator.add, map(jnp.sum, heads), tails))

    def each_alone() -> list[Array]:
        return list(map(jnp.sum, arrays))

    on_cpu = by_slices if is_long(arrays[0]) and len(arrays) > 1 else each_alone
    together = functools.partial(_reduce_each, arrays, [False] * len(arrays))
    return jax.lax.platform_dependent(cpu=on_cpu, default=together)


def column_sums(*arrays: Array) -> list[Array]:
    """The sum of each array along its first axis, which is short."""
    if xp.is_numpy(arrays[0]) or not may_reshape(arrays):
        return [array.sum(0) for array in arrays]
    return _reduce_each(arrays, [False] * len(arrays), 0)


def _reduce_each(arrays: Sequence[Array], by_maximum: list[bool], axis: Any = None) -> list[Array]:
    """A reduction with several results is one kernel, and stores none of its operands."""
    if not may_reshape(arrays):
        pairs = zip(arrays, by_maximum, strict=True)
        return [jnp.max(array, initial=0) if most else jnp.sum(array) for array, most in pairs]

    def merge(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        triples = zip(first, second, by_maximum, strict=True)
        return [jax.lax.max(a, b) if most else jax.lax.add(a, b) for a, b, most in triples]

    operands = [array.ravel() if axis is None else array for array in arrays]
    return jax.lax.reduce(operands, [np.zeros((), a.dtype) for a in arrays], merge, [0])


def products(stack: Array, vector: Array) -> Array:
    """The real inner product of each stacked vector with `vector`."""
    if xp.is_numpy(stack):
        return (stack.reshape(len(stack), vector.size) @ vector.conj().ravel()).real
    if _is_tiny(vector) and vector.size and may_reshape(stack):
        columns = (stack * vector.conj()[None]).real.reshape(len(stack), -1).T
        return functools.reduce(operator.add, columns)
    if is_long(vector):
        return _sums_in_two_levels((stack * vector.conj()[None]).real)
    return _contracted(stack, vector, vector.ndim)


def _sums_in_two_levels(stack: Array) -> Array:
    """The sum of each stacked vector. In one level, the error may grow with the length."""
    if not may_reshape(stack):
        return jnp.sum(stack, axis=tuple(range(1, stack.ndim)))
    rows = stack.reshape(len(stack), -1)
    end = rows.shape[1] // _RUN * _RUN
    runs = rows[:, :end].reshape(len(stack), -1, _RUN)
    # Without the barrier, XLA joins the two levels again.
    return jax.lax.optimization_barrier(runs.sum(2)).sum(1) + rows[:, end:].sum(1)


def gram(stack: Array) -> Array:
    """The real inner products of all stacked vectors with each other."""
    if xp.is_numpy(stack):
        rows = stack.reshape(len(stack), stack[0].size)
        return (rows @ rows.conj().T).real
    if stack.ndim > 2 and may_reshape(stack):
        # Else XLA transposes a copy.
        return gram(stack.reshape(len(stack), stack[0].size))
    return _contracted(stack, stack, [list(range(1, stack.ndim))] * 2)


def gram_by_rows(stack: Array) -> Array:
    """`gram`. If the vectors are sharded, devices exchange only one row at a time."""
    return (
        gram(stack) if xp.is_numpy(stack) else jax.lax.map(lambda row: products(stack, row), stack)
    )


def _contracted(stack: Array, other: Array, axes: Any) -> Array:
    # With explicit mesh axes, a contraction over sharded ones must be told where to land.
    sharding = jax.typeof(stack).sharding
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    # Unless asked, GPUs and TPUs multiply float32 at too low a precision for a Gram matrix.
    return jnp.tensordot(
        stack, other.conj(), axes, precision="highest", out_sharding=replicated
    ).real


def products_within(stack: Array, slots: Sequence[Array]) -> list[Array]:
    """For each slot, the `products` of the stack with the vector in that slot."""

    def one_by_one() -> list[Array]:
        return [products(stack, entry(stack, slot)) for slot in slots]

    if xp.is_numpy(stack) or stack.dtype.kind == "c" or not may_reshape(stack):
        return one_by_one()
    if not is_long(stack[0]):
        return one_by_one()
    flat = stack.reshape(len(stack), -1)

    def together() -> list[Array]:
        terms = [flat * entry(flat, slot)[None] for slot in slots]
        zeros = [np.zeros((), flat.dtype)] * len(slots)
        return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), [1])

    return jax.lax.platform_dependent(cpu=one_by_one, default=together)


def combine(weights: Any, stack: Array, fuses: bool = False) -> Array:
    """`sum_i weights_i stack_i`. If it `fuses`, XLA computes it in the pass that uses it."""
    if xp.is_numpy(stack):
        rows = stack.reshape(len(stack), stack[0].size)
        return (weights.astype(stack.dtype) @ rows).reshape(stack.shape[1:])
    if fuses or _is_tiny(stack[0]):
        return functools.reduce(operator.add, map(operator.mul, weights.astype(stack.dtype), stack))
    if stack.ndim > 2 and may_reshape(stack):
        # As a product with a matrix it needs no library.
        return combine(weights, stack.reshape(len(stack), stack[0].size)).reshape(stack.shape[1:])
    return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest")


def mix(weights: Array, stack: Array, origin: Array) -> Array:
    """`sum_i weights_i (stack_i - origin)`. A vector of zero weight may hold anything."""
    if xp.is_numpy(stack):
        return _mix_in_numpy(weights, stack, origin)
    # Spelled out, it is one pass, and the offsets are never stored.
    terms = (
        weight * jnp.where(weight == 0, 0, vector.astype(origin.dtype) - origin)
        for weight, vector in zip(weights.astype(origin.dtype), stack, strict=False)
    )
    return functools.reduce(operator.add, terms)


def _mix_in_numpy(weights: Any, stack: Any, origin: Any) -> Any:
    (used,) = weights.nonzero()
    total = np.empty(origin.size, origin.dtype)
    weights = weights[used]
    vectors = stack.reshape(len(stack), origin.size)
    centre = origin.ravel()
    for start in range(0, origin.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        total[part] = weights @ (vectors[used, part] - centre[part])
    return total.reshape(origin.shape)


def sum_over_chunks(function: Callable[..., Array], stack: Array, *vectors: Array) -> Array:
    """`function(stack, *vectors)`, which sums over the entries, with no long intermediate stack."""
    if xp.is_numpy(stack) or not may_reshape(stack) or stack[0].size <= _CHUNK:
        return function(stack, *vectors)
    flat = [stack.reshape(len(stack), -1), *(vector.ravel() for vector in vectors)]
    count = stack[0].size // _CHUNK

    def add_chunk(i: Array, total: Array) -> Array:
        chunks = (jax.lax.dynamic_slice_in_dim(a, i * _CHUNK, _CHUNK, a.ndim - 1) for a in flat)
        return total + function(*chunks)

    return jax.lax.fori_loop(
        0, count, add_chunk, function(*(a[..., count * _CHUNK :] for a in flat))
    )
