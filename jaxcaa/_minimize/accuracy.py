"""Judge a point by Newton's step from it, with every entry and every leaf in its own units."""

from typing import NamedTuple

from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._minimize.gradient_step import Point
from jaxcaa._minimize.newton_step import NewtonStep
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.error import ZERO

# An entry near zero is measured against this share of its size at the start.
_NEAR_ZERO = 0.01
# An entry's own relative error may be this many times the goal for its leaf.
ENTRY_MARGIN = 10
# Two changes of f are in proportion to their moves if they agree to within this share.
_IN_PROPORTION = 0.1


class Units(NamedTuple):
    leaves: Array  # the size of each leaf
    coarse: PyTree  # of each entry: its own size, or if that is less, its size at the start
    fine: PyTree  # the same, down to a small share of that


class Verdict(NamedTuple):
    error: Array  # as `Solution.error_estimate`
    passed: Array
    close_enough: Array  # should nothing more be gained, as rounding may cause


class GradientError(NamedTuple):
    """What the trials along Newton's step say about the gradient's own error."""

    factor: Array  # by which the true slope along the step may exceed the gradient's
    unexplained: Array  # of the last trial: the change of f beyond its slopes', over the whole step

    def after(
        self, first_slope: Array, last_slope: Array, change: Array, share: Array
    ) -> "GradientError":
        """A trial went this `share` of the step. The slopes are for that move, at its two ends."""
        first_slope, last_slope, change = map(trees.finite_part, (first_slope, last_slope, change))
        unexplained = (change - (first_slope + last_slope) / 2) * trees.reciprocal(share)
        # Noise in f would not be in proportion to the move.
        is_a_slope = abs(unexplained - self.unexplained) < _IN_PROPORTION * abs(unexplained)
        missed = xp.where(is_a_slope, share * abs(unexplained), 0.0)
        factor = xp.maximum(abs(last_slope - first_slope), missed) * trees.reciprocal(
            abs(first_slope)
        )
        return GradientError(
            xp.maximum(self.factor, xp.where(first_slope < 0, factor, 0.0)), unexplained
        )


def units_of(x: PyTree, x0: PyTree) -> Units:
    (now, first), _ = leafwise.magnitudes(x, x0, normed=0)
    # Of a leaf that has all but vanished, only the start tells the units.
    least = _NEAR_ZERO**2 * xp.where(first > 0, xp.minimum(first, 1.0), xp.like(first, 1))
    leaves = xp.where(now > ZERO**0.5 * least, now, least)

    def sizes(share: float) -> PyTree:
        def size(leaf: Array, start: Array, whole: Array) -> Array:
            own = abs(trees.widen(leaf))
            first = abs(trees.widen(start))
            whole = whole.astype(own.dtype)
            hint = xp.where(first > 0, xp.minimum(first, whole), whole)
            return xp.maximum(own, share * hint).astype(trees.widen(leaf).dtype)

        return trees.each(size, x, x0, leafwise.spread(leaves, x))

    return Units(leaves=leaves, coarse=sizes(1.0), fine=sizes(_NEAR_ZERO))


def relative(move: PyTree, sizes: PyTree) -> Array:
    return trees.largest(trees.each(lambda a, size: trees.widen(a) / size, move, sizes))


def judge(
    step: PyTree, newton: NewtonStep, point: Point, x0: PyTree, units: Units, criteria: Criteria
) -> Verdict:
    """Take `step` for the error of the point."""
    x = point.x
    eps, tiny = trees.eps_and_tiny(point.value.dtype)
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
    close_enough = relative(felt, units.coarse) <= criteria.error_limit
    # On the way to a flat minimum at zero, f underflows long before x does.
    share_of_start = trees.largest(x) * trees.reciprocal(xp.minimum(trees.largest(x0), 1.0))
    has_vanished = (0 < share_of_start) & (share_of_start <= criteria.goal)
    has_vanished &= abs(point.value) < tiny / eps
    error = xp.where(has_vanished, share_of_start, error)
    return Verdict(
        error=error, passed=passed & ~is_saddle, close_enough=close_enough | has_vanished
    )
