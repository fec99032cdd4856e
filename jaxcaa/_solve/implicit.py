"""Differentiate a solution through `x = F(x)`, not through the steps that found it.

With `J` the Jacobian in `x`, and `dF` the change of the map at fixed `x`, the change of the
solution is the limit of `dx <- J dx + dF` from `dx0`. An isolated one forgets that start.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import Limits
from jaxcaa._solve import singular, sweeps
from jaxcaa._solve.conserved import Trial
from jaxcaa._solve.linear import LinearSolver, Product
from jaxcaa._solve.options import Adjoint, Options, for_derivative
from jaxcaa._solve.solution import Solution
from jaxcaa._solve.unknowns import Unknowns
from jaxcaa._tracing import precision
from jaxcaa._tracing.compiling import run_compiled


class Problem(Protocol):
    """A tuple of functions, and a pytree whose leaves are all that the map depends on."""

    @property
    def limits(self) -> Limits | None: ...

    @property
    def has_carry(self) -> bool: ...

    def __iter__(self) -> Iterator[Any]: ...

    def degree(self, x0: PyTree, options: Options) -> int: ...

    def solve(self, x0: PyTree, options: Options) -> Solution: ...

    def unclipped(self, x: PyTree, solution: Solution) -> tuple[PyTree, Any]:
        """The map as it was at the `solution`, before its result is clipped; and its `aux`."""
        ...


@jax.custom_jvp
def solve(problem: Problem, x0: PyTree, options: Options, adjoint: Adjoint) -> Solution:
    return run_compiled(sweeps.solve, problem, x0, options)


def _derivative_rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    # The custom rules inside the map are only traced now, which may be long after the call.
    with precision.highest_if(primals[2].exact_products):
        return _differentiate(primals, tangents)


def _differentiate(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    problem, x0, options, adjoint = primals
    d_problem, dx0, *_ = tangents
    solution = solve(*primals)
    zeros = zero_from_primal(solution, symbolic_zeros=True)
    is_exact = adjoint.solver is None and not adjoint.truncate
    changes = {i: t for i, t in enumerate(jax.tree.leaves(d_problem)) if _is_change(t)}
    start_changes = list(filter(_is_change, jax.tree.leaves(dx0))) if is_exact else []
    if not changes and not start_changes:
        return solution, zeros
    some_change = [*changes.values(), *start_changes][0]

    near = _NearSolution(problem, solution, changes, options)
    dF = _tied(near.change_of_image(), some_change)
    product = near.linearised()
    solver = _linear_solver(adjoint, for_derivative(adjoint, options, near.z), near.held)
    if is_exact:
        dz0 = _tied(near.change_of_start(x0, dx0), some_change)
        dz = _exact_tangent(solver, product, dF, dz0, near.trial(x0))
    else:
        dz = _linear_solve(product, dF, solver.approximately, solver.approximately)
    d_aux = near.change_of_aux(dz) if jax.tree.leaves(solution.aux) else zeros.aux
    return solution, dataclasses.replace(zeros, value=near.change_of_value(dz), aux=d_aux)


class _NearSolution:
    """The map as a function of its unknowns `z`, and of the problem's leaves that change.

    The unknowns are `x`, and any part of the carry that feeds back. Leaves go by their index.
    """

    def __init__(
        self, problem: Problem, solution: Solution, changes: dict[int, Array], options: Options
    ) -> None:
        leaves = jax.tree.leaves(problem)
        self.changes = changes
        self.moving = {i: leaves[i] for i in changes}
        self.held = jax.lax.stop_gradient(solution)
        self.step = _map_at(problem, self.held)
        self.unknowns = Unknowns.of(self.step, solution, self.moving, problem.has_carry, options)
        self.z = self.unknowns.join(solution.value, solution.aux)

    def linearised(self) -> Product:
        """`I - J`."""
        _, jacobian = jax.linearize(lambda z: self._image(z, self.moving), self.z)

        def product(v: PyTree) -> PyTree:
            moved = self._finite_entries(jacobian(self._finite_entries(v)))
            return jax.tree.map(jnp.subtract, v, moved)

        return product

    def change_of_image(self) -> PyTree:
        """`dF`."""
        _, dF = jax.jvp(functools.partial(self._image, self.z), (self.moving,), (self.changes,))
        return self._finite_entries(dF)

    def change_of_start(self, x0: PyTree, dx0: PyTree) -> PyTree:
        dx0 = jax.tree.map(lambda t, x: t if _is_change(t) else jnp.zeros_like(x), dx0, x0)
        return self._finite_entries(self.unknowns.join_start(dx0, self.held.aux))

    def change_of_value(self, dz: PyTree) -> PyTree:
        return self.unknowns.split(dz, self.held.aux)[0]

    def change_of_aux(self, dz: PyTree) -> Any:
        def aux_at(z: PyTree, moving: dict[int, Array]) -> Any:
            return self._apply(z, moving)[1]

        return jax.jvp(aux_at, (self.z, self.moving), (dz, self.changes))[1]

    def trial(self, x0: PyTree) -> Trial:
        z0 = self.unknowns.join(x0, self.held.aux)
        return Trial.of(self._image, *jax.lax.stop_gradient((self.moving, z0, self.z)))

    def _apply(self, z: PyTree, moving: dict[int, Array]) -> tuple[PyTree, Any]:
        fx, aux = self.step(*self.unknowns.split(z, self.held.aux), moving)
        return self.unknowns.join(fx, aux), aux

    def _image(self, z: PyTree, moving: dict[int, Array]) -> PyTree:
        return self._apply(z, moving)[0]

    def _finite_entries(self, tangent: PyTree) -> PyTree:
        return jax.tree.map(lambda t, leaf: jnp.where(jnp.isinf(leaf), 0, t), tangent, self.z)


def _linear_solver(adjoint: Adjoint, options: Options, forward: Solution) -> LinearSolver:
    wanted = (
        jnp.isfinite(forward.residual_norm) if adjoint.truncate else singular.is_solved(forward)
    )
    ending = singular.Ending.of(forward)._replace(num_evals=np.int32(0))
    return LinearSolver(options=options, adjoint=adjoint, wanted=wanted, forward=ending)


def _map_at(problem: Problem, held: Solution) -> Callable[..., tuple[PyTree, Any]]:
    """The map near its solution, as a function of `x`, the carry and some leaves of `problem`."""
    leaves, structure = jax.tree.flatten(problem)
    aim = None if problem.limits is None else problem.unclipped(held.value, held)[0]

    def step(x: PyTree, carry: Any, moving: dict[int, Array]) -> tuple[PyTree, Any]:
        moved = jax.tree.unflatten(
            structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        at = dataclasses.replace(held, aux=carry)
        if moved.limits is None:
            return moved.unclipped(x, at)
        fx, aux = moved.unclipped(moved.limits.held(x, aim), at)
        return moved.limits.clip(fx), aux

    return step


def _exact_tangent(
    solver: LinearSolver, product: Product, dF: PyTree, dx0: PyTree, trial: Trial
) -> PyTree:
    """The start is an unknown too, with the equation that it equals `dx0`. The transposed solve
    can then give it a cotangent."""

    def on_pair(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return pair[0], product(pair[1])

    def transposed(v: PyTree) -> PyTree:
        return jax.linear_transpose(product, trial.x)(v)[0]

    # Both use `transposed`, and not JAX's own, so that its solve is traced only once.
    def forwards(_: Any, right: Any, transposed: Product | None = transposed) -> Any:
        start, change = right
        return start, solver.tangent(product, change, start, trial, transposed)

    def backwards(_: Any, right: Any) -> Any:
        of_start, of_change = solver.cotangent(transposed, right[1], trial)
        return jax.tree.map(jnp.add, right[0], of_start), of_change

    only_forwards = functools.partial(forwards, transposed=None)
    return _linear_solve(on_pair, (dx0, dF), forwards, backwards, only_forwards)[1]


def _linear_solve(
    product: Any, right: PyTree, forwards: Any, backwards: Any, only_forwards: Any = None
) -> PyTree:
    try:
        return jax.lax.custom_linear_solve(product, right, forwards, backwards)
    except (ValueError, NotImplementedError):
        # A map with a `while_loop` has no transpose, and forward mode needs none.
        return jax.lax.custom_linear_solve(product, right, only_forwards or forwards)


solve.defjvp(_derivative_rule, symbolic_zeros=True)


def _is_change(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _tied(tree: PyTree, tangent: Array) -> PyTree:
    """`tree`, with every leaf depending on `tangent` in form, as transposing the solve requires."""
    link = jnp.sum(tangent).real
    return jax.tree.map(lambda leaf: jnp.where(False, link.astype(leaf.dtype), leaf), tree)
