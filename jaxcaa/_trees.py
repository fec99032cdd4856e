"""Arithmetic on pytrees, leaf by leaf, so that nothing is ravelled or gathered.

Leaves are all JAX's, or all NumPy's. Inner products are real: a complex number counts as two real
ones. A *stack* is a leaf with one more axis in front, along which it holds several vectors.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _host, _xla

PyTree = Any


def backend(tree: PyTree) -> Any:
    """`_host` for NumPy arrays, and `_xla` for JAX's. Each has its `numpy` module as `xp`."""
    if type(tree) is np.ndarray:
        return _host
    leaves = jax.tree.leaves(tree)
    return _host if leaves and not isinstance(leaves[0], Array) else _xla


def each(function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map`, but quick on one NumPy array: a Python loop calls it often."""
    return (
        function(tree, *others)
        if type(tree) is np.ndarray
        else jax.tree.map(function, tree, *others)
    )


@functools.cache
def limits(dtype: Any) -> tuple[float, float]:
    """The spacing of numbers near 1, and the smallest that has all its digits."""
    found = jnp.finfo(dtype)
    return float(found.eps), float(found.tiny)


def widen(leaf: Array) -> Array:
    """Half precision is kept for storage only."""
    return leaf.astype(np.float32) if leaf.dtype.itemsize < 4 else leaf


def scalar_dtype(tree: PyTree) -> Any:
    """The real dtype of norms and weights: that of the finest leaf, at least float32."""
    wide = any(limits(leaf.dtype)[0] < 1e-10 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide or backend(tree) is _host else np.float32)


def coarsest_eps(tree: PyTree) -> float:
    spacings = [limits(leaf.dtype)[0] for leaf in jax.tree.leaves(tree) if leaf.size]
    return max(spacings) if spacings else limits(scalar_dtype(tree))[0]


def add(point: PyTree, step: PyTree) -> PyTree:
    return each(lambda a, b: (widen(a) + b).astype(a.dtype), point, step)


def extrapolated(point: PyTree, step: PyTree) -> PyTree:
    """`add`, but an entry that would overflow stays: many a map leaves an infinite one as it is."""
    xp = backend(point).xp
    return each(lambda new, old: xp.where(xp.isinf(new), old, new), add(point, step), point)


def subtract(first: PyTree, second: PyTree) -> PyTree:
    return each(lambda a, b: widen(a) - widen(b), first, second)


def change(new: PyTree, old: PyTree) -> PyTree:
    """`new - old`, in which an entry that stays infinite has not changed."""
    xp = backend(new).xp

    def leaf_change(new: Array, old: Array) -> Array:
        if _host.is_surely_finite(old):
            return widen(new) - widen(old)
        stays = new == old
        return xp.where(stays, 0, widen(new)) - xp.where(stays, 0, widen(old))

    return each(leaf_change, new, old)


def finite_part(leaf: Array) -> Array:
    if _host.is_surely_finite(leaf):
        return leaf
    xp = backend(leaf).xp
    return xp.where(xp.isfinite(leaf), leaf, 0)


def select(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return each(functools.partial(jnp.where, condition), first, second)


def times(leaf: Array, factor: Any) -> Array:
    """In the leaf's own dtype, which may not hold a factor that a finer leaf has set."""
    leaf = widen(leaf)
    largest = 1 / limits(leaf.dtype)[1]
    if isinstance(leaf, Array):
        return leaf * jnp.minimum(factor, largest).astype(leaf.dtype)
    return leaf * min(float(factor), largest)


def scale(tree: PyTree, factor: Any) -> PyTree:
    return each(lambda leaf: times(leaf, factor), tree)


def reciprocal(size: Any) -> Any:
    """`1 / size`, finite and not zero, of a size that may be either."""
    if isinstance(size, Array):
        tiny = limits(size.dtype)[1]
        return 1 / jnp.clip(size, tiny, 1 / tiny)
    tiny = limits(np.float64)[1]
    return 1 / min(max(size, tiny), 1 / tiny)


def nan_unless(holds: Array, tree: PyTree) -> PyTree:
    """The NaN is computed, not a constant, so JAX's debugging tools see none while all is well."""
    poison = jnp.sqrt(jnp.where(holds, np.float32(0), np.float32(-1)))
    return each(lambda leaf: jnp.where(holds, leaf, poison.astype(leaf.dtype)), tree)


def largest(tree: PyTree) -> Array:
    """The largest magnitude of any entry."""
    ops, dtype = backend(tree), scalar_dtype(tree)
    peaks = (ops.xp.abs(leaf).max(initial=0).astype(dtype) for leaf in jax.tree.leaves(tree))
    return functools.reduce(ops.xp.maximum, peaks, ops.xp.zeros((), dtype))


def binary_scale(tree: PyTree) -> Array:
    """A power of two near the largest entry, to divide by exactly; inf if one is not finite."""
    peak = largest(tree)
    tiny = limits(peak.dtype)[1]
    clipped = jnp.clip(jax.lax.stop_gradient(peak), tiny, 1 / tiny)
    found = jnp.finfo(peak.dtype)
    # Rounding to no digits but the first leaves a power of two.
    power = jax.lax.reduce_precision(clipped, found.nexp, 0)
    return jnp.where(jnp.isfinite(peak), power, jnp.inf)


def real_product(first: Array, second: Array) -> Array:
    first, second = widen(first), widen(second)
    if first.dtype.kind == "c":
        return first.real * second.real + first.imag * second.imag
    return first * second


def inner(first: PyTree, second: PyTree) -> Array:
    return inners((first, second))[0]


def inners(*pairs: tuple[PyTree, PyTree]) -> list[Array]:
    """Several inner products, in one pass."""
    terms = [jax.tree.leaves(each(real_product, *pair)) for pair in pairs]
    by_leaf = [backend(terms).sums(*leaves) for leaves in zip(*terms, strict=True)]
    return [total((sums[i] for sums in by_leaf), terms) for i in range(len(pairs))]


def norm(tree: PyTree) -> Array:
    """The 2-norm over all leaves, free of overflow and underflow."""
    factor = reciprocal(largest(tree))
    scaled = scale(tree, factor)
    return backend(tree).xp.sqrt(inner(scaled, scaled)) / factor


def stacked_products(stacks: PyTree, tree: PyTree) -> Array:
    """The inner product of each stacked vector with one other."""
    leaves = jax.tree.leaves(stacks), jax.tree.leaves(tree)
    return total(map(backend(stacks).products, *leaves), stacks)


def along_stack(weights: Array, stack: Array) -> Array:
    """One weight for each stacked vector, shaped and typed to multiply `stack`."""
    return jnp.expand_dims(weights, range(1, stack.ndim)).astype(stack.dtype)


def total(terms: Iterable[Array], like: PyTree) -> Array:
    """The sum of one term for each leaf of `like`."""
    dtype = scalar_dtype(like)
    found = [term.astype(dtype) for term in terms]
    return functools.reduce(operator.add, found) if found else jnp.zeros((), dtype)
