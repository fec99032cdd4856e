"""Solve the linear system behind a derivative: `(I - J) u = b`, or its transpose.

It is the fixed-point problem `u = J u + b`, so by default the same loop solves it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import packing, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._solve.options import Adjoint, Options
from jaxcaa._solve.problem import Map, in_groups, solve_map
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.status import Status
from jaxcaa._tracing import staging
from jaxcaa._tracing.compiling import run_compiled

# The largest estimated error of a stalled solve that still has a derivative.
_ROUGHEST = 0.1
# The share of the right-hand side that a linear solve may leave in its residual.
_LEFT_OVER = 0.05


class Ending(NamedTuple):
    """How a solve ended, as `Adjoint.report` hears of it."""

    status: Any  # its code
    num_evals: Any
    error_estimate: Any


def is_solved(solution: Solution) -> Array:
    """A stalled solve is as accurate as the dtype or the map allows, which may be enough."""
    stalled = (solution.status == Status.STALLED) & (solution.error_estimate <= _ROUGHEST)
    return solution.converged | stalled


def solve_linear(
    product: Callable[[PyTree], PyTree],
    right: PyTree,
    options: Options,
    adjoint: Adjoint,
    wanted: Array,
    forward: Ending,
) -> PyTree:
    """Solve `product(u) = right`; NaN on failure, or unless the solution is `wanted`."""
    if adjoint.solver is not None:
        return _by_users_solver(adjoint.solver, product, right, wanted)
    traced = staging.trace(lambda _, u: product(u), (), right)
    solution, ending = run_compiled(_SOLVES[adjoint.truncate], traced, right, options, wanted)
    if adjoint.report is not None:
        _reporter(adjoint.report)(xp.select(wanted, ending, forward))
    return solution


def _by_users_solver(solver: Any, product: Any, right: PyTree, wanted: Array) -> PyTree:
    b = packing.unpack(right)

    def on_users_tree(v: PyTree) -> PyTree:
        v = _inputs.conform(v, b, "v in product(v)")
        return packing.unpack(product(packing.pack_like(v, right)))

    u = packing.pack_like(_inputs.conform(solver(on_users_tree, b), b, "solver(product, b)"), right)
    # A failed member of a batch that the loss masks out must not spoil the others' gradient.
    return xp.select(trees.largest(right) == 0, right, trees.nan_unless(wanted, u))


def _iterate(
    product: Any, right: PyTree, options: Options, wanted: Array, keep_image: bool
) -> Solution:
    def step(u: PyTree) -> tuple[PyTree, Any]:
        image = trees.add(u, trees.subtract(right, product(u)))
        return image, image if keep_image else None

    zero, axes = jax.tree.map(jnp.zeros_like, right), staging.coupled_axes(product)
    return solve_map(Map(step), zero, options, zero if keep_image else None, wanted, axes)


def _to_the_end(
    product: Any, right: PyTree, options: Options, wanted: Array
) -> tuple[PyTree, Ending]:
    solution, size = _iterate(product, right, options, wanted, False), trees.norm(right)
    # Where I - J is singular, u can grow until even a large residual is at its rounding level.
    criteria = options.criteria
    enough = jnp.maximum(criteria.relative_tolerance(size), max(criteria.eps**0.2, _LEFT_OVER))
    has_grown = is_solved(solution) & ~(solution.residual_norm <= enough * size)
    status = jnp.where(has_grown, Status.DIVERGED.code, solution.status.code)
    # As above, a right-hand side of zero always has its solution.
    value = trees.nan_unless(is_solved(solution) & ~has_grown | (size == 0), solution.value)
    return value, Ending(status, solution.num_evals, solution.error_estimate)


def _truncated(
    product: Any, right: PyTree, options: Options, wanted: Array
) -> tuple[PyTree, Ending]:
    """The image of the best point has had the benefit of one more product."""
    solution = _iterate(product, right, options, wanted, True)
    ran = solution.status != Status.INVALID_ARGUMENT
    value = trees.nan_unless(ran | (trees.largest(right) == 0), solution.aux)
    return value, Ending(solution.status.code, solution.num_evals, solution.error_estimate)


def _at_unit_scale(
    solve: Callable[..., tuple[PyTree, Ending]], product: Any, right: PyTree, *settings: Any
) -> tuple[PyTree, Ending]:
    """A GPU keeps denormal numbers, and a right-hand side of those has too few digits to solve."""
    tiny = max(trees.eps_and_tiny(leaf.dtype)[1] for leaf in trees.leaves(right))
    scale = jnp.clip(trees.binary_scale(right), tiny, 1)
    solution, ending = solve(product, _times(right, 1 / scale), *settings)
    return _times(solution, scale), ending


def _times(tree: PyTree, factor: Array) -> PyTree:
    return jax.tree.map(lambda leaf: trees.times(leaf, factor).astype(leaf.dtype), tree)


_SOLVES = [
    functools.partial(in_groups, functools.partial(_at_unit_scale, solve))
    for solve in (_to_the_end, _truncated)
]


def _reporter(report: Callable[..., Any]) -> Callable[[Ending], None]:
    """A batch goes to the host in one piece. `vmap` alone would compile a call for each member."""

    def on_host(ending: Ending) -> None:
        for code, num_evals, error in zip(*map(np.ravel, ending), strict=True):
            report(Status(code), num_evals, error)

    @jax.custom_batching.custom_vmap
    def send(ending: Ending) -> None:
        jax.debug.callback(on_host, ending)

    @send.def_vmap
    def send_batch(size: int, batched: Any, ending: Ending) -> tuple[None, None]:
        def whole(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))

        return send(jax.tree.map(whole, ending, batched[0])), None

    return send
