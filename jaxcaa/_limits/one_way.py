"""Notice a mix that has taken an entry past the answer, from where the map cannot bring it back.

An entry whose residual has had one sign may be *one-way*, as in `v <- max(v, T(v))`. Beyond the
answer its residual is exactly zero. So a mix may not take it to such a point, until its residual
has shown the other sign.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._stopping.criteria import Promise

# An entry may pass the answer by this share of the error that is promised. Several such overruns
# add up, to about three times one.
_HARMLESS = 0.1
# A mix that solves an entry exactly looks like one that passed the answer. So the next mix stops
# just short, by a harmless distance. If that is too far as well, they go this share of the way.
_CAUTIOUS_SHARE = 0.9
_NEITHER, _RISE, _FALL, _BOTH = map(np.int8, range(4))


def harmless_share(eps: float) -> float:
    """Of a leaf's largest entry. In 16 bits, rounding alone would stop many sooner."""
    return max(_HARMLESS * Promise.of(eps).error, eps**0.5)


class Directions(NamedTuple):
    """What the residuals have shown so far."""

    signs: PyTree  # for each entry, those that its residual has had
    has_one_way_entry: Flag
    overruns: Count  # 1 after a mix that may have gone too far, and 2 after another


class OneWay(NamedTuple):
    directions: Directions
    plain_step: PyTree  # that the last mix replaced

    @classmethod
    def of_start(cls, x0: PyTree, is_possible: bool) -> "OneWay":
        directions = Directions(
            signs=trees.each(lambda leaf: xp.zeros_like(leaf, np.int8), x0),
            has_one_way_entry=np.bool_(is_possible),
            overruns=np.int32(0),
        )
        return cls(directions, plain_step=x0)

    @property
    def is_cautious(self) -> Flag:
        return self.directions.overruns > 0

    @property
    def is_first_overrun(self) -> Flag:
        return self.directions.overruns == 1

    def after(self, is_due: Flag, evaluation: Evaluation) -> tuple["OneWay", Flag]:
        """The new state, and whether some one-way entry has gone beyond the plain step and stopped.

        It is enough to look at the start and at the mixes.
        """

        def look(before: tuple[Directions, Flag]) -> tuple[Directions, Flag]:
            return _look(before[0], evaluation, self.plain_step)

        is_due = is_due & self.directions.has_one_way_entry
        directions, has_overrun = control.update_if(is_due, look, (self.directions, xp.NO))
        return OneWay(directions, self.plain_step), has_overrun

    def share(self, x: PyTree) -> Array:
        """Of the way to a mix that may be taken while it `is_cautious`."""
        just_short = 1 - harmless_share(trees.coarsest_eps(x)) / 2
        return xp.where(self.directions.overruns > 1, trees.zero(x) + _CAUTIOUS_SHARE, just_short)

    def before_mix(self, is_due: Flag, plain_step: PyTree) -> "OneWay":
        is_due = is_due & self.directions.has_one_way_entry
        return self._replace(plain_step=control.replace_if(is_due, plain_step, self.plain_step))


def _look(
    before: Directions, evaluation: Evaluation, plain_step: PyTree
) -> tuple[Directions, Flag]:
    x = evaluation.x
    signs = trees.each(_with_sign, before.signs, evaluation.residual)
    peaks = leafwise.leaf_peaks(x)
    has_stopped = trees.each(_has_stopped, x, plain_step, evaluation.residual, peaks, signs)
    leaf_has_stopped, leaf_has_one_way, leaf_has_two_way = leafwise.any_in_leaf(
        has_stopped,
        trees.each(lambda seen: (seen == _RISE) | (seen == _FALL), signs),
        trees.each(lambda seen: seen == _BOTH, signs),
    )
    has_overrun = xp.largest(leaf_has_stopped)
    has_one_way_entry = xp.largest(leaf_has_one_way)
    # The caution lasts only while some leaf is one-way as a whole.
    lasts = (before.overruns > 1) & xp.largest(leaf_has_one_way & ~leaf_has_two_way)
    overruns = xp.where(lasts, before.overruns, 0)
    overruns = xp.where(has_overrun, xp.minimum(before.overruns + 1, 2), overruns)
    overruns = xp.where(has_one_way_entry, overruns, 0)
    return Directions(signs, has_one_way_entry, overruns), has_overrun


def _has_stopped(x: Array, plain_step: Array, residual: Array, peak: Array, signs: Array) -> Array:
    harmless = harmless_share(trees.eps_and_tiny(x.dtype)[0]) * trees.widen(peak)
    beyond_plain_step = abs(trees.finite_part(trees.change(x, plain_step)))
    return (signs != _BOTH) & (residual == 0) & (beyond_plain_step > harmless)


def _with_sign(signs: Array, residual: Array) -> Array:
    """A complex number has both signs."""
    if residual.dtype.kind == "c":
        return xp.full_like(signs, _BOTH)
    return signs | xp.where(residual > 0, _RISE, xp.where(residual < 0, _FALL, _NEITHER))
