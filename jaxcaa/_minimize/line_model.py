"""The objective along the last move of a quasi-Newton method, from its two ends."""

from typing import NamedTuple

from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.secant_pairs import STILL_STEEP
from jaxcaa._minimize.descent import VALUE_ULPS, Secant

# A point is kept if the objective falls by this share of what its slope promised. This is the usual
# value: see Nocedal and Wright, "Numerical Optimization", section 3.1.
_ARMIJO = 1e-4


class Slopes(NamedTuple):
    """With `prox` they are bounds from above.

    Near a flat minimum a slope times the move's length would underflow, long before the slope does.
    """

    mean: Array
    first: Array
    last: Array

    @classmethod
    def along(
        cls,
        secant: Secant,
        first_value: Array,
        last_value: Array,
        penalty_rise: Array | float,
        descended: Array,
        eps: float,
    ) -> "Slopes":
        """`descended` is how far `f` has fallen in all."""
        per_length = xp.where(secant.length > 0, trees.reciprocal(secant.length), 0.0)
        first = secant.slope + penalty_rise * per_length
        last = first + secant.cosine * secant.change
        change = last_value - first_value
        mean = (change + penalty_rise) * per_length
        is_beyond_slopes = abs(mean) > 4 * xp.maximum(abs(first), abs(last))
        is_drowned = _is_rounding(change, last_value, eps)
        # Where `f` cancels to near zero, its rounding errors are those of its larger terms.
        is_drowned |= is_beyond_slopes & (abs(change) <= eps**0.5 * descended)
        return cls(xp.where(is_drowned, (first + last) / 2, mean), first, last)

    @property
    def fall_enough(self) -> Flag:
        return self.mean <= _ARMIJO * xp.minimum(self.first, 0)

    @property
    def are_still_steep(self) -> Flag:
        return self.last <= STILL_STEEP * self.first

    @property
    def shrinkage(self) -> Array:
        """To the minimum of a parabola; to at least a tenth, unless the last slope bears it out."""
        bend = 2 * (self.mean - self.first)
        is_parabola = abs(self.last - self.first - bend) < 0.1 * bend
        least = xp.where(is_parabola & (self.first < 0), 1e-8, xp.like(bend, 0.1))
        return xp.clip(-self.first * trees.reciprocal(bend), least, 0.5)


def _is_rounding(change: Array, value: Array, eps: float) -> Flag:
    """Values drown in rounding long before slopes do."""
    return abs(change) <= trees.positive(VALUE_ULPS * eps * abs(value))
