"""Judge a point by Newton's step from it, with every entry and every leaf in its own units."""

from typing import NamedTuple

from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._minimize.newton_step import NewtonStep
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.error import ZERO

# An entry near zero is measured against this share of its size at the start.
_NEAR_ZERO = 0.01
# An entry's own relative error may be this many times the goal for its leaf.
ENTRY_MARGIN = 10


class Units(NamedTuple):
    leaves: Array  # the size of each leaf
    coarse: PyTree  # of each entry: its own size, or if that is less, its size at the start
    fine: PyTree  # the same, down to a small share of that


class Verdict(NamedTuple):
    error: Array  # as `Solution.error_estimate`
    passed: Array
    close_enough: Array  # should nothing more be gained, as rounding may cause


def units_of(x: PyTree, x0: PyTree) -> Units:
    (now, first), _ = leafwise.magnitudes(x, x0, normed=0)
    # Of a leaf that has all but vanished, only the start tells the units.
    least = _NEAR_ZERO**2 * xp.where(first > 0, xp.minimum(first, 1.0), xp.like(first, 1))
    leaves = xp.where(now > ZERO**0.5 * least, now, least)

    def sizes(share: float) -> PyTree:
        def size(leaf: Array, start: Array, whole: Array) -> Array:
            own, first = abs(trees.widen(leaf)), abs(trees.widen(start))
            whole = whole.astype(own.dtype)
            hint = xp.where(first > 0, xp.minimum(first, whole), whole)
            return xp.maximum(own, share * hint).astype(trees.widen(leaf).dtype)

        return trees.each(size, x, x0, leafwise.spread(leaves, x))

    return Units(leaves, sizes(1.0), sizes(_NEAR_ZERO))


def relative(move: PyTree, sizes: PyTree) -> Array:
    return trees.largest(trees.each(lambda a, size: trees.widen(a) / size, move, sizes))


def judge(
    step: PyTree, newton: NewtonStep, x: PyTree, x0: PyTree, units: Units, criteria: Criteria
) -> Verdict:
    """Take `step` for the error of `x`."""
    error = xp.largest(leafwise.peaks(step) / units.leaves)
    passed = (error <= criteria.goal) & (relative(step, units.fine) <= ENTRY_MARGIN * criteria.goal)
    passed |= trees.largest(step) <= ZERO * xp.minimum(trees.largest(x0), 1.0)
    is_saddle = trees.largest(newton.downhill) > 0

    def unless_near_zero(step: Array, largest: Array, influence: Array) -> Array:
        # After a warm start, only the curvature tells an entry that is small by chance from one
        # that is small by its units.
        is_near_zero = (influence < _NEAR_ZERO) & (
            abs(step) <= criteria.goal * trees.widen(largest)
        )
        return xp.where(is_near_zero, 0, step)

    felt = trees.each(unless_near_zero, step, leafwise.leaf_peaks(x), newton.influence)
    return Verdict(error, passed & ~is_saddle, relative(felt, units.coarse) <= criteria.error_limit)
