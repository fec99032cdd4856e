"""Differentiate a solution through `x = F(x)`, not through the steps that found it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcaa._arrays import batching, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._solve.options import Adjoint, Options, for_derivative
from jaxcaa._solve.problem import Map, solve_map
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.status import Status
from jaxcaa._tracing import precision, staging
from jaxcaa._tracing.compiling import run_compiled

# The largest estimated error of a stalled solve that still has a derivative.
_ROUGHEST = 0.1
# The share of the right-hand side that a linear solve may leave in its residual.
_LEFT_OVER = 0.05
# About how many a step computes.
_SCALARS = 100


class Problem(Protocol):
    """A tuple of functions, and a pytree whose leaves are all that the map depends on."""

    @property
    def limits(self) -> Limits | None: ...

    def __iter__(self) -> Iterator[Any]: ...

    def solve(self, x0: PyTree, options: Options) -> Solution: ...

    def unclipped(self, x: PyTree, step_size: Any) -> tuple[PyTree, Any]:
        """The map before its result is clipped to the limits, and its auxiliary output."""
        ...


@jax.custom_jvp
def solve(problem: Problem, x0: PyTree, options: Options, adjoint: Adjoint) -> Solution:
    return run_compiled(_solve, problem, x0, options)


def _solve(problem: Problem, x0: PyTree, options: Options) -> Solution:
    return _in_groups(type(problem).solve, problem, x0, options)


def _in_groups(solve: Callable[..., Any], functions: Any, x: PyTree, *more: Any) -> Any:
    """Under `vmap`, small problems are solved a few at a time."""
    if more[0].progress or staging.has_effects((functions, more)):
        return solve(functions, x, *more)
    size, memory = trees.size(x), more[0].workload.memory
    numbers = (2 * memory + 8) * size + 6 * memory**2 + _SCALARS
    return batching.in_groups(solve, numbers * trees.scalar_dtype(x).itemsize, functions, x, *more)


def _derivative_rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    # The custom rules inside the map are only traced now, which may be long after the call.
    with precision.highest_if(primals[2].exact_products):
        return _differentiate(primals, tangents)


def _differentiate(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """`dx = J dx + dF`, where `J` is the Jacobian in `x` and `dF` the change at fixed `x`."""
    problem, _, options, adjoint = primals
    solution = solve(*primals)
    zeros = zero_from_primal(solution, symbolic_zeros=True)
    leaves, structure = jax.tree.flatten(problem)
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if _is_change(t)}
    if not changes:
        return solution, zeros
    moving = {i: leaves[i] for i in changes}

    def apply(x: PyTree, moving: dict[int, Array]) -> tuple[PyTree, Any]:
        moved = jax.tree.unflatten(
            structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        if moved.limits is None:
            return moved.unclipped(x, solution.step_size)
        fx, aux = moved.unclipped(moved.limits.held(x, aim), solution.step_size)
        return moved.limits.clip(fx), aux

    x = solution.value
    aim = None if problem.limits is None else problem.unclipped(x, solution.step_size)[0]

    def finite_entries(tangent: PyTree) -> PyTree:
        return jax.tree.map(lambda t, leaf: jnp.where(jnp.isinf(leaf), 0, t), tangent, x)

    _, dF = jax.jvp(lambda moving: apply(x, moving)[0], (moving,), (changes,))
    dF = _tied(finite_entries(dF), next(iter(changes.values())))
    _, jacobian = jax.linearize(lambda x: apply(x, moving)[0], x)
    solve_linear = functools.partial(
        _solve_linear,
        options=for_derivative(adjoint, options, x),
        truncate=adjoint.truncate,
        wanted=jnp.isfinite(solution.residual_norm) if adjoint.truncate else _is_solved(solution),
    )

    def product(v: PyTree) -> PyTree:
        return jax.tree.map(jnp.subtract, v, finite_entries(jacobian(finite_entries(v))))

    try:
        dx = jax.lax.custom_linear_solve(product, dF, solve_linear, solve_linear)
    except (ValueError, NotImplementedError):
        # A map with a `while_loop` has no transpose, and forward mode needs none.
        dx = jax.lax.custom_linear_solve(product, dF, solve_linear)
    daux = zeros.aux
    if jax.tree.leaves(solution.aux):
        _, daux = jax.jvp(lambda *inputs: apply(*inputs)[1], (x, moving), (dx, changes))
    return solution, dataclasses.replace(zeros, value=dx, aux=daux)


solve.defjvp(_derivative_rule, symbolic_zeros=True)


def _is_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _tied(tree: PyTree, tangent: Array) -> PyTree:
    """`tree`, with every leaf depending on `tangent` in form, as transposing the solve requires."""
    link = jnp.sum(tangent).real
    return jax.tree.map(lambda leaf: jnp.where(False, link.astype(leaf.dtype), leaf), tree)


def _is_solved(solution: Solution) -> Array:
    """A stalled solve is as accurate as the dtype or the map allows, which may be enough."""
    stalled = (solution.status == Status.STALLED) & (solution.error_estimate <= _ROUGHEST)
    return solution.converged | stalled


def _solve_linear(
    product: Callable[[PyTree], PyTree],
    right: PyTree,
    options: Options,
    truncate: bool,
    wanted: Array,
) -> PyTree:
    """Solve `product(u) = right`, where `product` is `I - J` or its transpose; NaN on failure."""
    traced = staging.trace(lambda _, u: product(u), (), right)
    return run_compiled(_LINEAR_SOLVES[truncate], traced, right, options, wanted)


def _iterate(
    product: Any, right: PyTree, options: Options, wanted: Array, keep_image: bool
) -> Solution:
    def step(u: PyTree) -> tuple[PyTree, Any]:
        image = trees.add(u, trees.subtract(right, product(u)))
        return image, image if keep_image else None

    zero, axes = jax.tree.map(jnp.zeros_like, right), staging.coupled_axes(product)
    return solve_map(Map(step), zero, options, zero if keep_image else None, wanted, axes)


def _to_the_end(product: Any, right: PyTree, options: Options, wanted: Array) -> PyTree:
    solution, size = _iterate(product, right, options, wanted, False), trees.norm(right)
    # Where I - J is singular, u can grow until even a large residual is at its rounding level.
    criteria = options.criteria
    enough = jnp.maximum(criteria.relative_tolerance(size), max(criteria.eps**0.2, _LEFT_OVER))
    solved = _is_solved(solution) & (solution.residual_norm <= enough * size)
    # A failed member of a batch that the loss masks out must not spoil the others' gradient.
    return trees.nan_unless(solved | (size == 0), solution.value)


def _truncated(product: Any, right: PyTree, options: Options, wanted: Array) -> PyTree:
    """The image of the best point has had the benefit of one more product."""
    solution = _iterate(product, right, options, wanted, True)
    ran = solution.status != Status.INVALID_ARGUMENT
    return trees.nan_unless(ran | (trees.largest(right) == 0), solution.aux)


_LINEAR_SOLVES = [functools.partial(_in_groups, solve) for solve in (_to_the_end, _truncated)]
