"""What is known of an `Adaptive` solve before it runs."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxcaa._arrays import xp
from jaxcaa._methods.adaptive.damping import Damping
from jaxcaa._methods.adaptive.direction import Direction


class Configuration(NamedTuple):
    # The user's settings.
    min_C: ArrayLike
    max_C: ArrayLike | None  # None if it is known to be no cap
    allow_repelling: bool
    damping: Damping
    # Sizes.
    memory: int
    period: int  # evaluations from one mix to the next
    sketch_size: int | None
    unknowns: int
    # The user's own residual changes these two.
    mixes_always: bool = False  # while its mixes are kept, with hardly any plain step between them
    direction_of: Callable[..., Direction] = Direction.of

    def within_range(self, C: Array) -> Array:
        C = xp.maximum(C, xp.like(C, self.min_C))
        return C if self.max_C is None else xp.minimum(C, xp.like(C, self.max_C))
