"""The paper's subproblem: minimise `|R c|` subject to `sum(c) = 1` and `|c|_1 <= C`."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs
from jaxcaa._arrays import batching, trees
from jaxcaa._checks import require_instance, require_scalar
from jaxcaa._weights.certificate import certified_gap
from jaxcaa._weights.derivative import weights_on_face
from jaxcaa._weights.face import minimize_freely
from jaxcaa._weights.factor import triangular_factor
from jaxcaa._weights.solvers import ActiveSet, Solver

MAX_RESIDUALS = 64


class MixingWeights(NamedTuple):
    """The result of `mixing_weights`.

    Attributes:
        c: The weights, feasible to rounding error.
        residual_norm: `|R c|`.
        gap: An upper bound on `residual_norm` minus the optimum, rounding included.
        steps: Pivots or steps taken; 0 if the unconstrained minimiser was feasible.
    """

    c: Array
    residual_norm: Array
    gap: Array
    steps: Array


def mixing_weights(R: ArrayLike, C: ArrayLike, *, solver: Solver = ActiveSet()) -> MixingWeights:
    """Minimise `|R c|` over real weights with `sum(c) = 1` and `|c|_1 <= C`.

    This is equation (1) of Barré, Taylor and d'Aspremont. Every solver tries the unconstrained
    minimiser first. Ties go to the last column, which is the newest iterate. `c` and
    `residual_norm` are differentiable in `R` and `C`. If the solver has not found the optimal face,
    as when `max_steps` stops it, their derivatives are NaN.

    Args:
        R: Shape `(n, m)`, real or complex, with a residual in each of at most 64 columns.
        C: At least 1, and possibly `inf`. A traced `C < 1`, or a non-finite `R`, gives NaN.
        solver: `ActiveSet`, `FrankWolfe` or `ProjectedGradient`.

    Examples:
        >>> import jax.numpy as jnp, jaxcaa
        >>> R = jnp.array([[1.0, 0.75]])
        >>> jaxcaa.mixing_weights(R, jnp.inf).c.tolist()
        [-3.0, 4.0]
        >>> jaxcaa.mixing_weights(R, 3.0).c.tolist()
        [-1.0, 2.0]
    """
    R = jnp.asarray(R)
    if R.ndim != 2 or not 1 <= R.shape[1] <= MAX_RESIDUALS:
        raise ValueError(
            f"R must have shape (n, m) with m from 1 to {MAX_RESIDUALS}, but has shape {R.shape}."
        )
    require_subproblem(C, solver)
    return _weights_of_matrix(_inputs.as_inexact(R, "R"), C, solver)


def require_subproblem(C: ArrayLike, solver: Solver) -> None:
    require_scalar("C", C, lambda C: C >= 1, "at least 1")
    require_instance("solver", solver, Solver, "jaxcaa.ActiveSet()")


@jax.jit
def _weights_of_matrix(R: Array, C: ArrayLike, solver: Solver) -> MixingWeights:
    return weights_of_stacks([R.T], trees.binary_scale(R), C, solver)


def weights_of_stacks(
    stacks: Sequence[Array], scale: Array, C: ArrayLike, solver: Solver
) -> MixingWeights:
    """`mixing_weights` for leaves that stack the residuals, oldest first, and for their scale."""
    stacks = [trees.widen(stack) for stack in stacks]
    C = jnp.asarray(C, trees.scalar_dtype(stacks))
    weights, _ = _solve(stacks, C, solver, jax.lax.stop_gradient(scale))
    return weights._replace(c=weights.c[::-1])


@jax.custom_jvp
def _solve(
    stacks: list[Array], C: Array, solver: Solver, scale: Array
) -> tuple[MixingWeights, Any]:
    columns = batching.one_by_one(triangular_factor)(trees.scale(_newest_first(stacks), 1 / scale))
    m = len(columns)
    size = sum(stack.size for stack in stacks) / m
    coarseness = trees.coarsest_eps(stacks) / float(jnp.finfo(C.dtype).eps)
    ulps = (4 + m + math.sqrt(size) / 4) * coarseness
    solve = batching.in_lanes(
        functools.partial(_solve_factored, ulps=ulps), m * (m + 1), order_by=1
    )
    candidate, norm, gap = solve(columns, C, solver)

    valid = (C >= 1) & solver._in_range() & jnp.isfinite(scale)
    c, norm, gap = trees.nan_unless(valid, (candidate.c, scale * norm, scale * gap))
    weights = MixingWeights(c=c, residual_norm=norm, gap=gap, steps=candidate.steps)
    return weights, (candidate.signs, candidate.tight, candidate.is_solved)


def _newest_first(stacks: list[Array]) -> list[Array]:
    """The solvers prefer the first of equals."""
    return [stack[::-1] for stack in stacks]


def _solve_factored(columns: Array, C: Array, solver: Solver, ulps: float) -> Any:
    free = minimize_freely(columns)
    candidate = solver._solve(columns, C, free)
    return candidate, *certified_gap(columns, candidate.c, C, candidate.dual, free, ulps)


@_solve.defjvp
def _differentiate(primals: Any, tangents: Any) -> Any:
    result = weights, (signs, tight, is_solved) = _solve(*primals)
    scale = primals[-1]

    def on_face(stacks: list[Array], C: Array) -> tuple[Array, Array]:
        return weights_on_face(_newest_first(stacks), scale, C, weights.c, signs, tight)

    _, (c, norm) = jax.jvp(on_face, primals[:2], tangents[:2])
    factor = trees.nan_unless(is_solved, jnp.ones_like(scale))
    c = factor * c
    norm = factor * norm
    zeros, face_zeros = jax.custom_derivatives.zero_from_primal(result)
    return result, (zeros._replace(c=c, residual_norm=norm), face_zeros)
