"""The map whose fixed point `minimize` finds, `F(x) = prox(x - step_size * grad f(x))`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.evaluation import Evaluation, RawEvaluation
from jaxcaa._minimize.descent import Descent, Sample, descend, guessed_step

# The rounding error of `prox`, in eps.
_PROX_ULPS = 64


class Point(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree
    aux: Any


class GradientStep(NamedTuple):
    first_order: Callable[[PyTree], tuple[Array, PyTree, Any]]
    prox: Callable[[PyTree, Array], PyTree] | None
    objective: Callable[[PyTree], Array] | None
    limits: Limits | None
    given_step: ArrayLike | None
    # Products with the Jacobians of the gradient and of `prox`, or None to take differences.
    hessian: Callable[[PyTree, PyTree], PyTree] | None
    prox_jacobian: Callable[[PyTree, PyTree, Array], PyTree] | None

    @property
    def is_constrained(self) -> bool:
        return self.prox is not None or self.limits is not None

    @property
    def has_objective(self) -> bool:
        """Without `prox`, `f` itself is one."""
        return self.objective is not None or self.prox is None

    @property
    def has_carry(self) -> bool:
        return False

    def degree(self, x0: PyTree, options: Any) -> int:
        if (getattr(options.method, "degree", None) or 1) > 1:
            raise ValueError(
                f"minimize needs every evaluation, but degree is {options.method.degree}."
            )
        return 1

    def first_step(self, zero: Array) -> Array:
        """0 stands for a step size that the first gradient will suggest."""
        return zero if self.given_step is None else xp.like(zero, self.given_step)

    def at(self, x: PyTree) -> Point:
        value, gradient, aux = self.first_order(x)
        return Point(x, value, gradient, aux)

    def confine(self, x: PyTree, step_size: Array) -> PyTree:
        x = x if self.prox is None else self.prox(x, step_size)
        return x if self.limits is None else self.limits.clip(x)

    def limits_disturb_prox(self, point: Point, step_size: Array, goal: float) -> Any:
        """To clip the result of `prox` is right only if it treats the clipped entries apart."""
        if self.prox is None or self.limits is None:
            return np.False_
        aim = descend(point.x, point.gradient, step_size, None)
        image = self.prox(aim, step_size)
        clipped = self.limits.clip(image)
        # Take the limits' push off those entries. No other entry may feel that.
        again = self.prox(trees.add(aim, trees.subtract(clipped, image)), step_size)
        felt = trees.each(lambda a, b, c: xp.where(a == b, c - b, 0), image, clipped, again)
        step = trees.largest(trees.subtract(aim, point.x))
        rounding = _PROX_ULPS * trees.coarsest_eps(aim) * trees.largest(aim)
        return trees.largest(felt) > goal * step + rounding

    def unclipped(self, x: PyTree, solution: Any) -> tuple[PyTree, Any]:
        point = self.at(x)
        return descend(x, point.gradient, solution.step_size, self.prox), point.aux

    def residual(self, point: Point | Sample, step_size: Array) -> PyTree:
        """Without `prox`, it is known more finely than `F(x) - x` would give it."""
        if self.prox is not None:
            return trees.change(descend(point.x, point.gradient, step_size, self.confine), point.x)
        move = trees.scale(point.gradient, -step_size)
        return move if self.limits is None else self.limits.clip_move(point.x, move)

    def evaluation(self, point: Point, step_size: Array) -> RawEvaluation:
        step_size = xp.where(step_size > 0, step_size, guessed_step(point.x, point.gradient))
        return RawEvaluation(
            x=point.x,
            fx=descend(point.x, point.gradient, step_size, self.confine),
            aux=Descent(point.value, point.gradient, step_size),
            objective=None if self.objective is None else self.objective(point.x),
            exact_residual=self.residual(point, step_size) if self.prox is None else None,
        )

    def first_residual(
        self, first: Sample | None, count: Array, evaluation: Evaluation
    ) -> tuple[Sample | None, Array | None]:
        """The start, and its residual's norm under the present step, if those are wanted."""
        if first is None:
            return None, None
        first = control.replace_if(count == 0, Sample(evaluation.x, evaluation.aux.gradient), first)
        return first, trees.norm(self.residual(first, evaluation.aux.step_size))
