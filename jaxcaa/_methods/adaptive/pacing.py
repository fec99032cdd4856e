"""When every step may be a mix: while a history is followed, or the user's own residual."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.xp import Count, Flag

# One step in so many is still a plain one, unless the residual has halved for each such cycle so
# far. The worst case rests on that.
_CYCLE = 8
# A history may be right here and yet lead across a kink. After so many of its mixes have come to
# nothing, it waits until the residual has fallen by the factor.
_MOST_MISSES = 2
_WAIT = 10


class Pacing(NamedTuple):
    """Each `norm` is the residual at the base."""

    misses: Count  # since a mix last lowered the residual
    resumes_below: Array

    def with_own_residual(self, norm: Array, was_skipped: Flag, may_skip: Flag) -> "Pace":
        # A skip may mean that a repelling point is near, which only plain steps show clearly.
        pacing, _ = self._after(norm, was_skipped, has_gained=np.False_, most_misses=1)
        return Pace(pacing, skips_plain_step=may_skip & (norm < pacing.resumes_below))

    def with_history(
        self,
        norm: Array,
        is_given: Flag,
        has_missed: Flag,
        has_gained: Flag,
        may_skip: Flag,
        most_misses: int,
    ) -> "Pace":
        has_history = is_given & (norm < self.resumes_below)
        pacing, pauses = self._after(norm, has_history & has_missed, has_gained, most_misses)
        follows_history = has_history & ~pauses
        return Pace(
            pacing, has_history, follows_history, skips_plain_step=follows_history & may_skip
        )

    def _after(
        self, norm: Array, has_missed: Flag, has_gained: Flag, most_misses: int
    ) -> tuple["Pacing", Flag]:
        """The new state, and whether a pause begins."""
        misses = xp.where(has_gained, 0, self.misses)
        misses = xp.where(has_missed, misses + 1, misses)
        pauses = misses >= min(_MOST_MISSES, most_misses)
        resumes_below = xp.where(pauses, norm / _WAIT, self.resumes_below)
        return Pacing(xp.where(pauses, 0, misses), resumes_below), pauses


class Pace(NamedTuple):
    pacing: Pacing
    has_history: Flag = np.False_  # that applied to the last step
    follows_history: Flag = np.False_  # in the next
    skips_plain_step: Flag = np.False_


def may_skip_plain_step(count: Array, norm: Array, first_norm: Array) -> Array:
    on_time = norm <= first_norm * 0.5 ** xp.like(norm, (count + 1) // _CYCLE)
    return on_time | ((count + 1) % _CYCLE != 0)
