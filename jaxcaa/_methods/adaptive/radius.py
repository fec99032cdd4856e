"""Adapt `C`, the bound on the weights, as a trust radius."""

from typing import Any, Self

from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Safeguard, Trial
from jaxcaa._settings import settings
from jaxcaa._vectors import trees

# C starts here and never shrinks below. It grows and shrinks by the factor.
_SMALLEST_C = 10.0
_C_FACTOR = 8.0
# The share of the promised drop in the residual that earns a larger C.
_GOOD_SHARE = 0.6


@settings
class Radius(Safeguard):
    C: Array

    @classmethod
    def start(cls, method: Any, zero: Array) -> Self:
        return cls(_within_limits(zero + _SMALLEST_C, method))

    def respond(self, trial: Trial) -> "Radius":
        C, proposal = self.C, trial.proposal
        achieved = trial.found.scaled_norm * trees.reciprocal(trial.base_norm)
        good = 1 - achieved > _GOOD_SHARE * (1 - xp.sqrt(abs(proposal.promised)))
        # A stride promises only that the residual stays as it is.
        good |= (proposal.promised == 1) & (achieved < 1.01)
        grown = xp.where(proposal.tight & good, C * _C_FACTOR, C)
        shrunk = xp.maximum(xp.minimum(C, proposal.weight_norm) / _C_FACTOR, _SMALLEST_C)
        return Radius(_within_limits(xp.where(trial.kept, grown, shrunk), trial.method))


def _within_limits(C: Array, method: Any) -> Array:
    C = xp.maximum(C, xp.like(C, method.min_C))
    return C if method.max_C is None else xp.minimum(C, xp.like(C, method.max_C))
