"""Recover from points where the map or the objective is not finite.

Such a mix is rejected. A plain step that leaves the domain is a *setback*, perhaps caused by an
earlier mix, and the method starts over from `x0`. After the second it does so as plain iteration,
so that it only fails where plain iteration does. If that blows up too, and soon, its steps may be
too long, and the method tries shorter ones.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Safeguard, Trial
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.limits import at_zero
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# The number of setbacks after which it iterates plainly.
_AS_PLAIN = 2
# Up to this count of evaluations, it then tries again so many times, each with shorter steps.
_SOON, _MOST_RETRIES, _SHORTER = 100, 3, 8.0
_MOST_SHORTENINGS = 4
# Near a limit the map bends most. After a rejection there, only so many last steps are kept.
_KEPT_NEAR_LIMITS = 5


@settings
class Domain(Safeguard):
    num_accepted: Any
    setbacks: Any
    was_left: Any = None  # by some point; only known if there is an objective

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(np.int32(0), np.int32(0), np.False_)

    def veto(self, trial: Trial) -> list[tuple[Array, Outcome]]:
        found, our_fault = trial.found, self.may_be_our_fault(trial.is_mix)
        outside = ~found.is_finite & (our_fault | ~found.jumped)
        if found.objective is not None:
            # A start outside the objective's domain is the user's business: plain steps may enter.
            outside |= ~xp.isfinite(found.objective) & our_fault
        return [(outside, Outcome.REJECTED_NONFINITE)]

    def respond(self, trial: Trial) -> "Domain":
        lost = ~trial.is_mix & ~trial.kept
        is_maps_fault = ~self.may_be_our_fault(trial.is_mix)
        setbacks = xp.where(is_maps_fault, xp.maximum(self.setbacks, _AS_PLAIN), self.setbacks) + 1
        retries = xp.maximum(setbacks - _AS_PLAIN, 0)
        setbacks = xp.where(lost, setbacks, self.setbacks)
        is_hopeless = (trial.count == 0) | (trial.count > _SOON) | (retries > _MOST_RETRIES)
        trial.failed = lost & is_maps_fault & is_hopeless
        trial.damping = xp.where(lost, _SHORTER ** -xp.like(trial.damping, retries), trial.damping)
        trial.base = xp.where(lost, -1, trial.base)
        trial.restarts = lost | (trial.kept & trial.found.jumped)
        trial.overshoots &= ~lost
        trial.may_mix = setbacks != _AS_PLAIN
        if trial.found.limits is not None:
            is_stale = trial.is_mix & ~trial.kept & ~trial.overshoots
            trial.horizon = xp.where(is_stale, trial.count - _KEPT_NEAR_LIMITS, trial.horizon)
        accepted = trial.is_mix & trial.kept
        was_left = self.was_left
        if trial.found.domain is not None:
            was_left = was_left | (trial.outcome == Outcome.REJECTED_NONFINITE.value)
        num_accepted = xp.where(accepted, self.num_accepted + 1, self.num_accepted)
        return Domain(num_accepted, setbacks, was_left)

    def confine(
        self, mix: PyTree, image: PyTree, inside: Callable[..., PyTree], found: Evaluation
    ) -> PyTree:
        """Shorten a mix that would cross a limit, or that the objective rules out.

        `image` is the plain step that it would replace. `inside(limits, mix)` keeps it to limits.
        """
        if found.limits is not None:
            mix = inside(found.limits, mix)
        if found.domain is None:
            return mix
        ops = trees.backend(mix)

        def is_outside(point: PyTree) -> Array:
            return ~xp.isfinite(found.domain(point))

        def shorten(tries: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            point, outside = carry
            nearer = trees.add(image, trees.scale(trees.subtract(point, image), 0.5))
            point = xp.select(outside, nearer, point)
            return point, outside & (tries + 1 < _MOST_SHORTENINGS) & is_outside(point)

        def shortened() -> PyTree:
            # Most domains end where some entry is zero.
            outside = self.was_left & is_outside(mix)
            signed = ops.when(outside, lambda: inside(at_zero(image), mix), lambda: mix)
            carry = xp.select(outside, signed, mix), outside & is_outside(signed)
            return ops.while_loop(lambda carry: carry[1], shorten, carry)[0]

        # A solve that has never left the domain need not pay for the objective twice.
        return ops.when(self.was_left, shortened, lambda: mix)

    def may_be_our_fault(self, is_mix: Array) -> Array:
        return is_mix | (self.num_accepted > 0) & (self.setbacks < _AS_PLAIN)
