"""Stop taking plain steps once one raises the residual and reverses it.

No contraction in the 2-norm does that, so what follows costs no guarantee. Every step is then a
mix, and is damped.
"""

from typing import Any, Self

from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive import damping
from jaxcaa._methods.adaptive.safeguard import Plan, Safeguard, Trial
from jaxcaa._methods.adaptive.window import EMPTY, Gram
from jaxcaa._methods.stepper import Outcome
from jaxcaa._settings import settings
from jaxcaa._vectors import trees

# After this many rejections in a row, plain steps resume. A saved state counts only to 15.
_MOST_REJECTIONS = 5
# A residual that exceeds the least by the size of the first is taken to differ from the linear
# model by this share. The share grows with that excess, up to so many times.
_CURVATURE, _FARTHEST = 0.3, 10.0


@settings
class Overshoot(Safeguard):
    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls()

    def respond(self, trial: Trial) -> "Overshoot":
        trial.overshoots &= trial.rejections < min(_MOST_REJECTIONS, trial.shortest_stay - 1)
        # With no plain steps between them, rejected points are all that a mix can learn from.
        trial.usable |= trial.overshoots & (trial.outcome != Outcome.REJECTED_NONFINITE.value)
        return self

    def revise(self, plan: Plan) -> None:
        rose = plan.growth > 1
        plan.overshoots = xp.where(rose, plan.cosine < 0, plan.overshoots)
        plan.damping = damping.after_step(plan, overshot=rose & plan.overshoots)


def curvature_ridge(gram: Gram, first_norm: Array) -> Array:
    """A ridge for each slot. Steps that overshoot land far out, where the map has other slopes."""
    least = xp.where(gram.steps == EMPTY, first_norm, gram.scales).min()
    distances = xp.clip((gram.scales - least) * trees.reciprocal(first_norm), 0, _FARTHEST)
    return (_CURVATURE * distances) ** 2
