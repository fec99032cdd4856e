"""A method whose points stay inside the limits, and inside the domain of the objective."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits import confining, leaving
from jaxcaa._limits.limits import Limits, at_zero
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Mixing, Prediction, Region
from jaxcaa._methods.stepper import Report, Stepper, Wrapper

# A mix outside the objective's domain is halved up to so many times.
_MOST_HALVINGS = 4


def confined(
    inner: Stepper, limits: Limits | None, objective: Callable[[PyTree], Array] | None = None
) -> Stepper:
    """Only `Adaptive` asks the objective about a point before the map gets it."""
    objective = objective if isinstance(inner, AdaptiveStepper) else None
    return inner if limits is None and objective is None else _Confined(inner, limits, objective)


class _Confined(Wrapper):
    """Its state is each entry's growth away from its limit, and whether the domain was left."""

    def __init__(self, inner: Stepper, limits: Limits | None, objective: Any) -> None:
        super().__init__(inner)
        self.limits, self.objective = limits, objective

    def start(self, x0: PyTree) -> Any:
        return self.inner.start(x0), (leaving.unknown_rates(x0), np.False_)

    def step(
        self, state: Any, count: Array, found: Evaluation, **guidance: Prediction
    ) -> tuple[PyTree, Any, Report]:
        (inner, (before, was_left)), limits = state, self.limits
        if self.objective is not None:
            was_left |= (count > 0) & ~(found.is_finite & xp.isfinite(found.objective))
        # Most domains end where some entry is zero, and a mix that left one is brought to there.
        edges = at_zero(found.x) if limits is None else limits
        growth = leaving.growth_rates(edges, found.x, found.fx)
        rates = leaving.steady(edges, growth, before)
        if limits is None:
            rates = xp.select(was_left, rates, trees.each(xp.zeros_like, rates))
        fastest = trees.largest(rates)

        def confine(mixing: Mixing, point: PyTree) -> PyTree:
            inside = functools.partial(confining.inside, mixing, found, guidance.get("prediction"))
            point = point if limits is None else inside(limits, point)
            point = leaving.helped(edges, rates, found.x, mixing.image, point)
            return _in_domain(self.objective, was_left, mixing.image, inside, point)

        if isinstance(self.inner, AdaptiveStepper):
            region = Region(confine, limits is not None, fastest, _relative_residual(found))
            x, inner, report = self.inner.step(inner, count, found, region=region, **guidance)
        else:
            x, inner, report = self.inner.step(inner, count, found)
            x = x if limits is None else limits.bring_back(x, found.fx)
        x = x if limits is None else limits.clip(x)
        return x, (inner, (growth, was_left)), report._replace(is_leaving=fastest > 0)


def _relative_residual(found: Evaluation) -> Array:
    """Of the worst leaf."""
    finite = (trees.each(trees.finite_part, tree) for tree in (found.x, found.residual))
    (sizes, residuals), _ = leafwise.magnitudes(*finite, normed=0)
    return xp.largest(residuals * trees.reciprocal(xp.maximum(sizes, residuals)))


def _in_domain(
    objective: Any, was_left: Any, image: PyTree, inside: Callable[..., PyTree], mix: PyTree
) -> PyTree:
    """Shorten a mix that the objective rules out. `image` is the plain step that it replaces."""
    if objective is None:
        return mix

    def is_outside(point: PyTree) -> Array:
        return ~xp.isfinite(objective(point))

    def halve(tries: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        point, outside = carry
        nearer = trees.add(image, trees.scale(trees.subtract(point, image), 0.5))
        point = xp.select(outside, nearer, point)
        return point, outside & (tries + 1 < _MOST_HALVINGS) & is_outside(point)

    def shortened() -> PyTree:
        outside = was_left & is_outside(mix)
        signed = control.update_if(outside, functools.partial(inside, at_zero(image)), mix)
        start = signed, outside & is_outside(signed)
        return control.while_loop(lambda carry: carry[1], halve, start)[0]

    # A solve that has never left the domain need not pay for the objective twice.
    return control.when(was_left, shortened, lambda: mix)
