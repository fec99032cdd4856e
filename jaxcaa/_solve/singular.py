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
    """The rounds form a loop, so that the solve is compiled only once."""
    zeros = jax.tree.map(jnp.zeros_like, right)
    scale = _Scale.of(right, start, options, staging.coupled_axes(product))

    def one_round(_: Array, carry: tuple[Array, Limit]) -> tuple[Array, Limit]:
        now, last = carry
        seeks_null_part = now == _NULL_PART
        rest = trees.add(right, trees.scale(last.null_part, -1.0))
        b, first = xp.select(seeks_null_part, (zeros, right), (rest, start))
        solution = iterate(product, b, first, options, wanted & (now != _ENDED))
        limit, ends = xp.select(
            seeks_null_part,
            _with_null_part(last, solution, scale),
            _with_value(last, solution, scale, is_last_round=now == _THE_REST),
        )
        ends |= solution.status == Status.INVALID_ARGUMENT
        return xp.select(now == _ENDED, carry, (jnp.where(ends, _ENDED, now + 1), limit))

    nothing = Limit(
        value=zeros,
        null_part=zeros,
        is_solved=np.False_,
        ending=Ending(status=np.int32(0), num_evals=np.int32(0), error_estimate=0 * scale.size),
    )
    first = meshes.vary_like(control.as_arrays((_AS_GIVEN, nothing)), right)
    _, limit = control.while_loop(lambda carry: carry[0] != _ENDED, one_round, first)
    is_singular = limit.is_solved & (_norm(limit.null_part, scale.axes) > scale.negligible)
    return limit._replace(null_part=xp.select(is_singular, limit.null_part, zeros))


class _Scale(NamedTuple):
    """What residuals and null parts are held against."""

    size: Array  # of the right-hand side, or of the start
    negligible: Array
    axes: tuple[Any, ...]  # along which members of a batch are solved as one

    @classmethod
    def of(cls, right: PyTree, start: PyTree, options: Options, axes: tuple[Any, ...]) -> "_Scale":
        size = jnp.maximum(_norm(right, axes), _norm(start, axes))
        criteria = options.criteria
        share = jnp.maximum(criteria.relative_tolerance(size), criteria.promise.error)
        return cls(size=size, negligible=share * size, axes=axes)


def _with_value(
    last: Limit, solution: Solution, scale: _Scale, is_last_round: Array
) -> tuple[Limit, Array]:
    """After the first round or the third. Also whether no further round is needed."""
    solved = is_solved(solution)
    # Where I - J is singular, u can grow until even a large residual is at its rounding level.
    is_exact = solved & (solution.residual_norm <= scale.negligible)
    is_rough = is_exact | solved & (solution.residual_norm <= _LEFT_OVER * scale.size)
    has_grown = is_last_round & solved & ~is_rough
    ending = Ending(
        status=jnp.where(has_grown, Status.DIVERGED.code, solution.status.code),
        num_evals=last.ending.num_evals + solution.num_evals,
        error_estimate=solution.error_estimate,
    )
    limit = last._replace(value=solution.value, is_solved=solved & ~has_grown, ending=ending)
    return limit, is_exact


def _with_null_part(last: Limit, solution: Solution, scale: _Scale) -> tuple[Limit, Array]:
    """After the second round. Also whether no further round is needed."""
    solved = is_solved(solution)
    # Leaves in different units can make a sound first round look as if it had grown.
    was_sound = solved & last.is_solved & (_norm(solution.value, scale.axes) <= scale.negligible)
    num_evals = last.ending.num_evals + jnp.where(solved, solution.num_evals, 0)
    limit = last._replace(
        null_part=solution.value,
        is_solved=was_sound,
        ending=last.ending._replace(num_evals=num_evals),
    )
    return limit, was_sound | ~solved


def _norm(tree: PyTree, axes: tuple[Any, ...]) -> Array:
    """Members of a batch that are solved as one must decide alike."""
    return jax.lax.pmax(trees.norm(tree), axes) if axes else trees.norm(tree)
