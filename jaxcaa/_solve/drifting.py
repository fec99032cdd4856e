"""End a solve early if the map has no fixed point, and moves `x` by the same step for ever.

A very slow map looks the same from near by. So when the residual has stayed the same for long, a
*probe* jumps ahead along the way that `x` has come, and takes plain steps until the residual is the
same again. If it is, the probe jumps further, as far as the dtype can still show such a residual.
If not, the solve goes on from where it was.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import CODES, Outcome, Report, Stepper, Wrapped, Wrapper, is_kept

# The residual is compared at this count, and at each double of it. By the first comparison, strides
# have gone as far as plain iteration does in the default budget, so a probe skips nothing near.
_FIRST_LOOK = 128
# Each jump is so many times as long as the last.
_LONGER = 30.0
# The residual is the same if its length and its direction differ by less than this share, beside
# its rounding errors. The probe ends where those are about half of it.
_SAME = 0.05
_LARGEST_ROUNDING = 0.5


class _Probe(NamedTuple):
    mark: PyTree  # the point at the last look
    level: Array  # the residual's norm there
    home: PyTree  # where the solve goes on if the probe fails
    next_look: Count
    deadline: Count  # the count by which the present jump must have settled; 0 unless it probes


class _Decision(NamedTuple):
    x: PyTree
    probe: _Probe
    has_drifted: Flag


def can_probe(x0: PyTree) -> bool:
    """In 16 bits, the residual is lost in rounding long before the first look."""
    return trees.coarsest_eps(x0) < 1e-5


class WithDriftProbe(Wrapper):
    """The points of a probe count as rejected, so none of them can become the result."""

    def __init__(self, inner: Stepper, limits: Limits | None) -> None:
        super().__init__(inner)
        self.limits = limits

    def start(self, x0: PyTree) -> Wrapped[_Probe]:
        probe = _Probe(
            mark=x0,
            level=trees.zero(x0),
            home=x0,
            next_look=np.int32(_FIRST_LOOK),
            deadline=np.int32(0),
        )
        return Wrapped(self.inner.start(x0), probe)

    def step(
        self, state: Wrapped[_Probe], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[_Probe], Report]:
        inner, probe = state
        is_probing = probe.deadline > 0
        # Plain steps may never go where a probe does, so nothing may be learned from it.
        shown = dataclasses.replace(evaluation, is_running=evaluation.is_running & ~is_probing)
        x, inner, report = self.inner.step(inner, count, shown)
        is_due = is_probing | (count >= probe.next_look) & is_kept(report.outcome)
        is_due &= evaluation.is_running
        unchanged = _Decision(x, probe, has_drifted=np.False_)
        x, probe, has_drifted = control.rarely_update(
            is_due, lambda now: self._decide(now, count, evaluation), unchanged
        )
        if xp.possibly(is_away := is_probing | (probe.deadline > 0)):
            inner = self.inner.forget(inner, is_away, xp.like(evaluation.norm, np.inf))
        report = report._replace(
            outcome=xp.where(is_probing, CODES[Outcome.REJECTED_RESIDUAL], report.outcome),
            failed=report.failed & ~is_probing,
            is_smooth=report.is_smooth | is_probing,  # so that its length is not taken for a stall
            has_drifted=has_drifted,
        )
        return x, Wrapped(inner, probe), report

    def _decide(self, now: _Decision, count: Array, evaluation: Evaluation) -> _Decision:
        probe = now.probe
        is_probing = now.probe.deadline > 0
        way = trees.each(trees.finite_part, trees.change(evaluation.x, probe.mark))
        per_level = trees.reciprocal(probe.level)
        distance = trees.norm(way)
        residual = trees.scale(trees.each(trees.finite_part, evaluation.residual), per_level)
        along = trees.inner(residual, trees.scale(way, trees.reciprocal(distance)))
        rounding = 2 * trees.coarsest_eps(evaluation.x) * distance * per_level
        slack = _SAME + xp.minimum(rounding, _LARGEST_ROUNDING)
        is_same = (along > 1 - slack) & (evaluation.step_norm < (1 + slack) * probe.level)

        factor = xp.minimum(_LONGER, _LARGEST_ROUNDING * trees.reciprocal(rounding))
        ahead = trees.extrapolated(evaluation.fx, trees.scale(way, xp.maximum(factor - 1, 0)))
        ahead = ahead if self.limits is None else self.limits.clip(ahead)
        has_drifted = is_same & is_probing & (factor < 1 + _SAME)
        returns = is_probing & ~is_same & ((count >= probe.deadline) | ~evaluation.is_finite)

        x = xp.select(is_probing, xp.select(returns, probe.home, evaluation.fx), now.x)
        looks_anew = ~is_probing & ~is_same
        # The longer a solve has taken, the slower are the modes that a jump stirs up.
        deadline = count + count // 4
        after = _Probe(
            mark=xp.select(looks_anew, evaluation.x, probe.mark),
            level=xp.where(looks_anew & evaluation.is_finite, evaluation.step_norm, probe.level),
            home=xp.select(is_probing, probe.home, evaluation.x),
            next_look=2 * count,
            deadline=xp.where(is_same, deadline, xp.where(returns, 0, probe.deadline)),
        )
        return _Decision(x=xp.select(is_same, ahead, x), probe=after, has_drifted=has_drifted)
