"""What the two phases need of a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.adaptive import overshoot
from jaxcaa._methods.evaluation import RawEvaluation


class CheapMap(NamedTuple):
    image: Callable[[PyTree], tuple[PyTree, Any]]  # inside the limits, and the auxiliary output
    stop: Callable[[PyTree, PyTree, Any], Array] | None
    limits: Limits | None
    damping: Any  # the user's, or None
    is_linear: bool  # so neither the start nor a sign means anything

    def evaluate(self, x: PyTree) -> RawEvaluation:
        fx, aux = self.image(x)
        return RawEvaluation(
            x, fx, aux, passed=None if self.stop is None else self.stop(x, fx, aux)
        )

    def plain_step(self, x: PyTree, fx: PyTree | None = None) -> PyTree:
        """From `x`. It evaluates the map unless `fx` is given."""
        fx = self.image(x)[0] if fx is None else fx
        if self.damping is None:
            return fx
        return overshoot.damped(RawEvaluation(x, fx), xp.like(trees.zero(x), self.damping))
