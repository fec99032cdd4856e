"""Arithmetic on pytrees, array by array, so that nothing that is sharded is gathered.

Leaves are all JAX's, or all NumPy's. Inner products are real: a complex number counts as two real
ones. A *stack* is a leaf with one more axis in front, along which it holds several vectors.
"""

import cmath
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import passes, xp
from jaxcaa._arrays.packing import Packed

PyTree = Any


def library(tree: PyTree) -> Any:
    """`numpy` or `jax.numpy`, to make arrays that go with `tree`."""
    found = leaves(tree)
    return np if found and xp.is_numpy(found[0]) else jnp


def leaves(tree: PyTree) -> list[Any]:
    return [tree] if type(tree) is np.ndarray else jax.tree.leaves(tree)


def size(tree: PyTree, complex_counts: int = 1) -> Any:
    """The number of entries, without any padding; inf if that is symbolic."""
    sizes = [leaf.size * (complex_counts if leaf.dtype.kind == "c" else 1) for leaf in leaves(tree)]
    for i, block in enumerate(tree.layout.blocks if type(tree) is Packed else ()):
        if block.is_shared:
            sizes[i] = sizes[i] * int(block.sizes.sum()) // int(block.rows.sum() * block.width)
    return np.inf if jax.export.is_symbolic_dim(sum(sizes)) else sum(sizes)


def unknowns(tree: PyTree) -> Any:
    """As `size`, but a complex entry counts twice, and there is at least one."""
    return max(size(tree, 2), 1)


