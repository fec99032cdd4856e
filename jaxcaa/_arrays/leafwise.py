"""One number for each leaf of the user's pytree, whether or not that is packed.

The numbers form a vector in the order of the leaves, or a scalar if there is only one.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import passes, trees, xp
from jaxcaa._arrays.packing import Block, blocks_of
from jaxcaa._arrays.trees import PyTree


def count(tree: PyTree) -> int:
    return sum(len(block.leaves) for block in blocks_of(tree))


def zeros(tree: PyTree) -> Array:
    length = count(tree)
    return trees.library(tree).zeros(length if length > 1 else (), trees.scalar_dtype(tree))[()]


def magnitudes(*several: PyTree, normed: int) -> tuple[list[Array], list[Array]]:
    """In one pass: each tree's largest entries, and the norms of the first `normed` trees."""

    def of_block(block: Block, *arrays: Array) -> list[Array]:
        sizes = [abs(trees.widen(array)) for array in arrays]
        if not block.is_shared:
            peaks, norms = passes.magnitudes(*sizes, normed=normed)
            return [*peaks, *norms]
        peaks = _reduce(block, sizes, by_maximum=True)
        scales = list(map(passes.safe_scale, peaks[:normed]))
        squares = [
            passes.scaled_squares(size, _spread(block, scale, size))
            for size, scale in zip(sizes, scales, strict=False)
        ]
        totals = _reduce(block, squares) if normed else []
        return [*peaks, *(xp.sqrt(t) / scale for t, scale in zip(totals, scales, strict=True))]

    like = several[0]
    number = len(several)
    if type(like) is np.ndarray:
        return passes.magnitudes(*map(abs, map(trees.widen, several)), normed=normed)
    found = list(map(of_block, blocks_of(like), *map(trees.leaves, several)))
    joined = [from_blocks([each[i] for each in found], like) for i in range(number + normed)]
    return joined[:number], joined[number:]


def peaks(tree: PyTree) -> Array:
    return magnitudes(tree, normed=0)[0][0]


def norms(tree: PyTree) -> Array:
    if type(tree) is np.ndarray:
        return passes.norm(trees.widen(tree))
    return magnitudes(tree, normed=1)[1][0]


def joint_norm(norms: Array) -> Array:
    """The 2-norm over all leaves, from each one's own."""
    return passes.norm(norms) if norms.ndim else norms


def sums(tree: PyTree) -> Array:
    """Complex if any leaf is."""
    pairs = zip(blocks_of(tree), trees.leaves(tree), strict=True)
    dtype = trees.scalar_dtype(tree)
    found = [_reduce(block, [a])[0] if block.is_shared else a.sum() for block, a in pairs]
    if any(total.dtype.kind == "c" for total in found):
        dtype = np.result_type(dtype, np.complex64)
    return from_blocks(found, tree, dtype)


def spread(values: Array, tree: PyTree) -> PyTree:
    """Like `tree`, with arrays that broadcast each leaf's value over its entries."""
    arrays, structure = jax.tree.flatten(tree)

    def for_block(block: Block, array: Array) -> Array:
        if block.is_shared:
            return _spread(block, values[np.array(block.leaves, np.int32)], array)
        return values[block.leaves[0]] if values.ndim else values

    return jax.tree.unflatten(structure, map(for_block, blocks_of(tree), arrays))


def scaled(tree: PyTree, scales: Array | None) -> PyTree:
    return tree if scales is None else trees.each(trees.times, tree, spread(scales, tree))


def leaf_peaks(tree: PyTree) -> PyTree:
    """`spread` of the largest finite entries, each in the real dtype of its leaf."""
    finite = trees.each(trees.finite_part, tree)
    return trees.each(lambda a, b: a.astype(b.real.dtype), spread(peaks(finite), tree), tree)


def from_blocks(values: list[Array], like: PyTree, dtype: Any = None) -> Array:
    """From a scalar for each leaf that is a block by itself, and a vector for each shared block."""
    library = trees.library(like)
    dtype = dtype or trees.scalar_dtype(like)
    if len(values) < 2:
        return library.asarray(values[0] if values else 0, dtype)[()]
    joined = library.concatenate([library.asarray(value, dtype).reshape(-1) for value in values])
    order = np.argsort([i for block in blocks_of(like) for i in block.leaves]).astype(np.int32)
    return joined if (np.diff(order) > 0).all() else joined[order]


def _owners(block: Block) -> np.ndarray:
    return block.by_row(np.arange(len(block.leaves), dtype=np.int32))


def _spread(block: Block, values: Array, array: Array) -> Array:
    return values[_owners(block)].reshape(*(1,) * (array.ndim - 2), -1, 1)


def _reduce(block: Block, arrays: list[Array], by_maximum: bool = False) -> list[Any]:
    """The sum or the maximum of each leaf in each array, over any axes in front too."""
    axes = (*range(arrays[0].ndim - 2), -1)
    rows = [array.max(axes) if by_maximum else array.sum(axes) for array in arrays]
    if xp.is_numpy(rows[0]):
        reduction = np.maximum if by_maximum else np.add
        return [reduction.reduceat(row, np.cumsum(block.rows) - block.rows) for row in rows]
    segments = jax.ops.segment_max if by_maximum else jax.ops.segment_sum
    found = segments(jax.numpy.stack(rows, 1), _owners(block), len(block.leaves), True)
    return list(jax.numpy.unstack(found, axis=1))


def any_in_leaf(*masks: PyTree) -> list[Array]:
    """For each mask, in one pass."""
    numbers = [trees.each(lambda leaf: leaf.astype(np.float32), mask) for mask in masks]
    return [peaks > 0 for peaks in magnitudes(*numbers, normed=0)[0]]
