"""When every step may be a mix: while a history is followed, or the user's own residual."""

from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import xp

# One step in so many is still a plain one, unless the residual has halved for each such cycle so
# far. The worst case rests on that.
_CYCLE = 8
# A history may be right here and yet lead across a kink. After so many of its mixes have come to
# nothing, it waits until the residual has fallen by the factor.
_MOST_MISSES = 2
_WAIT = 10


class Pacing(NamedTuple):
    misses: Any  # since a mix last lowered the residual
    resumes_below: Array

    def after(
        self, missed: Array, gained: Any, norm: Array, most_misses: int
    ) -> tuple["Pacing", Array]:
        """The new state, and whether the history must now pause."""
        misses = xp.where(gained, 0, self.misses)
        misses = xp.where(missed, misses + 1, misses)
        pauses = misses >= min(_MOST_MISSES, most_misses)
        resumes_below = xp.where(pauses, norm / _WAIT, self.resumes_below)
        return Pacing(xp.where(pauses, 0, misses), resumes_below), pauses


def may_skip_plain_step(count: Array, norm: Array, first_norm: Array) -> Array:
    on_time = norm <= first_norm * 0.5 ** xp.like(norm, (count + 1) // _CYCLE)
    return on_time | ((count + 1) % _CYCLE != 0)
