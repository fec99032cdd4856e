"""Short vectors with nearly the inner products of long ones.

Each entry gets a fixed random sign, and is added to bucket `i mod size`. The size is a prime, so
that the entries along any line of a grid go to different buckets.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _xla
from jaxcaa import _xp as xp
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
            pieces.append(trees.backend(leaf).norm_of_pieces(trees.widen(part), signed, folded))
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
        folded += ops.combine(ops.xp.ones(rows, leaf.dtype), pieces[1])
    if leaf.size > size:
        row_sums = ops.products(pieces[1], ops.xp.full(size, _ROW_WEIGHT, leaf.dtype))
        folded += ops.xp.pad(row_sums, (0, -rows % size)).reshape(-1, size).sum(0)
    return ops.xp.roll(folded, start % size) if start % size else folded, pieces


def _scatter(leaf: Array, start: int, size: int) -> tuple[Array, list[Array]]:
    """Slower, but without a reshape, which would gather a sharded array."""
    index, sharding = _index(leaf), jax.typeof(leaf).sharding
    signed, folded = _flipped(leaf, index, start), jnp.zeros(size, leaf.dtype)
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    in_rows = leaf.size // size * size if leaf.size > size else 0
    row_share = jnp.where(index < in_rows, _ROW_WEIGHT * signed, 0)
    for bucket, part in ((index, signed), (index // size, row_share)):
        folded = folded.at[(bucket + start % size) % size].add(part, out_sharding=replicated)
    return folded, [leaf]


def noise_like(tree: PyTree, seed: Any) -> PyTree:
    """Fixed pseudo-random entries of either sign, with sizes from a half to one and a half."""
    starts = itertools.count(0, 0x3C6EF372)

    def noise(leaf: Array) -> Array:
        if leaf.dtype.kind == "c":
            return noise(leaf.real).astype(leaf.dtype) + 1j * noise(leaf.real).astype(leaf.dtype)
        index = _index(leaf)
        bits = _hash(index + xp.like(index, seed) * np.uint32(0x10000019), next(starts))
        uniform = (bits >> 8).astype(trees.widen(leaf).dtype) / 2**23 - 1
        return uniform + xp.sign(uniform) / 2

    return jax.tree.map(noise, tree)


def _index(leaf: Array) -> Any:
    """Of each entry, laid out on the devices as `leaf` is."""
    if not isinstance(leaf, Array):
        return np.arange(leaf.size, dtype=np.uint32).reshape(leaf.shape)
    index = jnp.zeros_like(leaf, np.uint32)
    for axis, length in enumerate(leaf.shape):
        index = index * jnp.uint32(length) + jax.lax.broadcasted_iota(np.uint32, leaf.shape, axis)
    return index


def _flipped(values: Array, index: Array, start: int) -> Array:
    return jnp.where(_coin(index, start), values, -values)


@functools.lru_cache(maxsize=256)
def _signs_in_numpy(start: int, count: int) -> np.ndarray:
    return np.where(_coin(np.arange(count, dtype=np.uint32), start), np.int8(1), np.int8(-1))


def _coin(index: Any, start: int) -> Any:
    return _hash(index, start) < np.uint32(2**31)


def _hash(index: Any, start: int) -> Any:
    """By two odd multipliers. The top bits are the best mixed."""
    bits = (index + np.uint32(start % 2**32)) * np.uint32(0x9E3779B1)
    return (bits ^ (bits >> 15)) * np.uint32(0x85EBCA77)
