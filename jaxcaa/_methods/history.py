"""Past vectors, stacked along a new first axis of every leaf and sharded like the leaf."""

from jax import Array

from jaxcaa import _trees
from jaxcaa._trees import PyTree


def filled(x: PyTree, size: int) -> PyTree:
    xp = _trees.backend(x).xp
    return _trees.each(lambda leaf: xp.broadcast_to(leaf[None], (size, *leaf.shape)).copy(), x)


def zeros(x: PyTree, size: int) -> PyTree:
    """Room for differences between points, which half precision could not hold."""
    xp = _trees.backend(x).xp
    return filled(_trees.each(lambda leaf: xp.zeros_like(_trees.widen(leaf)), x), size)


def write(stacks: PyTree, slot: Array, x: PyTree) -> PyTree:
    overwrite = _trees.backend(stacks).overwrite
    return _trees.each(lambda stack, leaf: overwrite(stack, slot, leaf), stacks, x)


def read(stacks: PyTree, slot: Array | int) -> PyTree:
    entry = _trees.backend(stacks).entry
    return _trees.each(lambda stack: entry(stack, slot), stacks)


def offset_of_mix(stacks: PyTree, c: Array, centre: PyTree) -> PyTree:
    """`sum_i c_i stack_i - centre`, for weights that sum to one; 0 where `centre` is infinite.

    Taken around a centre, the rounding error is `|c|_1` times that of the steps, not that of the
    points, and an entry that never moves stays exactly where it is.
    """
    ops = _trees.backend(stacks)

    def offset(stack: Array, centre: Array) -> Array:
        total = ops.mix(c, stack, _trees.widen(_trees.finite_part(centre)))
        return ops.xp.where(ops.xp.isinf(centre), 0, total)

    return _trees.each(offset, stacks, centre)
