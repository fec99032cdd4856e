"""The settings of the three solvers of the subproblem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa._checks import require_scalar, require_size
from jaxcaa._settings import settings, static
from jaxcaa._weights import first_order
from jaxcaa._weights.active_set import solve_by_pivoting
from jaxcaa._weights.face import FaceMinimum, squared_length


class Candidate(NamedTuple):
    c: Array
    signs: Array  # with `tight`, the face on which to differentiate
    tight: Array
    dual: Array
    steps: Array
    is_solved: Array  # or else that face may not be the optimum's


@settings
class Solver:
    rtol: ArrayLike | None = None
    max_steps: int = static(default=10_000)

    def __post_init__(self) -> None:
        if self.rtol is not None:
            require_scalar("rtol", self.rtol, lambda rtol: rtol >= 0, "at least 0")
        require_size("max_steps", self.max_steps, 0)

    def _in_range(self) -> Array:
        return jnp.asarray(0.0 if self.rtol is None else self.rtol) >= 0

    def _solve(self, columns: Array, C: Array, free: FaceMinimum) -> Candidate:
        raise NotImplementedError

    def _tolerance(self, columns: Array, default: float) -> Array:
        """`rtol` times the oldest residual, which is last here."""
        rtol = jnp.asarray(default if self.rtol is None else self.rtol, columns.dtype)
        return rtol * jnp.sqrt(squared_length(columns[-1]))

    def _descend(
        self, steps: first_order.Steps, columns: Array, C: Array, free: Array
    ) -> Candidate:
        # Stop a little early, so that the certificate, with its allowance for rounding, holds too.
        tolerance = 0.9 * self._tolerance(columns, float(jnp.finfo(C.dtype).eps) ** (2 / 3))
        end, is_optimal = first_order.descend(steps, columns, free, C, tolerance, self.max_steps)
        return Candidate(
            c=end.c,
            signs=end.signs,
            tight=end.tight,
            dual=end.residual,
            steps=end.steps,
            is_solved=is_optimal,
        )


@settings
class ActiveSet(Solver):
    """Fully corrective Frank-Wolfe: exact after a few pivots, whatever the conditioning.

    Attributes:
        rtol: Stop once the gap is below `rtol * |R[:, 0]|`, the paper's relative precision.
            By default, solve to rounding error.
        max_steps: The maximum number of pivots. The result is feasible wherever it stops.
    """

    def _solve(self, columns: Array, C: Array, free: FaceMinimum) -> Candidate:
        tolerance = self._tolerance(columns, 0.0)
        end = solve_by_pivoting(columns, free, C, tolerance, self.max_steps)
        return Candidate(
            c=end.c,
            signs=end.signs,
            tight=end.tight,
            dual=end.residual,
            steps=end.steps,
            is_solved=end.patience == 0,
        )


@settings
class FrankWolfe(Solver):
    """Pairwise Frank-Wolfe with exact line search, and the minimum on each face that it finds.

    Attributes:
        rtol: Stop once the gap is below `rtol * |R[:, 0]|`. By default `eps ** (2 / 3)`.
        max_steps: The maximum number of faces. The result is feasible wherever it stops.
    """

    def _solve(self, columns: Array, C: Array, free: FaceMinimum) -> Candidate:
        return self._descend(first_order.frank_wolfe, columns, C, free.point)


@settings
class ProjectedGradient(Solver):
    """Accelerated projected gradient steps, and the minimum on each face that they find.

    Attributes:
        rtol: Stop once the gap is below `rtol * |R[:, 0]|`. By default `eps ** (2 / 3)`.
        max_steps: The maximum number of faces. The result is feasible wherever it stops.
    """

    def _solve(self, columns: Array, C: Array, free: FaceMinimum) -> Candidate:
        return self._descend(first_order.projected_gradient, columns, C, free.point)
