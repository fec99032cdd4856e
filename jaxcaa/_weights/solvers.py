"""The settings of the three solvers of the subproblem."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa._checks import require_scalar, require_size
from jaxcaa._settings import settings, static
from jaxcaa._weights import feasible, first_order
from jaxcaa._weights.active_set import solve_by_pivoting
from jaxcaa._weights.face import FaceMinimum, image_of, squared_length


class Candidate(NamedTuple):
    c: Array
    signs: Array  # with `tight`, the face on which to differentiate
    tight: Array
    dual: Array
    steps: Array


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
        self, method: Callable[..., tuple[Array, Array]], columns: Array, C: Array, free: Array
    ) -> Candidate:
        tight = ~feasible.is_inside(free, C)
        start = feasible.scale_to_boundary(free, C, only_if=tight)
        # Stop a little early, so that the certificate, with its allowance for rounding, holds too.
        tolerance = 0.9 * self._tolerance(columns, float(jnp.finfo(C.dtype).eps) ** (2 / 3))
        c, steps = method(
            columns, start, C, tolerance, jnp.where(tight, jnp.int32(self.max_steps), 0)
        )
        tight &= feasible.l1_norm(c) >= C * (1 - jnp.sqrt(jnp.finfo(C.dtype).eps))
        c = feasible.scale_to_boundary(c, C, only_if=tight)
        return Candidate(c, jnp.where(tight, jnp.sign(c), 1), tight, image_of(columns, c), steps)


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
        return Candidate(end.c, end.signs, end.tight, end.residual, end.steps)


@settings
class FrankWolfe(Solver):
    """Pairwise Frank-Wolfe with exact line search. Slow on ill-conditioned residuals.

    Attributes:
        rtol: Stop once the gap is below `rtol * |R[:, 0]|`. By default `eps ** (2 / 3)`.
        max_steps: The maximum number of steps. The result is feasible wherever it stops.
    """

    def _solve(self, columns: Array, C: Array, free: FaceMinimum) -> Candidate:
        return self._descend(first_order.frank_wolfe, columns, C, free.point)


@settings
class ProjectedGradient(Solver):
    """Accelerated gradient steps with an exact projection. Slow on ill-conditioned residuals.

    Attributes:
        rtol: Stop once the gap is below `rtol * |R[:, 0]|`. By default `eps ** (2 / 3)`.
        max_steps: The maximum number of steps. The result is feasible wherever it stops.
    """

    def _solve(self, columns: Array, C: Array, free: FaceMinimum) -> Candidate:
        return self._descend(first_order.projected_gradient, columns, C, free.point)
