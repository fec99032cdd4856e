"""Passes over long vectors, and over *stacks*, which hold several along one more axis in front."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._xla.indexing import entry
from jaxcaa._xla.meshes import may_reshape

# From this many entries on, passes over memory cost more than the kernels that make them.
_LONG = 4096
# Up to this many terms, a CPU adds them faster in line than in a library.
_FEW = 32


def is_long(array: Array) -> bool:
    return jax.export.is_symbolic_dim(array.size) or array.size >= _LONG


def magnitudes(*arrays: Array) -> list[tuple[Array, Array]]:
    """The largest entry and the 2-norm of each array, free of overflow and underflow.

    The arrays have one shape and dtype, and no negative entry. The squares of very small or very
    large entries are summed at another scale. A GPU sums at all three, to make one pass for two.
    """
    count, shift = len(arrays), _shift(arrays[0].dtype)

    def in_two_passes() -> tuple[list[Array], list[Array]]:
        peaks = _peaks(arrays)
        scaled = (a * _safe_scale(p) for a, p in zip(arrays, peaks, strict=True))
        return peaks, [_sum_of_squares(array) for array in scaled]

    def in_one_pass() -> tuple[list[Array], list[Array]]:
        # Without the maximum, XLA may square the scale by itself, which overflows.
        scales = 1, shift, 1 / shift
        squares = [jnp.maximum(array * scale, 0) ** 2 for scale in scales for array in arrays]
        totals = _reduce_each([*arrays, *squares], [True] * count + [False] * len(squares))
        peaks, *by_scale = (totals[i : i + count] for i in range(0, len(totals), count))
        return peaks, [
            jnp.where(scale > 1, raised, jnp.where(scale < 1, lowered, plain))
            for scale, plain, raised, lowered in zip(
                map(_safe_scale, peaks), *by_scale, strict=True
            )
        ]

    found = jax.lax.platform_dependent(cpu=in_two_passes, default=in_one_pass)
    return [(peak, jnp.sqrt(total) / _safe_scale(peak)) for peak, total in zip(*found, strict=True)]


def norm(array: Array, peak: Array | None = None) -> Array:
    """The 2-norm, free of overflow and underflow. `peak` is roughly the largest entry, if known."""
    if peak is None:
        return magnitudes(abs(array))[0][1]
    scale = _safe_scale(peak.astype(array.real.dtype))
    return jnp.sqrt(_sum_of_squares(abs(array) * scale)) / scale


def _peaks(arrays: Sequence[Array]) -> list[Array]:
    """Numbers with no sign are ordered as their bits are, NaN last, and integers compare faster."""
    bits = [a.view(f"int{8 * a.dtype.itemsize}") for a in arrays]
    return [peak.view(arrays[0].dtype) for peak in _reduce_each(bits, [True] * len(bits))]


def _sum_of_squares(array: Array) -> Array:
    if not may_reshape(array) or array.size <= _FEW:
        return sums(array * array)[0]
    return jnp.vdot(array, array, precision="highest")


def _shift(dtype: Any) -> float:
    return 2.0 ** (jnp.finfo(dtype).maxexp * 11 // 16)


def _safe_scale(peak: Array) -> Array:
    """A factor after which entries up to `peak` can be squared and summed."""
    one, shift = jnp.ones_like(peak), _shift(peak.dtype)
    return jnp.where(
        peak < shift**-0.4, one * shift, jnp.where(peak > shift**0.4, one / shift, one)
    )


def sums(*arrays: Array) -> list[Array]:
    """The sum of each array. All have one shape and dtype."""
    if is_long(arrays[0]) or arrays[0].size > _FEW:
        # One after another, a CPU's sum would be slow, and lose digits.
        return [jnp.sum(array) for array in arrays]
    return _reduce_each(arrays, [False] * len(arrays))


def _reduce_each(arrays: Sequence[Array], by_maximum: list[bool]) -> list[Array]:
    """A reduction with several results is one kernel, and stores none of its operands."""
    if not may_reshape(arrays):
        pairs = zip(arrays, by_maximum, strict=True)
        return [jnp.max(array, initial=0) if most else jnp.sum(array) for array, most in pairs]

    def merge(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        triples = zip(first, second, by_maximum, strict=True)
        return [jax.lax.max(a, b) if most else jax.lax.add(a, b) for a, b, most in triples]

    # XLA gives a single reduction of a large batch to a library, which is slow on short rows.
    flat = [array.ravel() for array in arrays] * (2 if len(arrays) == 1 else 1)
    by_maximum = by_maximum * (len(flat) // len(arrays))
    zeros = [np.zeros((), flat[0].dtype)] * len(flat)
    return jax.lax.reduce(flat, zeros, merge, [0])[: len(arrays)]


def products(stack: Array, vector: Array) -> Array:
    """The real inner product of each stacked vector with `vector`."""
    # With explicit mesh axes, a contraction over sharded ones must be told where to land.
    sharding = jax.typeof(stack).sharding
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    # Unless asked, GPUs and TPUs multiply float32 at too low a precision for a Gram matrix.
    return jnp.tensordot(
        stack, vector.conj(), vector.ndim, precision="highest", out_sharding=replicated
    ).real


def products_within(stack: Array, slots: Sequence[Array]) -> list[Array]:
    """For each slot, the `products` of the stack with the vector in that slot."""

    def one_by_one() -> list[Array]:
        return [products(stack, entry(stack, slot)) for slot in slots]

    if not may_reshape(stack) or stack.dtype.kind == "c" or not is_long(stack[0]):
        return one_by_one()
    flat = stack.reshape(len(stack), -1)

    def together() -> list[Array]:
        terms, zeros = (
            [flat * entry(flat, slot)[None] for slot in slots],
            [np.zeros((), flat.dtype)] * len(slots),
        )
        return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), [1])

    return jax.lax.platform_dependent(cpu=one_by_one, default=together)


def combine(weights: Array, stack: Array) -> Array:
    """`sum_i weights_i stack_i`."""
    if stack.ndim > 2 and may_reshape(stack):
        # As a product with a matrix it needs no library.
        return combine(weights, stack.reshape(len(stack), stack[0].size)).reshape(stack.shape[1:])
    return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest")


def mix(weights: Array, stack: Array, origin: Array) -> Array:
    """`sum_i weights_i (stack_i - origin)`. A vector of zero weight may hold anything."""
    weights, stack = weights.astype(origin.dtype), stack[: len(weights)]

    def offsets(weights: Array, vectors: Array, origin: Array) -> Array:
        return jnp.where(weights == 0, 0, vectors.astype(origin.dtype) - origin)

    if is_long(origin) or origin.size <= _FEW // 4:
        # Spelled out, it is one pass, and the offsets are never stored.
        terms = (weights[i] * offsets(weights[i], stack[i], origin) for i in range(len(stack)))
        return functools.reduce(operator.add, terms)
    along_stack = jnp.expand_dims(weights, range(1, stack.ndim))
    return combine(weights, offsets(along_stack, stack, origin[None]))
