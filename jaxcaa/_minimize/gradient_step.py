"""The map whose fixed point `minimize` finds, and its linearisation near a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.limits import Limits
from jaxcaa._minimize import differences
from jaxcaa._minimize.descent import Descent, Prox, descend
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# The rounding error of an exact product with the Hessian, in eps of the largest curvature.
_FLAT_ULPS = 100


class Point(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree
    aux: Any


class Local(NamedTuple):
    """The objective near a point, in the directions that limits and `prox` leave free."""

    gradient: PyTree
    hessian: Callable[[PyTree], PyTree]
    project: Callable[[PyTree], PyTree]
    move: Callable[[PyTree], PyTree]  # of x, for a solution of Newton's equation
    reach: Callable[[PyTree], tuple[Point, Any]]  # by a move; and a bound on the penalty's rise
    product_cost: int  # in evaluations
    flat_below: float  # a curvature below this share of the largest may be the products' error


class GradientStep(NamedTuple):
    first_order: Callable[[PyTree], tuple[Array, PyTree, Any]]
    prox: Prox
    objective: Callable[[PyTree], Array] | None
    limits: Limits | None
    # Products with the Jacobians of the gradient and of `prox`, or None to take differences.
    hessian: Callable[[PyTree, PyTree], PyTree] | None
    prox_jacobian: Callable[[PyTree, PyTree, Array], PyTree] | None

    def at(self, x: PyTree) -> Point:
        return Point(x, *self.first_order(x))

    def confine(self, x: PyTree, step_size: Array) -> PyTree:
        x = x if self.prox is None else self.prox(x, step_size)
        return x if self.limits is None else self.limits.clip(x)

    def evaluation(self, point: Point, step_size: Array, needs_first: bool = False) -> Evaluation:
        """Its `aux` is the whole point but for `x`."""
        x, confine, residual = point.x, self.confine, None
        if self.prox is None:
            residual = trees.scale(point.gradient, -step_size)
            residual = residual if self.limits is None else self.limits.clip_move(x, residual)
        is_free = self.prox is None and self.limits is None
        return Evaluation(
            x,
            descend(x, point.gradient, step_size, confine),
            point._replace(x=None),
            exact_residual=residual,
            limits=self.limits,
            details=Descent(
                point.value, point.gradient, step_size, None if is_free else confine, needs_first
            ),
        )

    def near(self, point: Point, step_size: Array, sizes: PyTree) -> Local:
        """With `P` the Jacobian of `prox`, the Hessian is `P H P + (P - P P) / step_size`."""
        x, eps = point.x, trees.coarsest_eps(point.x)
        descent = trees.scale(point.gradient, -step_size)
        aim, shift = trees.add(x, descent), None
        if self.prox is not None:
            # `step_size` times a subgradient of the penalty.
            shift = trees.subtract(aim, self.prox(aim, step_size))
            descent = trees.subtract(descent, shift)

        def hessian(vector: PyTree) -> PyTree:
            if self.hessian is not None:
                return self.hessian(x, vector)
            return differences.jacobian_product(
                lambda x: self.at(x).gradient, x, vector, sizes, self.limits
            )

        def project(vector: PyTree) -> PyTree:
            if self.prox_jacobian is not None:
                vector = self.prox_jacobian(aim, vector, step_size)
            elif (prox := self.prox) is not None:
                vector = differences.jacobian_product(
                    lambda x: prox(x, step_size), aim, vector, sizes
                )
            return vector if self.limits is None else self.limits.unless_blocked(x, descent, vector)

        def product(vector: PyTree) -> PyTree:
            free = project(vector)
            image = hessian(free)
            if self.prox is not None:
                bent = trees.scale(trees.subtract(vector, free), 1 / step_size)
                image = trees.add(image, bent)
            return project(image)

        def move(solution: PyTree) -> PyTree:
            # Entries that are not free go where the plain step takes them.
            whole = trees.add(project(solution), trees.subtract(descent, project(descent)))
            return whole if self.limits is None else self.limits.clip_move(x, whole)

        def reach(move: PyTree) -> tuple[Point, Any]:
            target = trees.add(x, move if shift is None else trees.add(move, shift))
            new = self.confine(target, step_size)
            if shift is None:
                return self.at(new), xp.like(step_size, 0)
            slope = trees.scale(trees.subtract(target, new), 1 / step_size)
            return self.at(new), trees.inner(slope, trees.subtract(new, x))

        slope = point.gradient if shift is None else trees.scale(descent, -1 / step_size)
        is_exact = self.hessian is not None and (self.prox is None) == (self.prox_jacobian is None)
        flat_below = max(_FLAT_ULPS * eps, 0 if is_exact else differences.accuracy(eps))
        cost = 2 if self.hessian is None else 1
        return Local(project(slope), product, project, move, reach, cost, flat_below)
