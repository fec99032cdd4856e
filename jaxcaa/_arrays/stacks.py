"""Past vectors, stacked along a new first axis of every leaf and sharded like the leaf."""

from jax import Array

from jaxcaa._arrays import indexing, passes, trees, xp
from jaxcaa._arrays.trees import PyTree


def filled(x: PyTree, size: int) -> PyTree:
    return trees.each(lambda leaf: xp.broadcast_to(leaf[None], (size, *leaf.shape)).copy(), x)


def zeros(x: PyTree, size: int) -> PyTree:
    """Room for differences between points, which half precision could not hold."""
    return filled(trees.wide_zeros(x), size)


def write(stacks: PyTree, slot: Array, x: PyTree) -> PyTree:
    return trees.each(lambda stack, leaf: indexing.overwrite(stack, slot, leaf), stacks, x)


def read(stacks: PyTree, slot: Array | int) -> PyTree:
    return trees.each(lambda stack: indexing.entry(stack, slot), stacks)


def combine(weights: Array, stacks: PyTree) -> PyTree:
    """`sum_i weights_i stack_i`."""
    return trees.each(lambda stack: passes.combine(weights, stack), stacks)


def products(stacks: PyTree, x: PyTree) -> Array:
    """The inner product of each stacked vector with `x`."""
    return trees.total(map(passes.products, trees.leaves(stacks), trees.leaves(x)), stacks)


def along(weights: Array, stack: Array) -> Array:
    """One weight for each stacked vector, shaped and typed to multiply `stack`."""
    return xp.expand_dims(weights, tuple(range(1, stack.ndim))).astype(stack.dtype)


def offset_of_mix(stacks: PyTree, c: Array, centre: PyTree) -> PyTree:
    """`sum_i c_i stack_i - centre`, for weights that sum to one; 0 where that is not finite.

    Taken around a centre, the rounding error is `|c|_1` times that of the steps, not that of the
    points, and an entry that never moves stays exactly where it is.
    """
    return trees.each(
        lambda stack, leaf: trees.finite_part(passes.mix(c, stack, trees.widen(leaf))),
        stacks,
        centre,
    )
