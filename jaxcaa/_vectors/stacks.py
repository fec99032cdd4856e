"""Past vectors, stacked along a new first axis of every leaf and sharded like the leaf."""

from jax import Array

from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree


def filled(x: PyTree, size: int) -> PyTree:
    xp = trees.backend(x).xp
    return trees.each(lambda leaf: xp.broadcast_to(leaf[None], (size, *leaf.shape)).copy(), x)


def zeros(x: PyTree, size: int) -> PyTree:
    """Room for differences between points, which half precision could not hold."""
    xp = trees.backend(x).xp
    return filled(trees.each(lambda leaf: xp.zeros_like(trees.widen(leaf)), x), size)


def write(stacks: PyTree, slot: Array, x: PyTree) -> PyTree:
    overwrite = trees.backend(stacks).overwrite
    return trees.each(lambda stack, leaf: overwrite(stack, slot, leaf), stacks, x)


def read(stacks: PyTree, slot: Array | int) -> PyTree:
    entry = trees.backend(stacks).entry
    return trees.each(lambda stack: entry(stack, slot), stacks)


def offset_of_mix(stacks: PyTree, c: Array, centre: PyTree) -> PyTree:
    """`sum_i c_i stack_i - centre`, for weights that sum to one; 0 where that is not finite.

    Taken around a centre, the rounding error is `|c|_1` times that of the steps, not that of the
    points, and an entry that never moves stays exactly where it is.
    """
    mix = trees.backend(stacks).mix
    return trees.each(lambda s, c0: trees.finite_part(mix(c, s, trees.widen(c0))), stacks, centre)
