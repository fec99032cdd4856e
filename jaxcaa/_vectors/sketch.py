"""Short vectors with nearly the inner products of long ones.

Each entry gets a fixed random sign, and is added to bucket `i mod size`. The size is a prime, so
that the entries along any line of a grid go to different buckets.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _xla
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# Entries that share a bucket could hide each other for good. So a little of the sum of each run of
# `size` entries goes to another bucket, which tells them apart.
_ROW_WEIGHT = 0.125


def sketch(tree: PyTree, size: int, scales: Any = None) -> tuple[Array, Array]:
    """Of all leaves together, each times its entry of `scales`; and each leaf's exact norm."""
    parts, norms, start = [], [], 0
    for i, leaf in enumerate(trees.leaves(tree)):
        pieces = []
        for part in (leaf.real, leaf.imag) if leaf.dtype.kind == "c" else (leaf,):
            fold = _scatter if isinstance(part, Array) and _xla.on_mesh(part) else _fold
            folded, signed = fold(trees.widen(part), start, size)
            parts.append(folded if scales is None else trees.times(folded, scales[i]))
            # The buckets tell the size of the entries, which saves a pass against overflow.
            peak = trees.largest(folded)
            pieces += [trees.backend(leaf).norm(piece, peak) for piece in signed]
            start += part.size
        norms.append(trees.joint_norm(trees.per_leaf(pieces, tree)))
    return trees.total(parts, tree), trees.per_leaf(norms, tree)


def _fold(leaf: Array, start: int, size: int) -> tuple[Array, list[Array]]:
    """The buckets, and the signed entries that went into them."""
    ops, vector, rows = trees.backend(leaf), leaf.ravel(), leaf.size // size

    def signed(first: int, last: int) -> Array:
        if ops is not _xla:
            return vector[first:last] * _signs_in_numpy(start + first, last - first)
        return _flipped(vector[first:last], jax.lax.iota(np.uint32, last - first), start + first)

    # To pad the whole vector would cost one more pass over it.
    pieces = [signed(rows * size, leaf.size)]
    folded = ops.xp.pad(pieces[0], (0, size - leaf.size % size))
    if rows:
        pieces.append(signed(0, rows * size).reshape(rows, size))
        folded += ops.combine(ops.xp.ones(rows), pieces[1])
        row_sums = ops.products(pieces[1], ops.xp.full(size, _ROW_WEIGHT, leaf.dtype))
        folded += ops.xp.pad(row_sums, (0, -rows % size)).reshape(-1, size).sum(0)
    return ops.xp.roll(folded, start % size) if start % size else folded, pieces


def _scatter(leaf: Array, start: int, size: int) -> tuple[Array, list[Array]]:
    """Slower, but without a reshape, which would gather a sharded array."""
    index, sharding = jnp.zeros_like(leaf, np.uint32), jax.typeof(leaf).sharding
    for axis, length in enumerate(leaf.shape):
        index = index * length + jax.lax.broadcasted_iota(np.uint32, leaf.shape, axis)
    signed, folded = _flipped(leaf, index, start), jnp.zeros(size, leaf.dtype)
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    row_share = jnp.where(index < leaf.size // size * size, _ROW_WEIGHT * signed, 0)
    for bucket, part in ((index, signed), (index // size, row_share)):
        folded = folded.at[(bucket + start % size) % size].add(part, out_sharding=replicated)
    return folded, [leaf]


def _flipped(values: Array, index: Array, start: int) -> Array:
    return jnp.where(_coin(index, start), values, -values)


@functools.lru_cache(maxsize=256)
def _signs_in_numpy(start: int, count: int) -> np.ndarray:
    return np.where(_coin(np.arange(count, dtype=np.uint32), start), np.int8(1), np.int8(-1))


def _coin(index: Any, start: int) -> Any:
    """A hash of each index, by two odd multipliers, cut down to its top bit."""
    bits = (index + np.uint32(start % 2**32)) * np.uint32(0x9E3779B1)
    return (bits ^ (bits >> 15)) * np.uint32(0x85EBCA77) < np.uint32(2**31)
