"""Notice a mix that has taken an entry past the answer, from where the map cannot bring it back.

An entry whose residual has had one sign may be *one-way*, as in `v <- max(v, T(v))`. Beyond the
answer its residual is exactly zero. So a mix may not take it to such a point, until its residual
has shown the other sign.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.evaluation import Evaluation

# A mix may pass the answer by this power of eps: by 3e-4 in float32, and 1.5e-8 in float64.
_HARMLESS_POWER = 0.5
# A mix that solves an entry exactly looks like one that passed the answer. So the next mix stops
# just short, by a harmless distance. If that is too far as well, they go this share of the way.
_CAUTIOUS_SHARE = 0.9
# Among many ordinary entries of a leaf, a mix solves up to this share exactly, by chance.
_BY_CHANCE = 0.02
# A jump along one secant solves fewer: those whose rate it matches to rounding.
_BY_A_JUMP = 1e-4
_NEITHER, _RISE, _FALL, _BOTH = map(np.int8, range(4))


class _Seen(NamedTuple):
    ways: PyTree
    is_possible: Any
    doubts: Any
    is_irreversible: Any


class OneWay(NamedTuple):
    ways: PyTree  # for each entry, the signs that its residual has shown
    plain_step: PyTree  # that the last mix replaced
    is_possible: Any  # some entry has shown just one
    doubts: Any  # 1 after a mix that may have gone too far, and 2 after another

    @classmethod
    def of_start(cls, x0: PyTree, is_possible: bool) -> "OneWay":
        ways = trees.each(lambda leaf: xp.zeros_like(leaf, np.int8), x0)
        return cls(ways, x0, np.bool_(is_possible), doubts=np.int32(0))

    def after(self, is_due: Any, found: Evaluation) -> tuple["OneWay", Any]:
        """The new state, and whether some one-way entry has gone beyond the plain step and stopped.

        It is enough to look at the start and at the mixes.
        """

        def has_stopped(x: Array, plain: Array, residual: Array, peak: Array, way: Array) -> Array:
            harmless = trees.eps_and_tiny(x.dtype)[0] ** _HARMLESS_POWER * trees.widen(peak)
            beyond = abs(trees.finite_part(trees.change(x, plain)))
            return (way != _BOTH) & (residual == 0) & (beyond > harmless)

        def look(before: _Seen) -> _Seen:
            ways = trees.each(_with_sign, before.ways, found.residual)
            points = found.x, self.plain_step, found.residual, leafwise.leaf_peaks(found.x)
            stopped = _count(trees.each(has_stopped, *points, ways))
            two_way = _count(trees.each(lambda way: way == _BOTH, ways))
            one_way = _count(trees.each(lambda way: (way == _RISE) | (way == _FALL), ways))
            is_irreversible = xp.largest(stopped > _BY_CHANCE * two_way)
            is_possible = xp.largest(one_way > 0)
            # The caution lasts only while some leaf is one-way as a whole.
            lasts = (before.doubts > 1) & xp.largest((one_way > 0) & (two_way == 0))
            doubts = xp.where(lasts, before.doubts, 0)
            doubts = xp.where(is_irreversible, xp.minimum(before.doubts + 1, 2), doubts)
            return _Seen(ways, is_possible, xp.where(is_possible, doubts, 0), is_irreversible)

        last = _Seen(self.ways, self.is_possible, self.doubts, is_irreversible=np.False_)
        seen = control.update_if(is_due & self.is_possible, look, last)
        after = OneWay(seen.ways, self.plain_step, seen.is_possible, seen.doubts)
        return after, seen.is_irreversible

    def share(self, x: PyTree) -> Array:
        """Of the way to a mix that may be taken while there are doubts."""
        just_short = 1 - trees.coarsest_eps(x) ** _HARMLESS_POWER / 2
        return xp.where(self.doubts > 1, trees.zero(x) + _CAUTIOUS_SHARE, just_short)

    def before_mix(self, is_due: Any, plain_step: PyTree) -> "OneWay":
        is_due = is_due & self.is_possible
        return self._replace(plain_step=control.replace_if(is_due, plain_step, self.plain_step))


def is_stuck(
    was_stuck: PyTree, found: Evaluation, origin: PyTree, limits: Limits, harmless: Array
) -> PyTree:
    """For each entry, whether a long move from `origin`, now or earlier, has ended its residual.

    An ordinary entry does that only by chance, and not at the next point too. `harmless` is a
    distance for each leaf.
    """

    def of_leaf(was: Array, x: Array, fx: Array, origin: Array, *others: Array) -> Array:
        low, high, harmless = others
        move = abs(trees.change(x, origin))
        is_free = (x != 0) & (x != low) & (x != high)
        return (fx == x) & is_free & (was | (move > harmless.astype(move.dtype)))

    points = found.x, found.fx, origin, *limits.whole(origin), leafwise.spread(harmless, origin)
    return trees.each(of_leaf, was_stuck, *points)


def are_too_many(is_stuck: PyTree) -> Array:
    """Whether they are more in some leaf than a jump solves exactly."""
    entries = _count(trees.each(xp.ones_like, is_stuck))
    return xp.largest(_count(is_stuck) > _BY_A_JUMP * entries)


def _with_sign(way: Array, residual: Array) -> Array:
    """A complex number has both signs."""
    if residual.dtype.kind == "c":
        return xp.full_like(way, _BOTH)
    return way | xp.where(residual > 0, _RISE, xp.where(residual < 0, _FALL, _NEITHER))


def _count(mask: PyTree) -> Array:
    """For each leaf."""
    return leafwise.sums(trees.each(lambda leaf: leaf.astype(np.float32), mask))
