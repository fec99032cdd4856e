"""Passes over long vectors, and over *stacks*, which hold several along one more axis in front."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.meshes import may_reshape

# From this many entries on, passes over memory cost more than the kernels that make them.
_LONG = 4096
# Terms that are added one after another, which bounds the rounding error.
_BLOCK = 256


def is_long(array: Array) -> bool:
    return jax.export.is_symbolic_dim(array.size) or array.size >= _LONG


def maxima(*arrays: Array) -> list[Array]:
    """The largest entry of each array, or 0 if that is more. All have one shape and dtype."""
    return _reduce_each(arrays, jax.lax.max, functools.partial(jnp.max, initial=0))


def sums(*arrays: Array) -> list[Array]:
    """The sum of each array. All have one shape and dtype."""
    return _reduce_each(arrays, jax.lax.add, jnp.sum)


def _reduce_each(arrays: Sequence[Array], pair: Any, whole: Callable[[Array], Array]) -> Any:
    """A CPU stores each array before it reduces it, unless the reduction has several results."""

    def together(arrays: Sequence[Array], axis: int) -> Any:
        zeros = [jnp.zeros((), array.dtype) for array in arrays]
        return jax.lax.reduce(list(arrays), zeros, lambda a, b: list(map(pair, a, b)), [axis])

    def in_one_pass() -> Any:
        flat, end = [array.ravel() for array in arrays], arrays[0].size // _BLOCK * _BLOCK
        if not is_long(flat[0]):
            return together(flat, 0)
        blocks = together([vector[:end].reshape(-1, _BLOCK) for vector in flat], 1)
        return list(map(pair, map(whole, blocks), together([vector[end:] for vector in flat], 0)))

    def apart() -> Any:
        return [whole(array) for array in arrays]

    if not may_reshape(arrays):
        return apart()
    return jax.lax.platform_dependent(cpu=in_one_pass, default=apart)


def products(stack: Array, vector: Array) -> Array:
    """The real inner product of each stacked vector with `vector`."""
    # With explicit mesh axes, a contraction over sharded ones must be told where to land.
    sharding = jax.typeof(stack).sharding
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    # Unless asked, GPUs and TPUs multiply float32 at too low a precision for a Gram matrix.
    return jnp.tensordot(
        stack, vector.conj(), vector.ndim, precision="highest", out_sharding=replicated
    ).real


def combine(weights: Array, stack: Array) -> Array:
    """`sum_i weights_i stack_i`."""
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
