"""When to start over from `x0`, so that the method fails only where plain iteration does.

A plain step that leaves the map's domain is a *setback*, perhaps caused by an earlier mix. After
the first, the method starts over, and after the second it does so as plain iteration. If that blows
up too, and soon, its steps may be too long, and the method tries shorter ones.

A map may also seem to overshoot where it does not: it may jump, or the user's own stopping test may
pass on a cycle, as of an eigenvector whose sign flips. Damped mixes then make no progress, so plain
iteration gets turns.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.xp import Count, Flag

# The number of setbacks after which it iterates plainly.
_AS_PLAIN = 2
# Up to this count of evaluations, it then tries again so many times, each with shorter steps.
_SOON = 100
_MOST_RETRIES = 3
_SHORTER = 8.0
# If the residual has not fallen by this factor at that count, plain steps from the start get as
# many evaluations. Then mixing gets twice as many, and so on.
_PROGRESS = 10
_FIRST_TURN = 128


class Setbacks(NamedTuple):
    number: Count = np.int32(0)
    num_accepted: Count = np.int32(0)  # mixes

    def may_be_our_fault(self, is_mix: Flag) -> Flag:
        """Whether mixing may be to blame if the next evaluation is not finite."""
        return is_mix | (self.num_accepted > 0) & (self.number < _AS_PLAIN)

    @property
    def allow_mixing(self) -> Array:
        return self.number != _AS_PLAIN

    def after(
        self, count: Array, is_mix: Flag, kept: Flag, damping: Array
    ) -> tuple["Setbacks", Array, Any]:
        """The new state, the damping to go on with, and whether the method has failed."""
        lost = ~is_mix & ~kept
        num_accepted = xp.where(is_mix & kept, self.num_accepted + 1, self.num_accepted)
        if not xp.possibly(lost):
            return Setbacks(self.number, num_accepted), damping, lost
        is_maps_fault = ~self.may_be_our_fault(is_mix)
        number = xp.where(is_maps_fault, xp.maximum(self.number, _AS_PLAIN), self.number) + 1
        retries = xp.maximum(number - _AS_PLAIN, 0)
        is_hopeless = (count == 0) | (count > _SOON) | (retries > _MOST_RETRIES)
        return (
            Setbacks(xp.where(lost, number, self.number), num_accepted),
            xp.where(lost, xp.power(_SHORTER, -xp.like(damping, retries)), damping),
            lost & is_maps_fault & is_hopeless,
        )


class Turns(NamedTuple):
    """Of plain iteration."""

    has_overshot: Flag = np.False_
    next_at: Count = np.int32(_FIRST_TURN)
    until: Count = np.int32(0)

    def after(
        self, count: Array, overshoots: Flag, base_norm: Array, first_norm: Array
    ) -> tuple["Turns", Array]:
        """The new state, and whether a turn begins now."""
        is_due = count == self.next_at
        has_overshot = self.has_overshot | overshoots
        begins = is_due & has_overshot & (_PROGRESS * base_norm > first_norm)
        next_at = xp.where(is_due, 4 * self.next_at, self.next_at)
        return Turns(has_overshot, next_at, xp.where(begins, 2 * self.next_at, self.until)), begins
