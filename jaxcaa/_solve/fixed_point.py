"""The main job: solve `x = fn(x, *args)`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.method import Method
from jaxcaa._solve import implicit, monitor, staging
from jaxcaa._solve.loop import Evaluation, iterate, trace_objective
from jaxcaa._solve.options import DEFAULT_MAX_EVALS, Adjoint, Options, checked_options
from jaxcaa._solve.solution import Solution
from jaxcaa._trees import PyTree


def fixed_point(
    fn: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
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
    """Solve `x = fn(x, *args)`.

    Converged means `|F(x) - x| <= atol + rtol * |F(x0) - x0|`, in the 2-norm over all leaves, at
    the very `x` returned. A failed solve does not raise: check `converged`.

    `value` and `aux` are differentiable, to any order, in `args` and in what `fn` closes over.
    The derivative of a failed solve is NaN.

    Args:
        fn: The map. It must be pure, as for `jax.jit`, and keep the structure and shapes of `x`.
        x0: The start: a pytree of real or complex arrays. Floating dtypes are kept, and integers
            become floats.
        args: Further arguments of `fn`. Arrays and floats are traced; the rest is static.
        method: `Adaptive`, `Restarted` or `Plain`.
        rtol: By default 1e-10 in float64, 1e-5 in float32 and 1e-3 in 16 bits.
        atol: By default, what lifts the tolerance to the rounding level of `x`, `2 eps |x|`.
        max_evals: The most calls of `fn`.
        has_aux: Whether `fn` returns `(F(x), aux)`.
        objective: `objective(x, *args)`, a scalar that the map lowers. Extrapolations that raise
            it are rejected, and a non-finite value marks a point as outside the domain.
        trace: Record every evaluation in `Solution.trace`.
        progress: Print a line a second, through a host callback at every evaluation.
        adjoint: The settings of the linear solve behind derivatives.

    Examples:
        >>> import jax.numpy as jnp, jaxcaa
        >>> sol = jaxcaa.fixed_point(jnp.cos, 1.0)
        >>> print(sol.converged, f"{sol.value:.4f}")
        True 0.7391
    """
    args = staging.require_call("fn", fn, args)
    if objective is not None:
        staging.require_call("objective", objective, args)
    options = checked_options(method, rtol, atol, max_evals, adjoint, trace, progress)
    functions = staging.hide_static((fn, objective, args))
    return _fixed_point(functions, _trees.as_inexact(x0, "x0"), options, bool(has_aux))


@functools.partial(jax.jit, static_argnames="has_aux")
def _fixed_point(functions: Any, x0: PyTree, options: Options, has_aux: bool) -> Solution:
    fn, objective, args = staging.reveal_static(functions)

    def apply(x: PyTree) -> tuple[PyTree, Any]:
        fx, aux = staging.split_aux(fn(x, *args), has_aux, "fn")
        return _trees.conform(fx, x, "fn(x)"), aux

    problem = _Map(staging.trace_once(apply, x0), trace_objective(objective, x0, args))
    return implicit.solve(problem, x0, options)


class _Map(NamedTuple):
    fn: Callable[[PyTree], tuple[PyTree, Any]]
    objective: Callable[[PyTree], jax.Array] | None

    def apply(self, x: PyTree, step_size: Any) -> tuple[PyTree, Any]:
        return self.fn(x)

    def solve(self, x0: PyTree, options: Options) -> Solution:
        def evaluate(x: PyTree) -> Evaluation:
            return Evaluation(*self.fn(x), None if self.objective is None else self.objective(x))

        seen = monitor.start(x0, jax.eval_shape(self.fn, x0)[1], options)
        return iterate(evaluate, x0, seen, options)[0].solution()
