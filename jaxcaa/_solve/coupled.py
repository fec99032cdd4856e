"""Solve as one problem the members of a `vmap` or `pmap` whose map exchanges values between them.

Left alone, each member would mix with its own weights and stop at its own time, and so change the
others' maps under them. Instead, every member steps all the points, and evaluates its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.limits import Limits
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing.staging import Traced
from jaxcaa._vectors.trees import PyTree


def axes_of(*functions: Any) -> tuple[Any, ...]:
    """The named axes along which some function exchanges what it computes from its arguments."""
    found = (f.program.coupled_axes(f.numbers) for f in functions if isinstance(f, Traced))
    return tuple(sorted(frozenset().union(*found), key=str))


def jointly(iterate: Callable[..., Solution], axes: tuple[Any, ...]) -> Callable[..., Solution]:
    """`iterate(evaluate, x0, options, ...)`, for all members along `axes` together."""
    if not axes:
        return iterate
    axis = axes[0]

    def gathered(tree: PyTree) -> PyTree:
        return jax.lax.all_gather(tree, axis)

    def own(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda stack: stack[jax.lax.axis_index(axis)], tree)

    def iterate_all(evaluate: Any, x0: PyTree, options: Options, aux: Any, valid: Any) -> Solution:
        def evaluate_all(points: PyTree, state: Any) -> Evaluation:
            found = evaluate(own(points), state)
            objective, passed = found.objective, found.passed
            return Evaluation(
                points,
                gathered(found.fx),
                aux=found.aux,
                limits=None if found.limits is None else gathered(_whole(found.limits, found.x)),
                objective=None if objective is None else gathered(objective).sum(),
                passed=None if passed is None else gathered(passed).all(),
            )

        # All must decide alike, so the first member's settings hold.
        options = jax.tree.map(lambda leaf: gathered(jnp.asarray(leaf))[0], options)
        valid = gathered(jnp.asarray(valid)).all()
        solution = jointly(iterate, axes[1:])(evaluate_all, gathered(x0), options, aux, valid)
        return dataclasses.replace(solution, value=own(solution.value))

    return iterate_all


def _whole(limits: Limits, x: PyTree) -> Limits:
    return Limits._make(
        jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), side, x) for side in limits
    )
