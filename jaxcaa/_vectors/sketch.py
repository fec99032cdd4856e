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

# Entries that share a bucket could hide each other for good, so there are two sets of buckets.
# Entries share a bucket in both only if they are a multiple of 519,689 apart.
_BUCKETS = 1021, 509
SKETCH_SIZE = sum(_BUCKETS)
# A saved sketch has one set. There, this share of the sum of each run of entries tells them apart.
_ROW_WEIGHT = 0.125


def sketch(tree: PyTree, scales: Any = None) -> tuple[Array, Array]:
    """Of all leaves together, each times its entry of `scales`; and each leaf's exact norm."""
    ops, sketches, norms, start = trees.backend(tree), [], [], 0
    for i, leaf in enumerate(trees.leaves(tree)):
        part_norms = []
        for part in trees.real_parts(leaf):
            signed = _signed(part, start)
            both = ops.xp.concatenate([_fold(signed, start, size) for size in _BUCKETS]) * 0.5**0.5
            sketches.append(both if scales is None else trees.times(both, scales[i]))
            part_norms.append(ops.norm_of_pieces(part, [signed], both))
            start += part.size
        norms.append(trees.joint_norm(trees.per_leaf(part_norms, tree)))
    return trees.total(sketches, tree), trees.per_leaf(norms, tree)


def saved_sketch(tree: PyTree, size: int, scales: Any = None) -> Array:
    """The sketch that saved histories and optimiser states rest on, so it must never change."""
    sketches, start = [], 0
    for i, leaf in enumerate(trees.leaves(tree)):
        for part in trees.real_parts(leaf):
            fold = _scatter if isinstance(part, Array) and _xla.on_mesh(part) else _fold_with_rows
            folded = fold(part, start, size)
            sketches.append(folded if scales is None else trees.times(folded, scales[i]))
            start += part.size
    return trees.total(sketches, tree)


def _signed(leaf: Array, start: int) -> Array:
    """As a vector. `start` is the number of entries in earlier leaves."""
    if not isinstance(leaf, Array):
        return leaf.ravel() * _signs_in_numpy(start, leaf.size)
    return _flipped(leaf.ravel(), jax.lax.iota(np.uint32, leaf.size), start)


def _fold(vector: Array, start: int, size: int) -> Array:
    ops, (rows, rest) = trees.backend(vector), divmod(len(vector), size)
    # To pad the whole vector would cost one more pass over it.
    folded = ops.xp.pad(vector[rows * size :], (0, size - rest))
    if rows:
        ones = ops.xp.ones(rows, vector.dtype)
        folded += ops.combine(ones, vector[: rows * size].reshape(rows, size))
    return ops.xp.roll(folded, start % size) if start % size else folded


def _fold_with_rows(leaf: Array, start: int, size: int) -> Array:
    ops, signed, rows = trees.backend(leaf), _signed(leaf, start), leaf.size // size
    folded = _fold(signed, start, size)
    if leaf.size <= size:
        return folded
    weights = ops.xp.full(size, _ROW_WEIGHT, leaf.dtype)
    row_sums = ops.products(signed[: rows * size].reshape(rows, size), weights)
    return folded + _fold(row_sums, start, size)


def _scatter(leaf: Array, start: int, size: int) -> Array:
    """`_fold_with_rows`, more slowly but without a reshape, which would gather a sharded array."""
    index, sharding = _index(leaf), jax.typeof(leaf).sharding
    signed, folded = _flipped(leaf, index, start), jnp.zeros(size, leaf.dtype)
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    in_rows = leaf.size // size * size if leaf.size > size else 0
    row_share = jnp.where(index < in_rows, _ROW_WEIGHT * signed, 0)
    for bucket, part in ((index, signed), (index // size, row_share)):
        folded = folded.at[(bucket + start % size) % size].add(part, out_sharding=replicated)
    return folded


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
