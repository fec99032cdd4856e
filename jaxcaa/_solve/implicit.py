"""Differentiate a solution through `x = F(x)`, not through the steps that found it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcaa import _trees
from jaxcaa._solve import monitor
from jaxcaa._solve.loop import Evaluation, iterate
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._solve.status import Status
from jaxcaa._trees import PyTree


class Problem(Protocol):
    """A pytree whose leaves are all that the map depends on."""

    def solve(self, x0: PyTree, options: Options) -> Solution: ...

    def apply(self, x: PyTree, step_size: Any) -> tuple[PyTree, Any]:
        """The map and its auxiliary output."""
        ...


@jax.custom_jvp
def solve(problem: Problem, x0: PyTree, options: Options) -> Solution:
    return problem.solve(x0, options)


def _differentiate(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """`dx = J dx + dF`, where `J` is the Jacobian in `x` and `dF` the change at fixed `x`."""
    problem, _, options = primals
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
        return moved.apply(x, solution.step_size)

    x = solution.value
    _, dF = jax.jvp(lambda moving: apply(x, moving)[0], (moving,), (changes,))
    dF = _tied(dF, next(iter(changes.values())))
    _, jacobian = jax.linearize(lambda x: apply(x, moving)[0], x)
    solve_linear = functools.partial(
        _solve_linear, options=options.for_derivative(), at_solution=_is_solved(solution.status)
    )
    dx = jax.lax.custom_linear_solve(
        lambda v: jax.tree.map(jnp.subtract, v, jacobian(v)), dF, solve_linear, solve_linear
    )
    daux = zeros.aux
    if jax.tree.leaves(solution.aux):
        _, daux = jax.jvp(lambda *inputs: apply(*inputs)[1], (x, moving), (dx, changes))
    return solution, dataclasses.replace(zeros, value=dx, aux=daux)


solve.defjvp(_differentiate, symbolic_zeros=True)


def _is_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _tied(tree: PyTree, tangent: Array) -> PyTree:
    """`tree`, with every leaf depending on `tangent` in form, as transposing the solve requires."""
    link = jnp.sum(tangent).real
    return jax.tree.map(lambda leaf: jnp.where(False, link.astype(leaf.dtype), leaf), tree)


def _is_solved(status: Status) -> Array:
    """A stalled solve is as accurate as the dtype allows."""
    return (status == Status.CONVERGED) | (status == Status.STALLED)


def _solve_linear(
    product: Callable[[PyTree], PyTree], right: PyTree, options: Options, at_solution: Array
) -> PyTree:
    """Solve `product(u) = right`, where `product` is `I - J` or its transpose; NaN on failure."""

    def evaluate(u: PyTree) -> Evaluation:
        return Evaluation(_trees.add(u, _trees.subtract(right, product(u))))

    zero = jax.tree.map(jnp.zeros_like, right)
    seen, _ = iterate(evaluate, zero, monitor.start(zero, None, options, at_solution), options)
    # Where I - J is singular, u can grow until even a large residual is at its rounding level.
    size = _trees.norm(right)
    enough = jnp.maximum(options.relative_tolerance(zero), _trees.coarsest_eps(zero) ** 0.2)
    solved = _is_solved(Status(seen.status)) & (seen.best_norm <= enough * size)
    # A failed member of a batch that the loss masks out must not spoil the others' gradient.
    otherwise = jnp.where(size == 0, 0, jnp.nan)
    return jax.tree.map(lambda u: jnp.where(solved, u, otherwise.astype(u.dtype)), seen.best)