def each(function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map`, but quick on one NumPy array: a Python loop calls it often."""
    if type(tree) is np.ndarray:
        return function(tree, *others)
    return None if tree is None else jax.tree.map(function, tree, *others)


@functools.cache
def eps_and_tiny(dtype: Any) -> tuple[float, float]:
    """The spacing of numbers near 1, and the smallest that has all its digits."""
    found = jnp.finfo(dtype)
    return float(found.eps), float(found.tiny)


def widen(leaf: Any) -> Array:
    """Half precision is kept for storage only."""
    return leaf.astype(np.float32) if leaf.dtype.itemsize < 4 else leaf


def scalar_dtype(tree: PyTree) -> Any:
    """The real dtype of norms and weights: that of the finest leaf, at least float32."""
    wide = library(tree) is np or any(eps_and_tiny(leaf.dtype)[0] < 1e-10 for leaf in leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def zero(like: PyTree) -> Array:
    """A scalar in the dtype of norms and weights."""
    return library(like).zeros((), scalar_dtype(like))[()]


def wide_zeros(like: PyTree) -> PyTree:
    return each(lambda leaf: xp.zeros_like(widen(leaf)), like)


def coarsest_eps(tree: PyTree) -> float:
    spacings = [eps_and_tiny(leaf.dtype)[0] for leaf in leaves(tree) if leaf.size]
    return max(spacings) if spacings else eps_and_tiny(scalar_dtype(tree))[0]


def finest_eps(tree: PyTree) -> float:
    spacings = [eps_and_tiny(leaf.dtype)[0] for leaf in leaves(tree) if leaf.size]
    return min(spacings, default=coarsest_eps(tree))


def add(point: PyTree, step: PyTree) -> PyTree:
    return each(lambda a, b: (widen(a) + b).astype(a.dtype), point, step)


def extrapolated(point: PyTree, step: PyTree) -> PyTree:
    """`add`, but an entry that would overflow stays: many a map leaves an infinite one as it is."""

    def unless_infinite(new: Array, old: Array) -> Array:
        return new if _is_surely_finite(new) else xp.where(xp.isinf(new), old, new)

    return each(unless_infinite, add(point, step), point)


def subtract(first: PyTree, second: PyTree) -> PyTree:
    return each(lambda a, b: widen(a) - widen(b), first, second)


def change(new: PyTree, old: PyTree) -> PyTree:
    """`new - old`, in which an entry that stays infinite is 0. A complex infinity is NaN."""

    def leaf_change(new: Array, old: Array) -> Array:
        if type(new) is np.ndarray and _is_surely_finite(difference := widen(new) - widen(old)):
            return difference
        stays = new == old
        if new.dtype.kind == "c":
            old = xp.where(xp.isinf(new), new, old)
        return xp.where(stays, 0, widen(new)) - xp.where(stays, 0, widen(old))

    return each(leaf_change, new, old)


def _is_surely_finite(array: Any) -> bool:
    """A quick test, by which NumPy usually skips all care for infinite entries."""
    return type(array) is np.ndarray and cmath.isfinite(np.vdot(array, array))


def finite_part(leaf: Array) -> Array:
    if _is_surely_finite(leaf):
        return leaf
    return xp.where(xp.isfinite(leaf), leaf, 0)


def times(leaf: Array, factor: Any) -> Array:
    """In the leaf's own dtype, which may not hold a factor that a finer leaf has set."""
    leaf = widen(leaf)
    largest = 1 / eps_and_tiny(leaf.dtype)[1]
    if xp.is_numpy(leaf) and type(factor) is not np.ndarray:
        return leaf * min(float(factor), largest)
    return leaf * library(leaf).minimum(factor, largest).astype(leaf.dtype)


def scale(tree: PyTree, factor: Any) -> PyTree:
    return each(lambda leaf: times(leaf, factor), tree)


def has_nan(tree: PyTree) -> Any:
    return functools.reduce(operator.or_, (xp.isnan(a).any() for a in leaves(tree)), np.False_)


def any_entry(mask: PyTree) -> Any:
    return functools.reduce(operator.or_, (leaf.any() for leaf in leaves(mask)), np.False_)


def positive(size: Any) -> Any:
    """`size`, or the smallest normal number if that is more."""
    size = xp.maximum(size, eps_and_tiny(size.dtype)[1])
    if xp.is_numpy(size) or size.dtype != np.float64:
        return size
    # A TPU's float64 has the range of float32, so there the constant above is zero.
    return jnp.where(size == 0, eps_and_tiny(np.float32)[1], size)


def reciprocal(size: Any) -> Any:
    """`1 / size`, finite and not zero, of a size that may be either."""
    if type(size) is np.float64 and 1e-300 < size < 1e300:
        return 1 / size
    return positive(1 / positive(size))


def nan_unless(holds: Array, tree: PyTree) -> PyTree:
    """The NaN is computed, not a constant, so JAX's debugging tools see none while all is well."""
    poison = jnp.sqrt(jnp.where(holds, np.float32(0), np.float32(-1)))
    return each(lambda leaf: jnp.where(holds, leaf, poison.astype(leaf.dtype)), tree)


def largest(tree: PyTree) -> Array:
    """The largest magnitude of any entry."""
    dtype = scalar_dtype(tree)
    peaks = (abs(leaf).max(initial=0).astype(dtype) for leaf in leaves(tree))
    return functools.reduce(xp.maximum, peaks, zero(tree))


def binary_scale(tree: PyTree) -> Array:
    """A power of two near the largest entry, to divide by exactly; inf if one is not finite."""
    peak = largest(tree)
    # A TPU can neither round a float64 to fewer digits nor read its bits.
    exponent = jnp.log2(positive(jax.lax.stop_gradient(peak)))
    most = -jnp.finfo(peak.dtype).minexp
    power = 2 ** jnp.clip(jnp.round(exponent), -most, most)
    return jnp.where(jnp.isfinite(peak), power, jnp.inf)


def real_parts(leaf: Array) -> list[Array]:
    return [leaf.real, leaf.imag] if leaf.dtype.kind == "c" else [widen(leaf)]


def real_product(first: Array, second: Array) -> Array:
    first = widen(first)
    second = widen(second)
    if first.dtype.kind == "c":
        return first.real * second.real + first.imag * second.imag
    return first * second


def inner(first: PyTree, second: PyTree) -> Array:
    return inners((first, second))[0]


def inners(*pairs: tuple[PyTree, PyTree]) -> list[Any]:
    """Several inner products, in one pass."""
    if type(pairs[0][0]) is np.ndarray:
        return [np.float64(np.vdot(widen(a), widen(b)).real) for a, b in pairs]
    terms = [leaves(each(real_product, *pair)) for pair in pairs]
    by_leaf = [passes.sums(*same) for same in zip(*terms, strict=True)]
    return [total((sums[i] for sums in by_leaf), pair[0]) for i, pair in enumerate(pairs)]


def norm(tree: PyTree) -> Array:
    """The 2-norm over all leaves, free of overflow and underflow."""
    norms = [passes.norm(widen(a)).astype(scalar_dtype(tree)) for a in leaves(tree)]
    if len(norms) > 1:
        return passes.norm(library(tree).stack(norms))
    return norms[0] if norms else zero(tree)


def total(terms: Iterable[Array], like: PyTree) -> Array:
    """The sum of one term for each leaf of `like`."""
    dtype = scalar_dtype(like)
    found = [term.astype(dtype) for term in terms]
    return functools.reduce(operator.add, found) if found else jnp.zeros((), dtype)
