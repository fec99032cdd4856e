"""An evaluation of the map, and the few numbers by which decisions know it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._trees import PyTree


class Evaluation(NamedTuple):
    x: PyTree
    fx: PyTree
    residual: PyTree  # fx - x
    aux: Any = None
    objective: Array | None = None
    passed: Array | None = None  # the user's own stopping test
    details: Any = None  # for a method that needs more than the map, such as a gradient

    @classmethod
    def of(cls, x: PyTree, fx: PyTree, **more: Any) -> "Evaluation":
        return cls(x, fx, _trees.change(fx, x), **more)


class Sizes(NamedTuple):
    """Each has an entry for every leaf, or is a scalar if there is one leaf.

    The *anchor* is an earlier point to compare with.
    """

    point: Array  # its largest finite entry; inf if the map has overflowed
    point_norm: Array
    residual: Array  # its largest entry
    residual_norm: Array
    move: Array  # the largest from the anchor
    move_norm: Array


class Reading(NamedTuple):
    """What a method judges an evaluation by."""

    norm: Array  # of the residual
    # Whether that is infinite only since an entry has become -inf, or has stopped being infinite.
    jumped: Array
    objective: Array | None
    eps: Any
    clues: Any = None  # from the method's own `_inspect`


def measure(found: Evaluation, anchor: PyTree) -> Sizes:
    ops, dtype = _trees.backend(found.x), _trees.scalar_dtype(found.x)
    xp = ops.xp

    def leaf_sizes(x: Array, fx: Array, residual: Array, anchor: Array) -> list[Array]:
        point = _trees.widen(_trees.finite_part(x))
        size, move = abs(point), abs(point - _trees.widen(_trees.finite_part(anchor)))
        # A new -inf may be the logarithm of 0, and part of the answer. A new +inf never is.
        overflows = (xp.isinf(fx) if fx.dtype.kind == "c" else fx == xp.inf) & (fx != x)
        pairs = ops.magnitudes(xp.where(overflows, xp.inf, size), abs(residual), move)
        return [number for pair in pairs for number in pair]

    leaves = map(jax.tree.leaves, (found.x, found.fx, found.residual, anchor))
    rows: list[Any] = list(map(leaf_sizes, *leaves)) or [[xp.zeros(())] * len(Sizes._fields)]
    return Sizes(*(per_leaf(column, dtype, xp) for column in zip(*rows, strict=True)))


def per_leaf(values: Any, dtype: Any, xp: Any = jnp) -> Array:
    if len(values) == 1:
        return xp.asarray(values[0], dtype)
    return xp.stack([xp.asarray(value, dtype) for value in values])


def joint_norm(norms: Array) -> Array:
    """The 2-norm over all leaves, from each one's own."""
    return _trees.norm(norms) if norms.ndim else norms


def read(sizes: Sizes, weights: Any, objective: Array | None, eps: Any, clues: Any) -> Reading:
    """`weights` says how much each leaf counts in the norm."""
    norm = joint_norm(weights * sizes.residual_norm)
    return Reading(
        norm, jnp.isinf(norm) & jnp.isfinite(jnp.max(sizes.point)), objective, eps, clues
    )


def weighted(residual: PyTree, weights: Any) -> PyTree:
    leaves, structure = jax.tree.flatten(residual)
    if len(leaves) < 2 or weights is None:
        return residual
    return jax.tree.unflatten(
        structure, [_trees.times(leaf, weights[i]) for i, leaf in enumerate(leaves)]
    )
