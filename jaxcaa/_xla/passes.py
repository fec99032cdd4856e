"""Passes over long vectors, and over *stacks*, which hold several along one more axis in front."""

import functools
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._xla.indexing import entry
from jaxcaa._xla.meshes import may_reshape

# From this many entries on, passes over memory cost more than the kernels that make them.
_LONG = 4096
# A CPU adds terms one after another. Blocks of this many bound its rounding error.
_BLOCK = 256
_SUMS_AT_ONCE = 10
# With this many entries in each vector, a history no longer fits in a CPU's cache.
_BEYOND_CACHE = 2**17


def is_long(array: Array) -> bool:
    return jax.export.is_symbolic_dim(array.size) or array.size >= _LONG


def magnitudes(*arrays: Array) -> list[tuple[Array, Array]]:
    """The largest entry and the 2-norm of each array, free of overflow and underflow.

    The arrays have one shape and dtype, and no negative entry. The squares of very small or very
    large entries are summed at another scale. A GPU sums at all three, to make one pass for two.
    """
    count, shift = len(arrays), 2.0 ** (jnp.finfo(arrays[0].dtype).maxexp * 11 // 16)

    def scale_for(peak: Array) -> Array:
        one = jnp.ones_like(peak)
        return jnp.where(
            peak < shift**-0.4, one * shift, jnp.where(peak > shift**0.4, one / shift, one)
        )

    def in_two_passes() -> tuple[list[Array], list[Array]]:
        peaks = _reduce_each(arrays, [True] * count)
        return peaks, sums(*((a * scale_for(p)) ** 2 for a, p in zip(arrays, peaks, strict=True)))

    def in_one_pass() -> tuple[list[Array], list[Array]]:
        # Without the maximum, XLA may square the scale by itself, which overflows.
        scales = 1, shift, 1 / shift
        squares = [jnp.maximum(array * scale, 0) ** 2 for scale in scales for array in arrays]
        totals = _reduce_each([*arrays, *squares], [True] * count + [False] * len(squares))
        peaks, *by_scale = (totals[i : i + count] for i in range(0, len(totals), count))
        return peaks, [
            jnp.where(scale > 1, raised, jnp.where(scale < 1, lowered, plain))
            for scale, plain, raised, lowered in zip(map(scale_for, peaks), *by_scale, strict=True)
        ]

    found = jax.lax.platform_dependent(cpu=in_two_passes, default=in_one_pass)
    return [(peak, jnp.sqrt(total) / scale_for(peak)) for peak, total in zip(*found, strict=True)]


def sums(*arrays: Array) -> list[Array]:
    """The sum of each array. All have one shape and dtype."""
    return _reduce_each(arrays, [False] * len(arrays))


def _reduce_each(arrays: Sequence[Array], by_maximum: list[bool]) -> list[Array]:
    """A reduction with several results is one kernel, and stores none of its operands."""
    if not may_reshape(arrays):
        pairs = zip(arrays, by_maximum, strict=True)
        return [jnp.max(array, initial=0) if most else jnp.sum(array) for array, most in pairs]

    def merge(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        triples = zip(first, second, by_maximum, strict=True)
        return [jax.lax.max(a, b) if most else jax.lax.add(a, b) for a, b, most in triples]

    def along(axis: int, arrays: Iterable[Array]) -> list[Array]:
        zeros = [np.zeros((), flat[0].dtype)] * len(flat)
        return jax.lax.reduce(list(arrays), zeros, merge, [axis])

    def by_blocks() -> list[Array]:
        end = len(flat[0]) // _BLOCK * _BLOCK
        blocks = along(1, (vector[:end].reshape(-1, _BLOCK) for vector in flat))
        return merge(along(0, blocks), along(0, (vector[end:] for vector in flat)))

    flat = [array.ravel() for array in arrays]
    if not is_long(flat[0]):
        return along(0, flat)
    return jax.lax.platform_dependent(cpu=by_blocks, default=lambda: along(0, flat))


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

    def by_groups() -> list[Array]:
        """One pass, with no copy of the vectors. A core has registers for only so many sums."""
        terms = [flat[i] * entry(flat, slot) for i in range(len(flat)) for slot in slots]
        groups = (terms[i : i + _SUMS_AT_ONCE] for i in range(0, len(terms), _SUMS_AT_ONCE))
        totals = jnp.stack([total for group in groups for total in sums(*group)])
        return list(totals.reshape(-1, len(slots)).T)

    def together() -> list[Array]:
        terms, zeros = (
            [flat * entry(flat, slot)[None] for slot in slots],
            [np.zeros((), flat.dtype)] * len(slots),
        )
        return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), [1])

    return jax.lax.platform_dependent(
        cpu=by_groups if flat.shape[1] >= _BEYOND_CACHE else one_by_one, default=together
    )


def combine(weights: Array, stack: Array) -> Array:
    """`sum_i weights_i stack_i`."""
    if stack.ndim > 2 and may_reshape(stack):
        # As a product with a matrix it needs no library.
        return combine(weights, stack.reshape(len(stack), stack[0].size)).reshape(stack.shape[1:])
    return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest")


def mix(weights: Array, stack: Array, origin: Array) -> Array:
    """`sum_i weights_i (stack_i - origin)`. A vector of zero weight may hold anything."""
    weights = jnp.pad(weights, (0, len(stack) - len(weights))).astype(origin.dtype)

    def offsets(weights: Array, vectors: Array, origin: Array) -> Array:
        return (
            jnp.where((weights == 0) | jnp.isinf(vectors), origin, vectors.astype(origin.dtype))
            - origin
        )

    if is_long(origin):
        # Spelled out, it is one pass, and the offsets are never stored.
        terms = (weights[i] * offsets(weights[i], stack[i], origin) for i in range(len(stack)))
        return functools.reduce(operator.add, terms)
    along_stack = jnp.expand_dims(weights, range(1, stack.ndim))
    return combine(weights, offsets(along_stack, stack, origin[None]))
