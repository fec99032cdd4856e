"""Pack the leaves of a pytree into a few arrays, as every array costs time to compile.

Leaves of one dtype share a *block*, a matrix in which each leaf fills whole rows and is padded with
zeros. A reduction by leaf is then one over the columns, and a short one over the rows.
"""

import collections
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa._arrays import xp
from jaxcaa._arrays.passes import is_long

PyTree = Any

# A long leaf with this share of all entries is not worth copying into a block.
_LARGE_SHARE = 0.25
# Padding takes at most one part in so many.
_ROWS_TO_A_LEAF = 4
# Packing would gather a sharded leaf. Where the types may not show which those are, only leaves of
# up to this size are packed, and only if there are more than so many.
_SMALL_LEAF = 1000
_MANY_LEAVES = 8


class Block(NamedTuple):
    """A block of one leaf is that leaf itself, in its own shape."""

    leaves: tuple[int, ...]  # their places in the pytree
    shapes: tuple[tuple[int, ...], ...] = ()
    width: int = 1

    @property
    def is_shared(self) -> bool:
        return len(self.leaves) > 1

    @property
    def sizes(self) -> np.ndarray:
        return _sizes_and_rows(self)[0]

    @property
    def rows(self) -> np.ndarray:
        """How many each leaf fills."""
        return _sizes_and_rows(self)[1]

    def by_row(self, values: Any) -> np.ndarray:
        """From a value for each of its leaves."""
        return np.repeat(values, self.rows)

    def first_entries(self) -> np.ndarray:
        """For each row, the place in its leaf at which it begins."""
        first_rows = self.by_row(np.cumsum(self.rows) - self.rows)
        return (np.arange(len(first_rows)) - first_rows) * self.width


@functools.lru_cache(maxsize=64)
def _sizes_and_rows(block: Block) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.array(list(map(math.prod, block.shapes)))
    return sizes, -(-sizes // block.width)


class Layout(NamedTuple):
    structure: Any
    blocks: tuple[Block, ...]


@jax.tree_util.register_pytree_node_class
class Packed:
    """A pytree of one array for each block. The arrays may have further axes in front."""

    def __init__(self, layout: Layout, arrays: Any) -> None:
        self.layout = layout
        self.arrays = arrays

    def tree_flatten(self) -> tuple[Any, Layout]:
        return self.arrays, self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, arrays: Any) -> "Packed":
        return cls(layout, arrays)


def pack(tree: PyTree, may_be_sharded: bool = False, small_leaf: int = _SMALL_LEAF) -> PyTree:
    """A `Packed`, or `tree` itself if no two leaves can share a block."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) < 2 or any(jax.export.is_symbolic_dim(leaf.size) for leaf in leaves):
        return tree
    total = sum(leaf.size for leaf in leaves)

    def is_alone(leaf: Any) -> bool:
        if not leaf.size or (is_long(leaf) and leaf.size >= _LARGE_SHARE * total):
            return True
        is_worth_a_gather = leaf.size <= small_leaf and len(leaves) > _MANY_LEAVES
        return may_be_sharded and (not is_worth_a_gather or any(jax.typeof(leaf).sharding.spec))

    layout = layout_of(structure, leaves, list(map(is_alone, leaves)))
    return tree if len(layout.blocks) == len(leaves) else _pack(layout, leaves)


def layout_of(structure: Any, leaves: list[Any], are_alone: list[bool]) -> Layout:
    groups = collections.defaultdict(list)
    for i, (leaf, is_alone) in enumerate(zip(leaves, are_alone, strict=True)):
        groups[i if is_alone else leaf.dtype.name].append(i)
    blocks = (_block(places, [leaves[i] for i in places]) for places in groups.values())
    return Layout(structure, tuple(blocks))


def _block(places: list[int], leaves: list[Any]) -> Block:
    if len(places) == 1:
        return Block(tuple(places))
    sizes = [leaf.size for leaf in leaves]
    width = 2 ** int(math.log2(max(sum(sizes) / len(sizes) / _ROWS_TO_A_LEAF, 1)))
    return Block(
        leaves=tuple(places),
        shapes=tuple(leaf.shape for leaf in leaves),
        width=max(width, math.gcd(*sizes)),
    )


def pack_like(tree: PyTree, x: PyTree) -> PyTree:
    """In the layout of `x`, if that is packed. The leaves of `tree` may be stacks."""
    return _pack(x.layout, jax.tree.leaves(tree)) if type(x) is Packed else tree


def unpack(x: PyTree) -> PyTree:
    if type(x) is not Packed:
        return x
    run = _split if all(map(xp.is_numpy, x.arrays)) else _jitted_split
    return jax.tree.unflatten(x.layout.structure, run(x.layout.blocks, x.arrays))


def blocks_of(tree: PyTree) -> tuple[Block, ...]:
    """One for each array of `tree`, packed or not."""
    if type(tree) is Packed:
        return tree.layout.blocks
    return tuple(Block((i,)) for i in range(len(jax.tree.leaves(tree))))


def without_padding(x: PyTree) -> PyTree:
    """With zeros in the entries that belong to no leaf."""

    def masked(block: Block, array: Any) -> Any:
        if not block.is_shared:
            return array
        used = (block.by_row(block.sizes) - block.first_entries()).astype(np.int32)
        return xp.where(xp.indices(array[0])[None] < used[:, None], array, 0)

    return (
        Packed(x.layout, list(map(masked, x.layout.blocks, x.arrays))) if type(x) is Packed else x
    )


def _pack(layout: Layout, leaves: list[Any]) -> Packed:
    run = _join if all(map(xp.is_numpy, leaves)) else _jitted_join
    return Packed(layout, run(layout.blocks, leaves))


def _join(blocks: tuple[Block, ...], leaves: list[Any]) -> list[Any]:
    library: Any = np if xp.is_numpy(leaves[0]) else jnp

    def joined(block: Block) -> Any:
        first = leaves[block.leaves[0]]
        pieces = []
        if not block.is_shared:
            return first
        front = first.shape[: first.ndim - len(block.shapes[0])]
        for i, size in zip(block.leaves, block.sizes.tolist(), strict=True):
            pieces.append(leaves[i].reshape(*front, size))
            if size % block.width:
                pieces.append(np.zeros((*front, -size % block.width), first.dtype))
        whole = library.concatenate(pieces, -1).reshape(*front, -1, block.width)
        # In reverse mode this is a split, and XLA would compile what it splits once for each leaf.
        return whole if library is np else jax.lax.optimization_barrier(whole)

    return list(map(joined, blocks))


def _split(blocks: tuple[Block, ...], arrays: list[Any]) -> list[Any]:
    leaves: dict[int, Any] = {}
    for block, array in zip(blocks, arrays, strict=True):
        if not block.is_shared:
            leaves[block.leaves[0]] = array
            continue
        front = array.shape[:-2]
        lengths = ((size, -size % block.width) for size in block.sizes.tolist())
        ends = list(itertools.accumulate(itertools.chain(*lengths)))
        # Unlike slices, a split has one concatenation as its transpose.
        pieces = xp.split(array.reshape(*front, -1), ends[:-1], -1)[::2]
        for i, shape, piece in zip(block.leaves, block.shapes, pieces, strict=True):
            leaves[i] = piece.reshape((*front, *shape))
    return [leaves[i] for i in range(len(leaves))]


_jitted_join, _jitted_split = (jax.jit(f, static_argnums=0) for f in (_join, _split))
