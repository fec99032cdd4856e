"""Packed leaves in a state that users hold, and may save in any way.

A `Packed` has a layout that only JAX's own functions would keep. A `Stored` is made of named tuples
and dictionaries, which checkpointing libraries know too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays import packing
from jaxcaa._arrays.packing import Packed, PyTree

# Packing gathers a sharded leaf, and costs a copy at every step. Neither matters up to this size.
_SMALL_LEAF = 2**14


class InBlock(NamedTuple):
    """In place of a leaf. Its type is a key, such as `float32_8_3`, so that it is no leaf."""

    type: dict[str, None]

    @classmethod
    def of(cls, dtype: jnp.dtype, shape: tuple[int, ...]) -> "InBlock":
        return cls({"_".join([dtype.name, *map(str, shape)]): None})

    def as_struct(self) -> jax.ShapeDtypeStruct:
        dtype, *shape = next(iter(self.type)).split("_")
        return jax.ShapeDtypeStruct(tuple(map(int, shape)), jnp.dtype(dtype))


class Stored(NamedTuple):
    unpacked: PyTree  # like the user's pytree
    blocks: tuple[Array, ...]


def pack(x: PyTree) -> PyTree:
    """It does not depend on the number of devices, so a state opens on another machine."""
    return packing.pack(x, may_be_sharded=True, small_leaf=_SMALL_LEAF)


def store(state: PyTree) -> PyTree:
    """With a `Stored` for each `Packed`."""

    def convert(node: PyTree) -> PyTree:
        if type(node) is not Packed:
            return node
        leaves = {}
        blocks = []
        for block, array in zip(node.layout.blocks, node.arrays, strict=True):
            if block.is_shared:
                blocks.append(array)
                for place, shape in zip(block.leaves, block.shapes, strict=True):
                    leaves[place] = InBlock.of(array.dtype, shape)
            else:
                leaves[block.leaves[0]] = array
        in_order = [leaves[place] for place in sorted(leaves)]
        return Stored(jax.tree.unflatten(node.layout.structure, in_order), tuple(blocks))

    return jax.tree.map(convert, state, is_leaf=lambda node: type(node) is Packed)


def load(state: PyTree) -> PyTree:
    """The inverse of `store`."""

    def convert(node: PyTree) -> PyTree:
        if type(node) is not Stored:
            return node
        leaves, structure = jax.tree.flatten(node.unpacked, lambda leaf: type(leaf) is InBlock)
        are_alone = [type(leaf) is not InBlock for leaf in leaves]
        leaves = [leaf.as_struct() if type(leaf) is InBlock else leaf for leaf in leaves]
        layout = packing.layout_of(structure, leaves, are_alone)
        shared = iter(node.blocks)
        arrays = [next(shared) if b.is_shared else leaves[b.leaves[0]] for b in layout.blocks]
        return Packed(layout, arrays)

    return jax.tree.map(convert, state, is_leaf=lambda node: type(node) is Stored)
