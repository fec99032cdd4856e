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

from jaxcaa import _xla, _xp
from jaxcaa._vectors import in_numpy

PyTree = Any


def backend(tree: PyTree) -> Any:
    """`in_numpy` for NumPy arrays, and `_xla` for JAX's. Each has its `numpy` module as `xp`."""
    if type(tree) is np.ndarray:
        return in_numpy
    found = leaves(tree)
    return in_numpy if found and not isinstance(found[0], Array) else _xla


def leaves(tree: PyTree) -> list[Any]:
    return [tree] if type(tree) is np.ndarray else jax.tree.leaves(tree)


def size(tree: PyTree) -> float:
    """The number of entries; inf if that is symbolic."""
    count = sum(leaf.size for leaf in leaves(tree))
    return np.inf if jax.export.is_symbolic_dim(count) else count


def unknowns(tree: PyTree) -> Any:
    """As `size`, but a complex entry counts twice, and there is at least one."""
    return max(sum(size(leaf) * (1 + (leaf.dtype.kind == "c")) for leaf in leaves(tree)), 1)


def each(function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map`, but quick on one NumPy array: a Python loop calls it often."""
    if tree is None:
        return None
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
    wide = backend(tree) is in_numpy or any(limits(leaf.dtype)[0] < 1e-10 for leaf in leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def coarsest_eps(tree: PyTree) -> float:
    spacings = [limits(leaf.dtype)[0] for leaf in leaves(tree) if leaf.size]
    return max(spacings) if spacings else limits(scalar_dtype(tree))[0]


def add(point: PyTree, step: PyTree) -> PyTree:
    return each(lambda a, b: (widen(a) + b).astype(a.dtype), point, step)


def extrapolated(point: PyTree, step: PyTree) -> PyTree:
    """`add`, but an entry that would overflow stays: many a map leaves an infinite one as it is."""

    def unless_infinite(new: Array, old: Array) -> Array:
        return new if in_numpy.is_surely_finite(new) else _xp.where(_xp.isinf(new), old, new)

    return each(unless_infinite, add(point, step), point)


def subtract(first: PyTree, second: PyTree) -> PyTree:
    return each(lambda a, b: widen(a) - widen(b), first, second)


def change(new: PyTree, old: PyTree) -> PyTree:
    """`new - old`, in which an entry that stays infinite is 0, and an overflow is NaN."""
    xp = backend(new).xp

    def leaf_change(new: Array, old: Array) -> Array:
        if in_numpy.is_surely_finite(old) and in_numpy.is_surely_finite(new):
            return widen(new) - widen(old)
        stays, overflows = new == old, xp.isinf(new) if new.dtype.kind == "c" else new == np.inf
        old = xp.where(overflows, new, old)
        return xp.where(stays, 0, widen(new)) - xp.where(stays, 0, widen(old))

    return each(leaf_change, new, old)


def finite_part(leaf: Array) -> Array:
    if in_numpy.is_surely_finite(leaf):
        return leaf
    xp = backend(leaf).xp
    return xp.where(xp.isfinite(leaf), leaf, 0)


def times(leaf: Array, factor: Any) -> Array:
    """In the leaf's own dtype, which may not hold a factor that a finer leaf has set."""
    leaf = widen(leaf)
    largest = 1 / limits(leaf.dtype)[1]
    if isinstance(leaf, Array):
        return leaf * jnp.minimum(factor, largest).astype(leaf.dtype)
    return leaf * min(float(factor), largest)


def scale(tree: PyTree, factor: Any) -> PyTree:
    return each(lambda leaf: times(leaf, factor), tree)


def has_nan(tree: PyTree) -> Any:
    return functools.reduce(operator.or_, (_xp.isnan(a).any() for a in leaves(tree)), np.False_)


def positive(size: Any) -> Any:
    """`size`, or the smallest normal number if that is more."""
    size = _xp.maximum(size, limits(size.dtype)[1])
    if not isinstance(size, Array) or size.dtype != np.float64:
        return size
    # A TPU's float64 has the range of float32, so there the constant above is zero.
    return jnp.where(size == 0, limits(np.float32)[1], size)


def reciprocal(size: Any) -> Any:
    """`1 / size`, finite and not zero, of a size that may be either."""
    return positive(1 / positive(size))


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
    # A TPU can neither round a float64 to fewer digits nor read its bits.
    exponent, most = jnp.log2(positive(jax.lax.stop_gradient(peak))), -jnp.finfo(peak.dtype).minexp
    power = 2 ** jnp.clip(jnp.round(exponent), -most, most)
    return jnp.where(jnp.isfinite(peak), power, jnp.inf)


def real_parts(leaf: Array) -> list[Array]:
    return [leaf.real, leaf.imag] if leaf.dtype.kind == "c" else [widen(leaf)]


def real_product(first: Array, second: Array) -> Array:
    first, second = widen(first), widen(second)
    if first.dtype.kind == "c":
        return first.real * second.real + first.imag * second.imag
    return first * second


def inner(first: PyTree, second: PyTree) -> Array:
    return inners((first, second))[0]


def inners(*pairs: tuple[PyTree, PyTree]) -> list[Array]:
    """Several inner products, in one pass."""
    terms = [leaves(each(real_product, *pair)) for pair in pairs]
    by_leaf = [backend(same[0]).sums(*same) for same in zip(*terms, strict=True)]
    return [total((sums[i] for sums in by_leaf), pair[0]) for i, pair in enumerate(pairs)]


def norm(tree: PyTree) -> Array:
    """The 2-norm over all leaves, free of overflow and underflow."""
    return joint_norm(per_leaf([backend(a).norm(widen(a), largest(a)) for a in leaves(tree)], tree))


def magnitudes(*several: PyTree, normed: int) -> tuple[list[Any], list[Any]]:
    """In one pass, and `per_leaf`: each tree's largest entries, and the first `normed`'s norms."""
    like, count = several[0], len(several)
    rows = [
        backend(like).magnitudes(*(abs(widen(leaf)) for leaf in same), normed=normed)
        for same in zip(*map(leaves, several), strict=True)
    ]
    peaks = [per_leaf([row[0][i] for row in rows], like) for i in range(count)]
    return peaks, [per_leaf([row[1][i] for row in rows], like) for i in range(normed)]


def per_leaf(values: list[Any], like: PyTree) -> Any:
    """One number for each leaf of `like`, as a vector; as a scalar unless there are several."""
    xp, dtype = backend(like).xp, scalar_dtype(like)
    numbers = [np.float64(v) if xp is np else xp.asarray(v, dtype) for v in values or [0]]
    return xp.stack(numbers) if len(numbers) > 1 else numbers[0]


def joint_norm(norms: Array) -> Array:
    """The 2-norm over all leaves, from each one's own."""
    return backend(norms).norm(norms) if norms.ndim else norms


def stacked_products(stacks: PyTree, tree: PyTree) -> Array:
    """The inner product of each stacked vector with one other."""
    return total(map(backend(stacks).products, leaves(stacks), leaves(tree)), stacks)


def along_stack(weights: Array, stack: Array) -> Array:
    """One weight for each stacked vector, shaped and typed to multiply `stack`."""
    return _xp.expand_dims(weights, tuple(range(1, stack.ndim))).astype(stack.dtype)


def total(terms: Iterable[Array], like: PyTree) -> Array:
    """The sum of one term for each leaf of `like`."""
    dtype = scalar_dtype(like)
    found = [term.astype(dtype) for term in terms]
    return functools.reduce(operator.add, found) if found else jnp.zeros((), dtype)
