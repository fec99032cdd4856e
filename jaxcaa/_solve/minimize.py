"""`fixed_point` on a gradient step or a proximal gradient step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._checks import require_scalar
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.method import Method
from jaxcaa._solve import implicit, staging
from jaxcaa._solve.gradient_step import GradientStep
from jaxcaa._solve.loop import trace_objective
from jaxcaa._solve.options import DEFAULT_MAX_EVALS, Adjoint, Options, checked_options
from jaxcaa._solve.solution import Solution
from jaxcaa._trees import PyTree


def minimize(
    f: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    step_size: ArrayLike | None = None,
    prox: Callable[..., PyTree] | None = None,
    method: Method = Adaptive(),
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: ArrayLike = DEFAULT_MAX_EVALS,
    has_aux: bool = False,
    objective: Callable[..., ArrayLike] | None = None,
    trace: bool = False,
    progress: bool = False,
    adjoint: Adjoint = Adjoint(),
) -> Solution:
    """Minimise `f(x, *args)`, plus a penalty or constraint given by its proximal map.

    This is `fixed_point` on `F(x) = prox(x - step_size * grad f(x), step_size, *args)`, and the
    other keywords mean the same. An evaluation is one value and gradient of `f`.

    Args:
        f: A smooth function with a real scalar value, or `(value, aux)` with `has_aux=True`.
        x0: The start, a pytree of real or complex arrays.
        args: Further arguments of `f`, `prox` and `objective`.
        step_size: `1 / L` for an `L`-Lipschitz gradient. None finds one and shortens it where
            needed; `Solution.step_size` is the last, to which the tolerance refers.
        prox: `prox(x, step_size, *args)`. The result is an output of it, so constraints and
            zeros hold exactly (without damping, and unless no point improved on `x0`).
        objective: What guards extrapolations. Without `prox` it defaults to `f`; with `prox`,
            you may pass `f` plus the penalty.

    Examples:
        >>> import jax.numpy as jnp, jaxcaa
        >>> def f(x):
        ...     return jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
        >>> sol = jaxcaa.minimize(f, jnp.ones(2), prox=lambda x, step: jnp.maximum(x, 0))
        >>> print(sol.value.round(3))
        [2. 0.]
    """
    args = staging.require_call("f", f, args)
    for name, function in (("prox", prox), ("objective", objective)):
        if function is not None:
            staging.require_call(name, function, args)
    if step_size is not None:
        require_scalar("step_size", step_size, lambda s: (s > 0) & (s < jnp.inf), "positive")
    options = checked_options(method, rtol, atol, max_evals, adjoint, trace, progress)
    functions = staging.hide_static((f, prox, objective, args))
    return _minimize(functions, _trees.as_inexact(x0, "x0"), step_size, options, bool(has_aux))


@functools.partial(jax.jit, static_argnames="has_aux")
def _minimize(
    functions: Any, x0: PyTree, step_size: ArrayLike | None, options: Options, has_aux: bool
) -> Solution:
    f, prox, objective, args = staging.reveal_static(functions)
    dtype = _trees.scalar_dtype(x0)

    def value_and_aux(x: PyTree) -> tuple[Array, Any]:
        value, aux = staging.split_aux(f(x, *args), has_aux, "f")
        return _trees.as_real_scalar(value, dtype, "f(x, *args)"), aux

    def first_order(x: PyTree) -> tuple[Array, PyTree, Any]:
        (value, aux), gradient = jax.value_and_grad(value_and_aux, has_aux=True)(x)
        # For complex x, JAX's gradient is the conjugate of the direction of ascent.
        return value, jax.tree.map(jnp.conj, gradient), aux

    def proximal(x: PyTree, step: Array) -> PyTree:
        return _trees.conform(prox(x, step, *args), x, "prox(x)")

    problem = GradientStep(
        staging.trace_once(first_order, x0),
        None if prox is None else staging.trace_once(proximal, x0, jnp.ones((), dtype)),
        trace_objective(objective, x0, args),
        None if step_size is None else jnp.asarray(step_size, dtype),
    )
    return implicit.solve(problem, x0, options)
