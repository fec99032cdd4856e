"""Short vectors with nearly the inner products of long ones.

Each entry gets a fixed random sign, and is added to bucket `i mod size`. The size is a prime, so
that the entries along any line of a grid go to different buckets.
"""

import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _xla
from jaxcaa import _xp as xp
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# Entries that share a bucket could hide each other for good. So each also goes to a second set of
# buckets, which it shares with its neighbours instead.
_COLUMNS, _RUNS = 1021, 511
SKETCH_SIZE = _COLUMNS + _RUNS
# A saved sketch has one set. There, this share of the sum of each row tells them apart.
_ROW_WEIGHT = 0.125


def sketch(tree: PyTree, scales: Any = None) -> tuple[Array, Array]:
    """Of all leaves together, each times its entry of `scales`; and each leaf's exact norm."""
    ops, sketches, norms, start = trees.backend(tree), [], [], 0
    for i, leaf in enumerate(trees.leaves(tree)):
        part_norms = []
        for part in trees.real_parts(leaf):
            rows, rest = _signed(part, start, _COLUMNS)
            signed = ops.stored_once(rows), rest
            both = ops.xp.concatenate([_by_column(*signed, start), _by_run(*signed, start)])
            both *= 0.5**0.5
            sketches.append(both if scales is None else trees.times(both, scales[i]))
            part_norms.append(ops.norm_of_pieces(part, signed, both))
            start += part.size
        norms.append(trees.joint_norm(trees.per_leaf(part_norms, tree)))
    return trees.total(sketches, tree), trees.per_leaf(norms, tree)


def saved_sketch(tree: PyTree, size: int, scales: Any = None) -> Array:
    """The sketch that saved histories and optimiser states rest on, so it must never change."""
    sketches, start = [], 0
    for i, leaf in enumerate(trees.leaves(tree)):
        for part in trees.real_parts(leaf):
            fold = _scatter if isinstance(part, Array) and _xla.on_mesh(part) else _fold_as_saved
            folded = fold(part, start, size)
            sketches.append(folded if scales is None else trees.times(folded, scales[i]))
            start += part.size
    return trees.total(sketches, tree)


def _signed(leaf: Array, start: int, size: int) -> tuple[Array, Array]:
    """The entries with their signs: as many as fill rows of this `size`, and the rest.

    `start` is the number of entries in earlier leaves. To pad instead would cost one more pass.
    """
    vector, end = leaf.ravel(), leaf.size // size * size

    def signed(first: int, last: int) -> Array:
        if not isinstance(leaf, Array):
            return vector[first:last] * _signs_in_numpy(start + first, last - first)
        return _flipped(vector[first:last], jax.lax.iota(np.uint32, last - first), start + first)

    return signed(0, end).reshape(end // size, size), signed(end, leaf.size)


def _by_column(rows: Array, rest: Array, start: int) -> Array:
    ops = trees.backend(rest)
    sums = [ops.combine(ops.xp.ones(len(rows), rows.dtype), rows)] if len(rows) else []
    return _wrapped(
        sum(sums, ops.xp.pad(rest, (0, rows.shape[1] - len(rest)))), start, rows.shape[1]
    )


def _by_run(rows: Array, rest: Array, start: int) -> Array:
    """Sums of neighbouring entries, with uneven weights so that no two pairs cancel alike."""
    ops, buckets = trees.backend(rest), _wrapped(rest, start + rows.size, _RUNS)
    if not len(rows):
        return buckets
    weights = ops.xp.asarray(_weights(len(rows)), rows.dtype)
    sums = ops.computed_once(ops.products(rows.reshape(-1, len(rows)), weights))
    return buckets + _wrapped(sums, start, _RUNS)


@functools.lru_cache(maxsize=256)
def _weights(length: int) -> np.ndarray:
    weights = noise_like(np.zeros(length), 0)
    return weights / np.sqrt(np.mean(weights**2))


def _wrapped(vector: Array, start: int, size: int) -> Array:
    """Entry `i` is added to bucket `(start + i) mod size`."""
    pieces = (vector[i : i + size] for i in range(0, max(len(vector), 1), size))
    buckets = functools.reduce(operator.add, (xp.pad(a, (0, size - len(a))) for a in pieces))
    return xp.roll(buckets, start % size) if start % size else buckets


def _fold_as_saved(leaf: Array, start: int, size: int) -> Array:
    ops, (rows, rest) = trees.backend(leaf), _signed(leaf, start, size)
    if leaf.size <= size:
        return _by_column(rows, rest, start)
    row_sums = ops.products(rows, ops.xp.full(size, _ROW_WEIGHT, leaf.dtype))
    return _by_column(rows, rest, start) + _wrapped(row_sums, start, size)


def _scatter(leaf: Array, start: int, size: int) -> Array:
    """`_fold_as_saved`, more slowly but without a reshape, which would gather a sharded array."""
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
