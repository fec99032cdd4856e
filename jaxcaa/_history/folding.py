"""Fold a solve's evaluations into its history, and cut that back to its size."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, linalg, passes, stacks, trees, xp
from jaxcaa._arrays.leafwise import scaled
from jaxcaa._arrays.trees import PyTree
from jaxcaa._history.history import size_of
from jaxcaa._history.state import History

# Two residuals that differ by less than so many eps of x say nothing about the map.
NOISE_ULPS: float = 30
# A history's moves change whatever the map conserves by about the rounding error of the pairs that
# it learned from, and that adds up over a sequence. So in `fixed_point` two must differ by far
# more: by so many eps in float64, and so many in less.
_DRIFT_ULPS_DOUBLE = 1e6
_DRIFT_ULPS = 200
# The ridge on a Gram matrix of unit vectors: at least this, and so many eps.
_RIDGE = 1e-6
_RIDGE_ULPS = 100
# The Jacobian is taken to change by this much over a distance of |x|, but to spoil no more than
# this share of a pair.
_BEND = 0.3
# Once the scaled leaves differ in size by this factor, the history starts afresh with new scales.
_IMBALANCE = 100
# Most solves of a sequence fit in so many slots of the record, and then cost a third as much.
_SHORT_SOLVE = 24


class Record(NamedTuple):
    """Of the last evaluations of a solve."""

    images: PyTree  # a ring, and one more slot for what is not wanted
    sketches: Array  # of the residuals
    length: Any  # of the whole record


def least_change(x: PyTree, step_size: Array | None, weight_norm: Array | float = 1) -> Any:
    """Of the residual, relative to `x`, from which a history may learn.

    A mix between the two points has multiplied their rounding errors by its `weight_norm`. Only
    float64 promises an accuracy that this puts at risk, or has the digits to allow for it.
    """
    eps = trees.coarsest_eps(x)
    if step_size is not None:
        return NOISE_ULPS * eps
    if eps > 1e-10:
        return _DRIFT_ULPS * eps
    return _DRIFT_ULPS_DOUBLE * eps * weight_norm


def folded(
    history: History, misled: Array, record: Record, x: PyTree, step_size: Array | None
) -> History:
    """The history for the solve after this one, which ended at `x`.

    If the old one `misled`, nothing of it is kept.
    With a `step_size` the residuals are gradients, which it brings to the units of `x`.
    """
    ring = len(record.sketches) - 1
    least = least_change(x, step_size)

    def from_first(slots: int) -> History:
        images, sketches = jax.tree.map(
            lambda stack: stack[:slots], (record.images, record.sketches)
        )
        sizes = leafwise.peaks(images).reshape(-1).astype(history.scales.dtype)
        with jax.default_matmul_precision("highest"):
            recent = record._replace(images=images, sketches=sketches)
            peak = (history.scales * sizes).max()
            step = 1 if step_size is None else step_size
            pairs = _secant_pairs(recent, x, history.scales, peak, xp.like(peak, step), least)
            new, is_finite = _fitted(history, misled, *pairs)
        # The size of a leaf says nothing of that of its gradient.
        sizes = sizes if step_size is None else xp.ones_like(sizes)
        scales, rescaled = _balanced(history.scales, sizes)
        return _cleared(new, rescaled | ~is_finite)._replace(scales=scales)

    if ring <= _SHORT_SOLVE:
        return from_first(ring)
    sides = (functools.partial(from_first, slots) for slots in (ring, _SHORT_SOLVE))
    return control.when(record.length > _SHORT_SOLVE, *sides)


def _fitted(
    old: History, is_dropped: Array, sketches: Array, moves: PyTree, gram: Array
) -> tuple[History, Array]:
    """The least change to the history that makes it fit these pairs, and whether it is finite."""
    weights = sketches if old.tests is None else sketches @ old.tests.T
    predicted = trees.each(lambda a: xp.where(is_dropped, 0, a), _combined(weights, old.moves))
    whitening = linalg.inverse_cholesky(gram)[1]
    tests = whitening @ sketches
    errors = _combined(whitening, trees.subtract(moves, predicted))
    old = _cleared(old, is_dropped)
    if old.tests is None:
        new = old._replace(moves=trees.add(old.moves, _combined(tests.T, errors)))
        return new, xp.isfinite(tests.sum() + _lengths(errors, old.scales).sum())
    moves, tests = _truncated(old, tests, errors)
    # These tests rest on the Gram matrix of all the moves.
    return old._replace(moves=moves, tests=tests), xp.isfinite(tests.sum())


def _secant_pairs(
    record: Record, x: PyTree, scales: Array, peak: Array, step_size: Array, noise: Array | float
) -> tuple[Array, PyTree, Array]:
    """Unit changes of the residual, the moves that undo them, and the former's Gram matrix.

    Its ridge is each change's likely error: rounding, and the map's curvature on the way to `x`.
    `peak` is the largest entry of the scaled images, and `noise` their relative error.
    """
    library = trees.library(x)
    dtype = scales.dtype
    x = trees.each(lambda leaf: trees.widen(trees.finite_part(leaf)), x)
    # In this unit no square overflows.
    unit = trees.reciprocal(xp.where(peak > 0, peak, 1.0)).astype(dtype)
    images = record.images
    sketches = unit * record.sketches
    moves = trees.scale(trees.each(lambda stack: stack[:-1] - stack[1:], images), unit)
    offsets = trees.each(lambda stack, leaf: stack[:-1] - leaf[None], images, x)
    changes = sketches[1:] - sketches[:-1]
    size = trees.norm(scaled(x, scales)).astype(dtype) * unit
    distances = _lengths(trees.scale(offsets, unit), scales)
    lengths = xp.sqrt((changes**2).sum(1))
    errors = noise * size / step_size
    bends = _lengths(moves, scales) * distances / xp.maximum(size, distances + _RIDGE)
    errors += _BEND * xp.minimum(bends / step_size, lengths)
    wanted = (xp.indices(lengths) + 1 < record.length) & (lengths > _RIDGE * errors)
    factors = xp.where(wanted, trees.reciprocal(lengths), 0)
    changes, moves = jax.tree.map(lambda a: a * stacks.along(factors, a), (changes, moves))
    ridge = _ridge(dtype) + (factors * errors) ** 2
    return changes, moves, changes @ changes.T + library.diag(ridge)


def _truncated(old: History, tests: Array, moves: PyTree) -> tuple[PyTree, Array]:
    """The largest singular directions of the old and the new together: the slowest modes."""
    library = trees.library(tests)
    size = size_of(old)
    tests = library.concatenate([tests, old.tests])
    moves = trees.each(lambda *two: library.concatenate(two), moves, old.moves)
    ridge = _ridge(tests.dtype) * library.eye(len(tests), dtype=tests.dtype)
    factor, inverse = linalg.inverse_cholesky(tests @ tests.T + ridge)
    grams = (
        passes.gram(stack).astype(tests.dtype) for stack in trees.leaves(scaled(moves, old.scales))
    )
    axes = linalg.eigenvectors(factor.T @ sum(grams) @ factor)[:, -size:].T
    return _combined(axes @ factor.T, moves), axes @ inverse @ tests


def _balanced(scales: Array, sizes: Array) -> tuple[Array, Any]:
    """The scales for leaves of these sizes, and whether they are new."""
    counts = sizes > 0
    largest = sizes.max()
    shares = scales * sizes
    is_even = (xp.isfinite(scales) & (scales > 0)).all()
    is_even &= (~counts | (_IMBALANCE * shares >= shares.max())).all()
    sizes = xp.where(counts, sizes, xp.where(largest > 0, largest, 1))
    even = xp.maximum(sizes.min() / sizes, trees.eps_and_tiny(scales.dtype)[1] ** 0.25)
    return xp.where(is_even, scales, even).astype(scales.dtype), ~is_even


def _cleared(history: History, condition: Array) -> History:
    moves, tests = jax.tree.map(lambda a: xp.where(condition, 0, a), (history.moves, history.tests))
    return history._replace(moves=moves, tests=tests)


def _combined(weights: Array, vectors: PyTree) -> PyTree:
    """A stack of combinations, one for each row of `weights`."""
    return trees.each(lambda stack: xp.tensordot(weights.astype(stack.dtype), stack, 1), vectors)


def _lengths(vectors: PyTree, scales: Array) -> Array:
    leaves = trees.leaves(scaled(vectors, scales))
    squares = (trees.real_product(a, a).sum(tuple(range(1, a.ndim))) for a in leaves)
    return xp.sqrt(sum(square.astype(scales.dtype) for square in squares))


def _ridge(dtype: Any) -> float:
    return max(_RIDGE, _RIDGE_ULPS * float(np.finfo(dtype).eps))
