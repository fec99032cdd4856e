"""Arithmetic on pytrees, leaf by leaf, so that nothing is ravelled or gathered.

Inner products are real: a complex number counts as two real ones. A *stack* is a leaf with one
more axis in front, along which it holds several vectors.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

PyTree = Any


def as_inexact(tree: PyTree, name: str) -> PyTree:
    """Strongly typed floating arrays. Integers get the default float type."""

    def convert(path: Any, leaf: Any) -> Array:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError):
            array = None
        if array is None or jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            where = name + jax.tree_util.keystr(path)
            raise TypeError(f"{where} must be a number or an array of numbers, but is {leaf!r}.")
        inexact = jnp.issubdtype(array.dtype, jnp.inexact)
        return jnp.asarray(array, array.dtype if inexact else jnp.result_type(float))

    return jax.tree.map_with_path(convert, tree)


def as_real_scalar(value: Any, dtype: Any, name: str) -> Array:
    if not jax.tree_util.all_leaves([value]) or jnp.ndim(value) or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be a real scalar, but is {value}.")
    return jnp.asarray(value, dtype)


def conform(output: PyTree, x: PyTree, name: str) -> PyTree:
    """`output` in the dtypes of `x`, or an error that says how the two differ."""
    actual, expected = map(jax.tree.structure, (output, x))
    if not operator.eq(actual, expected):
        raise ValueError(f"{name} must have the structure of x, {expected}, but has {actual}.")

    def convert(path: Any, leaf: Any, like: Array) -> Array:
        where = jax.tree_util.keystr(path)
        if jnp.shape(leaf) != like.shape:
            raise ValueError(
                f"{name}{where} must have the shape of x{where}, {like.shape}, "
                f"but has shape {jnp.shape(leaf)}."
            )
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
            raise TypeError(f"{name}{where} is complex but x{where} is real. Make x0 complex.")
        return jnp.asarray(leaf, like.dtype)

    return jax.tree.map_with_path(convert, output, x)


def widen(leaf: Array) -> Array:
    """Half precision is kept for storage only."""
    return leaf.astype(jnp.float32) if jnp.finfo(leaf.dtype).bits < 32 else leaf


def scalar_dtype(tree: PyTree) -> Any:
    """The real dtype of norms and weights: that of the finest leaf, at least float32."""
    wide = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in jax.tree.leaves(tree))
    return jnp.dtype(jnp.float64 if wide else jnp.float32)


def coarsest_eps(tree: PyTree) -> float:
    leaves = [leaf for leaf in jax.tree.leaves(tree) if leaf.size]
    finest = float(jnp.finfo(scalar_dtype(tree)).eps)
    return max((float(jnp.finfo(leaf.dtype).eps) for leaf in leaves), default=finest)


def add(point: PyTree, step: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: (widen(a) + b).astype(a.dtype), point, step)


def subtract(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: widen(a) - widen(b), first, second)


def select(condition: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def divide(tree: PyTree, scale: Array) -> PyTree:
    def divide_leaf(leaf: Array) -> Array:
        # A finer leaf may set a scale that a coarser one cannot hold.
        return leaf * jnp.minimum(1 / scale, float(jnp.finfo(leaf.dtype).max)).astype(leaf.dtype)

    return jax.tree.map(divide_leaf, tree)


def binary_scale(tree: PyTree) -> Array:
    """A power of two near the largest entry, to divide by exactly; NaN if one is not finite."""
    dtype = scalar_dtype(tree)
    limits = jnp.finfo(dtype)
    peaks = (jnp.max(jnp.abs(leaf), initial=0).astype(dtype) for leaf in jax.tree.leaves(tree))
    peak = functools.reduce(jnp.maximum, peaks, jnp.zeros((), dtype))
    bits = jax.lax.bitcast_convert_type(
        jnp.clip(peak, limits.tiny, 1 / limits.tiny), f"int{limits.bits}"
    )
    power = jax.lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, dtype)
    return jnp.where(jnp.isfinite(peak), power, jnp.nan)


def inner(first: PyTree, second: PyTree) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return _total((jnp.sum(_real_product(a, b)) for a, b in pairs), scalar_dtype(first))


def norm(tree: PyTree) -> Array:
    """The 2-norm over all leaves, free of overflow and underflow."""
    scale = binary_scale(tree)
    scaled = [divide(widen(leaf), scale) for leaf in jax.tree.leaves(tree)]
    return scale * jnp.sqrt(inner(scaled, scaled))


def stacked_products(stacks: Sequence[Array], leaves: Sequence[Array]) -> Array:
    """The inner product of each stacked vector with one other."""

    def products(stack: Array, leaf: Array) -> Array:
        # With explicit mesh axes, a contraction over sharded ones must be told where to land.
        sharding = jax.typeof(stack).sharding
        replicated = sharding.update(spec=jax.P()) if any(sharding.spec) else None
        # Unless asked, GPUs and TPUs multiply float32 at too low a precision for a Gram matrix.
        return jnp.tensordot(
            stack, leaf.conj(), leaf.ndim, precision="highest", out_sharding=replicated
        ).real

    return _total(map(products, stacks, leaves), scalar_dtype(stacks))


def along_stack(weights: Array, stack: Array) -> Array:
    """One weight for each stacked vector, shaped and typed to multiply `stack`."""
    return jnp.expand_dims(weights, range(1, stack.ndim)).astype(stack.dtype)


def _real_product(first: Array, second: Array) -> Array:
    first, second = widen(first), widen(second)
    if jnp.iscomplexobj(first):
        return first.real * second.real + first.imag * second.imag
    return first * second


def _total(terms: Iterable[Array], dtype: Any) -> Array:
    return functools.reduce(operator.add, (t.astype(dtype) for t in terms), jnp.zeros((), dtype))
