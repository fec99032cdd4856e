"""Differentiate a solution through `x = F(x)`, not through the steps that found it."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._solve import linear
from jaxcaa._solve.options import Adjoint, Options, for_derivative
from jaxcaa._solve.problem import in_groups
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import precision
from jaxcaa._tracing.compiling import run_compiled


class Problem(Protocol):
    """A tuple of functions, and a pytree whose leaves are all that the map depends on."""

    @property
    def limits(self) -> Limits | None: ...

    def __iter__(self) -> Iterator[Any]: ...

    def solve(self, x0: PyTree, options: Options) -> Solution: ...

    def unclipped(self, x: PyTree, solution: Solution) -> tuple[PyTree, Any]:
        """The map as it was at the `solution`, before its result is clipped; and its `aux`."""
        ...


@jax.custom_jvp
def solve(problem: Problem, x0: PyTree, options: Options, adjoint: Adjoint) -> Solution:
    return run_compiled(_solve, problem, x0, options)


def _solve(problem: Problem, x0: PyTree, options: Options) -> Solution:
    return in_groups(type(problem).solve, problem, x0, options)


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
    moving, held = {i: leaves[i] for i in changes}, jax.lax.stop_gradient(solution)

    def apply(x: PyTree, moving: dict[int, Array]) -> tuple[PyTree, Any]:
        moved = jax.tree.unflatten(
            structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        if moved.limits is None:
            return moved.unclipped(x, held)
        fx, aux = moved.unclipped(moved.limits.held(x, aim), held)
        return moved.limits.clip(fx), aux

    x = solution.value
    aim = None if problem.limits is None else problem.unclipped(x, held)[0]

    def finite_entries(tangent: PyTree) -> PyTree:
        return jax.tree.map(lambda t, leaf: jnp.where(jnp.isinf(leaf), 0, t), tangent, x)

    _, dF = jax.jvp(lambda moving: apply(x, moving)[0], (moving,), (changes,))
    dF = _tied(finite_entries(dF), next(iter(changes.values())))
    _, jacobian = jax.linearize(lambda x: apply(x, moving)[0], x)
    solve_linear = functools.partial(
        linear.solve_linear,
        options=for_derivative(adjoint, options, x),
        adjoint=adjoint,
        wanted=jnp.isfinite(held.residual_norm) if adjoint.truncate else linear.is_solved(held),
        forward=linear.Ending(held.status.code, np.int32(0), held.error_estimate),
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
