"""Find the limit of `u <- J u + b`, also where the map conserves something and `I - J` is singular.

Let `P` project on the null space of `I - J`, along its range. The iteration has a limit only if
`P b` is zero. So this takes up to three rounds, of which an isolated fixed point needs the first:

1. Iterate as given. If that converges with a residual that is small beside `b`, `P b` is zero.
2. Find `v = P b`, as the limit of `v <- J v` from `b`.
3. Iterate with `b - v` in place of `b`.

The method keeps linear invariants, so each limit is that of plain iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import control, meshes, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._solve.options import Options
from jaxcaa._solve.problem import Map, solve_map
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.status import Status
from jaxcaa._tracing import staging

# The largest estimated error of a stalled solve that still has a derivative.
_ROUGHEST = 0.1
# The share of the right-hand side that the last round may leave in its residual.
_LEFT_OVER = 0.05
_AS_GIVEN, _NULL_PART, _THE_REST, _ENDED = map(np.int32, range(4))


class Ending(NamedTuple):
    """How a solve ended, as `Adjoint.report` hears of it."""

    status: Any  # its code
    num_evals: Count
    error_estimate: Any

    @classmethod
    def of(cls, solution: Solution) -> "Ending":
        return cls(solution.status.code, solution.num_evals, solution.error_estimate)


class Limit(NamedTuple):
    value: PyTree
    null_part: PyTree  # `P b`, or zeros if that is negligible
    is_solved: Flag
    ending: Ending


def is_solved(solution: Solution) -> Array:
    """A stalled solve is as accurate as the dtype or the map allows, which may be enough."""
    stalled = (solution.status == Status.STALLED) & (solution.error_estimate <= _ROUGHEST)
    return solution.converged | stalled


def iterate(
    product: Callable[[PyTree], PyTree],
    right: PyTree,
    start: PyTree,
    options: Options,
    wanted: Array,
    keep_image: bool = False,
) -> Solution:
    """`product` is `I - J`. With `keep_image`, the result's `aux` is one step beyond its value."""

    def step(u: PyTree) -> tuple[PyTree, Any]:
        image = trees.add(u, trees.subtract(right, product(u)))
        return image, image if keep_image else None

    blank = jax.tree.map(jnp.zeros_like, right) if keep_image else None
    return solve_map(Map(step), start, options, blank, wanted, staging.coupled_axes(product))


def limit_of(
    product: Callable[[PyTree], PyTree],
    right: PyTree,
    start: PyTree,
    options: Options,
    wanted: Array,
) -> Limit:
    zeros = jax.tree.map(jnp.zeros_like, right)
    axes = staging.coupled_axes(product)

    def norm(tree: PyTree) -> Array:
        """Members of a batch that are solved as one must decide alike."""
        return jax.lax.pmax(trees.norm(tree), axes) if axes else trees.norm(tree)

    size = jnp.maximum(norm(right), norm(start))
    criteria = options.criteria
    share = jnp.maximum(criteria.relative_tolerance(size), criteria.promise.error)

    def one_round(_: Array, carry: tuple[Array, Limit]) -> tuple[Array, Limit]:
        now, last = carry
        b, first = xp.select(
            now == _NULL_PART,
            (zeros, right),
            (trees.add(right, trees.scale(last.null_part, -1.0)), start),
        )
        solution = iterate(product, b, first, options, wanted & (now != _ENDED))
        solved = is_solved(solution)
        ending = Ending.of(solution)
        spent = last.ending.num_evals + ending.num_evals

        # Where I - J is singular, u can grow until even a large residual is at its rounding level.
        is_exact = solved & (solution.residual_norm <= share * size)
        is_rough = solved & (solution.residual_norm <= jnp.maximum(share, _LEFT_OVER) * size)
        status = jnp.where(
            solved & ~is_rough & (now == _THE_REST), Status.DIVERGED.code, ending.status
        )
        of_value = Limit(
            value=solution.value,
            null_part=last.null_part,
            is_solved=jnp.where(now == _AS_GIVEN, solved, is_rough),
            ending=Ending(status, spent, ending.error_estimate),
        )
        # Leaves in different units can make a sound first round look as if it had grown.
        was_sound = solved & last.is_solved & (norm(solution.value) <= share * size)
        counted = last.ending._replace(num_evals=jnp.where(solved, spent, last.ending.num_evals))
        of_null_part = Limit(
            value=last.value, null_part=solution.value, is_solved=was_sound, ending=counted
        )

        ends = jnp.where(now == _NULL_PART, was_sound | ~solved, is_exact)
        ends |= ending.status == Status.INVALID_ARGUMENT.code
        after = (
            jnp.where(ends, _ENDED, now + 1),
            xp.select(now == _NULL_PART, of_null_part, of_value),
        )
        return xp.select(now == _ENDED, carry, after)

    nothing = Limit(
        value=zeros,
        null_part=zeros,
        is_solved=np.False_,
        ending=Ending(status=np.int32(0), num_evals=np.int32(0), error_estimate=0 * size),
    )
    first = meshes.vary_like(control.as_arrays((_AS_GIVEN, nothing)), right)
    _, limit = control.while_loop(lambda carry: carry[0] != _ENDED, one_round, first)
    is_singular = limit.is_solved & (norm(limit.null_part) > share * size)
    return limit._replace(null_part=xp.select(is_singular, limit.null_part, zeros))
