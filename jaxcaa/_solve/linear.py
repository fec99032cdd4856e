"""Solve the linear system behind a derivative: `(I - J) u = b`, or its transpose.

It is the fixed-point problem `u = J u + b`, so by default the same loop solves it. See
`singular.py` for how, and `conserved.py` for when the result is the derivative of the limit.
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
from jaxcaa._arrays.sketch import noise_like
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._solve import singular
from jaxcaa._solve.conserved import Trial, Verdict
from jaxcaa._solve.options import Adjoint, Options
from jaxcaa._solve.singular import Ending, Limit
from jaxcaa._solve.sweeps import in_groups
from jaxcaa._stopping.status import Status
from jaxcaa._tracing import staging
from jaxcaa._tracing.compiling import run_compiled

Product = Callable[[PyTree], PyTree]


class LinearSolver(NamedTuple):
    """Each result is NaN on failure, or unless it is `wanted`."""

    options: Options
    adjoint: Adjoint
    wanted: Array
    forward: Ending  # of the solve that is differentiated

    def approximately(self, product: Product, right: PyTree) -> PyTree:
        """By the user's solver, or within the user's budget. Either may be inexact."""
        if self.adjoint.solver is not None:
            return _by_users_solver(self.adjoint.solver, product, right, self.wanted)
        value, ending = self._run(_TRUNCATED, product, right)
        self._report(ending)
        return value

    def tangent(
        self,
        product: Product,
        right: PyTree,
        start: PyTree,
        trial: Trial,
        transposed: Product | None,
    ) -> PyTree:
        """The limit of `dx <- J dx + right` from `start`."""
        is_known: Flag = np.True_
        if transposed is not None:
            # A random cotangent has a part along whatever the map conserves.
            noise = jax.tree.map(lambda a, b: a.astype(b.dtype), noise_like(trial.x, 0), trial.x)
            verdict = self._run(_COTANGENT, transposed, noise, trial)[1]
            # With no linear sum to keep, as for Sinkhorn's potentials, any solution is right for
            # what is the same at all the fixed points.
            is_known = verdict.is_fixed | ~verdict.is_linear
        value, ending = self._run(_TANGENT, product, right, start, is_known)
        self._report(ending)
        return value

    def cotangent(self, transposed: Product, right: PyTree, trial: Trial) -> tuple[PyTree, PyTree]:
        """Those of the start and of the map's result."""
        limit = self._run(_COTANGENT, transposed, right, trial)[0]
        self._report(limit.ending)
        return limit.null_part, limit.value

    def _run(self, solve: Any, product: Product, right: PyTree, *more: Any) -> Any:
        traced = staging.trace(lambda _, u: product(u), (), right)
        return run_compiled(solve, traced, right, self.options, self.wanted, *more)

    def _report(self, ending: Ending) -> None:
        if self.adjoint.report is not None:
            _reporter(self.adjoint.report)(xp.select(self.wanted, ending, self.forward))


def _by_users_solver(solver: Any, product: Any, right: PyTree, wanted: Array) -> PyTree:
    b = packing.unpack(right)

    def on_users_tree(v: PyTree) -> PyTree:
        v = _inputs.conform(v, b, "v in product(v)")
        return packing.unpack(product(packing.pack_like(v, right)))

    u = packing.pack_like(_inputs.conform(solver(on_users_tree, b), b, "solver(product, b)"), right)
    # A failed member of a batch that the loss masks out must not spoil the others' gradient.
    return xp.select(trees.largest(right) == 0, right, trees.nan_unless(wanted, u))


def _tangent(
    product: Any, right: PyTree, options: Options, wanted: Array, start: PyTree, is_known: Array
) -> tuple[PyTree, Ending]:
    scale = _unit(product, (right, start))
    scaled_right, scaled_start = _times((right, start), 1 / scale)
    limit = singular.limit_of(product, scaled_right, scaled_start, options, wanted)
    has_no_limit = trees.largest(limit.null_part) > 0
    status = jnp.where(has_no_limit, Status.DIVERGED.code, limit.ending.status)
    status = jnp.where(is_known, status, Status.NOT_ISOLATED.code)
    is_solved = limit.is_solved & ~has_no_limit | (trees.largest((right, start)) == 0)
    value = trees.nan_unless(is_solved & is_known, _times(limit.value, scale))
    return value, limit.ending._replace(status=status)


def _cotangent(
    product: Any, right: PyTree, options: Options, wanted: Array, trial: Trial
) -> tuple[Limit, Verdict]:
    scale = _unit(product, right)
    zeros = jax.tree.map(jnp.zeros_like, right)
    limit = singular.limit_of(product, _times(right, 1 / scale), zeros, options, wanted)
    if staging.coupled_axes(product):
        # One member cannot try the map by itself.
        verdict = Verdict(*[trees.largest(limit.null_part) == 0] * 2)
    else:
        verdict = trial.verdict(limit.null_part, options.criteria)
    # As above, a right-hand side of zero always has its solution.
    is_solved = limit.is_solved | (trees.largest(right) == 0)
    status = jnp.where(verdict.is_fixed, limit.ending.status, Status.NOT_ISOLATED.code)
    checked = Limit(
        value=trees.nan_unless(is_solved & verdict.is_fixed, _times(limit.value, scale)),
        null_part=trees.nan_unless(is_solved & verdict.is_linear, _times(limit.null_part, scale)),
        is_solved=is_solved,
        ending=limit.ending._replace(status=status),
    )
    return checked, verdict


def _truncated(
    product: Any, right: PyTree, options: Options, wanted: Array
) -> tuple[PyTree, Ending]:
    """The image of the best point has had the benefit of one more product."""
    scale = _unit(product, right)
    zeros = jax.tree.map(jnp.zeros_like, right)
    solution = singular.iterate(product, _times(right, 1 / scale), zeros, options, wanted, True)
    ran = solution.status != Status.INVALID_ARGUMENT
    value = trees.nan_unless(ran | (trees.largest(right) == 0), _times(solution.aux, scale))
    return value, Ending.of(solution)


_TANGENT, _COTANGENT, _TRUNCATED = (
    functools.partial(in_groups, solve) for solve in (_tangent, _cotangent, _truncated)
)


def _unit(product: Any, right: PyTree) -> Array:
    """A GPU keeps denormal numbers, and a right-hand side of those has too few digits to solve."""
    tiny = max(trees.eps_and_tiny(leaf.dtype)[1] for leaf in trees.leaves(right))
    scale = jnp.clip(trees.binary_scale(right), tiny, 1)
    axes = staging.coupled_axes(product)
    # Members of a batch that are solved as one need the same.
    return jax.lax.pmax(scale, axes) if axes else scale


def _times(tree: PyTree, factor: Array) -> PyTree:
    return jax.tree.map(lambda leaf: trees.times(leaf, factor).astype(leaf.dtype), tree)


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
