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

from jaxcaa._arrays import control, leafwise, meshes, packing, passes, trees, xp
from jaxcaa._arrays.trees import PyTree

# Entries that share a bucket could hide each other for good. So each also goes to a second set of
# buckets, which it shares with its neighbours instead.
_COLUMNS = 1021
_RUNS = 511
SKETCH_SIZE = _COLUMNS + _RUNS
# From this many unknowns on, the time goes into passes over x, and a sketch saves some of them.
MANY_UNKNOWNS = 2048
# A saved sketch has one set. There, this share of the sum of each row tells them apart.
_ROW_WEIGHT = 0.125


def sketch(tree: PyTree, scales: Any = None) -> tuple[Array, Array]:
    """Of all leaves together, each times its entry of `scales`; and each leaf's exact norm."""
    sketches = []
    norms = []
    start = 0
    for array in trees.leaves(leafwise.scaled(tree, scales)):
        for part in trees.real_parts(array):
            rows, rest = _signed(part, start, _COLUMNS)
            signed = control.cpu_fusion_barrier(rows), rest
            both = trees.library(tree).concatenate(
                [_by_column(*signed, start), _by_run(*signed, start)]
            )
            sketches.append(both * 0.5**0.5)
            norms.append(functools.partial(passes.norm_of_pieces, part, signed, both))
            start += part.size
    is_one_array = len(norms) == leafwise.count(tree) == 1
    return trees.total(sketches, tree), norms[0]() if is_one_array else leafwise.norms(tree)


def saved_sketch(tree: PyTree, size: int, scales: Any = None) -> Array:
    """The sketch that saved histories and optimiser states rest on, so it must never change."""
    tree = leafwise.scaled(tree, scales)
    tree = packing.unpack(tree) if trees.library(tree) is np else tree
    pairs = list(zip(packing.blocks_of(tree), trees.leaves(tree), strict=True))
    lengths = np.zeros(leafwise.count(tree), np.int64)
    sketches = []
    for block, array in pairs:
        sizes = block.sizes if block.is_shared else array.size
        lengths[list(block.leaves)] = sizes * len(trees.real_parts(array))
    starts = np.cumsum(lengths) - lengths
    for block, array in pairs:
        for i, part in enumerate(trees.real_parts(array)):
            if block.is_shared:
                start = starts[list(block.leaves)] + i * block.sizes
                start, length = (block.by_row(each)[:, None] for each in (start, block.sizes))
                index = _index(part[:1]) + block.first_entries().astype(np.uint32)[:, None]
                fold = _fold_wide_rows if block.width > size else _scatter
                sketches.append(fold(part, index, length, start, size))
                continue
            start = int(starts[block.leaves[0]]) + i * part.size
            if not xp.is_numpy(part) and meshes.on_mesh(part):
                sketches.append(_scatter(part, _index(part), part.size, start, size))
            else:
                sketches.append(_fold_as_saved(part, start, size))
    return trees.total(sketches, tree)


def _signed(leaf: Array, start: int, size: int) -> tuple[Array, Array]:
    """The entries with their signs: as many as fill rows of this `size`, and the rest.

    `start` is the number of entries in earlier leaves. To pad instead would cost one more pass.
    """
    vector = leaf.ravel()
    end = leaf.size // size * size

    def signed(first: int, last: int) -> Array:
        if not isinstance(leaf, Array):
            return vector[first:last] * _signs_in_numpy(start + first, last - first)
        return _flipped(vector[first:last], jax.lax.iota(np.uint32, last - first), start + first)

    return signed(0, end).reshape(end // size, size), signed(end, leaf.size)


def _by_column(rows: Array, rest: Array, start: int) -> Array:
    sums = [passes.combine(np.ones(len(rows), rows.dtype), rows)] if len(rows) else []
    return _wrapped(sum(sums, xp.pad(rest, (0, rows.shape[1] - len(rest)))), start, rows.shape[1])


def _by_run(rows: Array, rest: Array, start: int) -> Array:
    """Sums of neighbouring entries, with uneven weights so that no two pairs cancel alike."""
    buckets = _wrapped(rest, start + rows.size, _RUNS)
    if not len(rows):
        return buckets
    weights = trees.library(rest).asarray(_weights(len(rows)), rows.dtype)
    sums = control.fusion_barrier(passes.products(rows.reshape(-1, len(rows)), weights))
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
    rows, rest = _signed(leaf, start, size)
    if leaf.size <= size:
        return _by_column(rows, rest, start)
    row_sums = passes.products(rows, trees.library(leaf).full(size, _ROW_WEIGHT, leaf.dtype))
    return _by_column(rows, rest, start) + _wrapped(row_sums, start, size)


def _fold_wide_rows(block: Array, index: Array, length: Any, start: Any, size: int) -> Array:
    """`_scatter`, after summing what each row of a block sends to one bucket.

    On a GPU, additions to the same bucket wait for each other.
    """

    def in_pieces(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % size)))
        return padded.reshape(len(rows), -1, size)

    def add_from(first: Array, terms: Array) -> Array:
        """Each row's terms go to successive buckets."""
        buckets = (first + np.uint32(start % size) + _index(terms[:1])) % size
        return jnp.zeros(size, block.dtype).at[buckets].add(terms)

    signed = _flipped(block, index, start)
    first = index[:, :1]
    by_column = add_from(first, in_pieces(signed).sum(1))

    # A piece straddles two of the rows into which `_fold_as_saved` cuts its leaf.
    weighted = in_pieces(jnp.where(index < _in_whole_rows(length, size), _ROW_WEIGHT * signed, 0))
    is_in_next = (first % size + np.arange(size, dtype=np.uint32)[None] >= size)[:, None]
    by_row = add_from(first // size, jnp.where(is_in_next, 0, weighted).sum(2))
    by_next_row = add_from(first // size + 1, jnp.where(is_in_next, weighted, 0).sum(2))
    return by_column + by_row + by_next_row


def _in_whole_rows(length: Any, size: int) -> Any:
    """How many entries of a leaf also count towards the sum of their row."""
    return np.uint32(np.where(length > size, length // size * size, 0))


def _scatter(array: Array, index: Array, length: Any, start: Any, size: int) -> Array:
    """`_fold_as_saved` for a block, or for a sharded leaf, which a reshape would gather.

    `index` is each entry's place in its leaf. `length` and `start` are those of that leaf.
    """
    signed = _flipped(array, index, start)
    folded = jnp.zeros(size, array.dtype)
    sharding = jax.typeof(array).sharding
    replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    in_rows = _in_whole_rows(length, size)
    terms = [(index, signed), (index // size, jnp.where(index < in_rows, _ROW_WEIGHT * signed, 0))]
    for bucket, term in terms[: 1 + in_rows.any()]:
        bucket = (bucket + np.uint32(start % size)) % size
        folded = folded.at[bucket].add(term, out_sharding=replicated)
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

    return packing.without_padding(jax.tree.map(noise, tree))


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
