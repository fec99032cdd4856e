"""Past vectors, stacked along a new first axis of every leaf and sharded like the leaf."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._lanes import entry, with_entry
from jaxcaa._trees import PyTree


def filled(x: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[None], (size, *leaf.shape)), x)


def write(stacks: PyTree, slot: Array, x: PyTree) -> PyTree:
    return jax.tree.map(lambda stack, leaf: with_entry(stack, slot, leaf), stacks, x)


def read(stacks: PyTree, slot: Array | int) -> PyTree:
    return jax.tree.map(lambda stack: entry(stack, slot), stacks)


def mix(stacks: PyTree, c: Array, centre: Array | int, *, all_finite: bool = False) -> PyTree:
    """`sum_i c_i stack_i`, over the first `len(c)` vectors, for weights that sum to one.

    Taken around the vector in slot `centre`, its rounding error is `|c|_1` times that of the
    steps, not that of the points. Spelled out term by term it is one pass over the stack, and no
    matmul to lose precision in. Unless `all_finite`, a vector of zero weight may hold NaN: it is
    left out, and so is the derivative of its weight.
    """

    def mix_leaf(stack: Array) -> Array:
        origin = _trees.widen(read(stack, centre))
        weights = c.astype(origin.dtype)

        def term(i: int) -> Array:
            offset = _trees.widen(stack[i]) - origin
            return weights[i] * (offset if all_finite else jnp.where(c[i] == 0, 0, offset))

        return (origin + functools.reduce(operator.add, map(term, range(len(c))))).astype(
            stack.dtype
        )

    return jax.tree.map(mix_leaf, stacks)
