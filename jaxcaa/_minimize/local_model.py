"""The objective near a point, in the directions that limits and `prox` leave free.

With `P` the Jacobian of `prox`, and `H` the Hessian of `f`, the Hessian of the whole is
`P H P + (P - P P) / step_size`.
"""

from typing import Any

from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._minimize import differences
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._tracing import staging

# The rounding error of an exact product with the Hessian, in eps of the largest curvature.
_FLAT_ULPS = 100
# A gradient from an inner solver is taken to be noisy at this share of our own goal.
_INNER_NOISE = 0.01


class LocalModel:
    def __init__(
        self, problem: GradientStep, point: Point, step_size: Array, sizes: PyTree, goal: float
    ) -> None:
        """`sizes` are the units of the entries."""
        self.problem = problem
        self.x = point.x
        self.step_size = step_size
        self.sizes = sizes
        self._descent = trees.scale(point.gradient, -step_size)
        self._aim = trees.add(point.x, self._descent)
        self._shift = None
        slope = point.gradient
        if problem.prox is not None:
            # `step_size` times a subgradient of the penalty.
            self._shift = trees.subtract(self._aim, problem.prox(self._aim, step_size))
            self._descent = trees.subtract(self._descent, self._shift)
            slope = trees.scale(self._descent, -1 / step_size)
        self.gradient = self.project(slope)

        eps = trees.coarsest_eps(point.x)
        is_inexact = staging.has_open_loop(problem.first_order)
        self._noise = max(eps, _INNER_NOISE * goal) if is_inexact else eps
        is_exact = problem.hessian is not None
        is_exact &= (problem.prox is None) == (problem.prox_jacobian is None)
        # A curvature below this share of the largest may be the products' error.
        self.flat_below = max(
            _FLAT_ULPS * eps, 0 if is_exact else differences.accuracy(self._noise)
        )

    def project(self, vector: PyTree) -> PyTree:
        """`P` times it."""
        prox = self.problem.prox
        limits = self.problem.limits
        if self.problem.prox_jacobian is not None:
            vector = self.problem.prox_jacobian(self._aim, vector, self.step_size)
        elif prox is not None:
            vector = differences.jacobian_product(
                lambda x: prox(x, self.step_size), self._aim, vector, self.sizes
            )
        return vector if limits is None else limits.unless_blocked(self.x, self._descent, vector)

    def hessian_times(self, vector: PyTree, free: PyTree, image: PyTree) -> PyTree:
        """From `free`, which is `P vector`, and its `image` under `H`."""
        if self.problem.prox is not None:
            image = trees.add(image, trees.scale(trees.subtract(vector, free), 1 / self.step_size))
        return self.project(image)

    def stencil(self, free: PyTree) -> differences.Stencil:
        return differences.stencil(self.x, free, self.sizes, self.problem.limits, self._noise)

    def move(self, solution: PyTree) -> PyTree:
        """For a solution of Newton's equation. Other entries go where a plain step takes them."""
        blocked = trees.subtract(self._descent, self.project(self._descent))
        whole = trees.add(self.project(solution), blocked)
        limits = self.problem.limits
        return whole if limits is None else limits.clip_move(self.x, whole)

    def reach(self, move: PyTree) -> tuple[PyTree, Any]:
        """The point that `move` leads to, and a bound on the penalty's rise."""
        target = trees.add(self.x, move if self._shift is None else trees.add(move, self._shift))
        new = self.problem.confine(target, self.step_size)
        if self._shift is None:
            return new, xp.like(self.step_size, 0)
        slope = trees.scale(trees.subtract(target, new), 1 / self.step_size)
        return new, trees.inner(slope, trees.subtract(new, self.x))
