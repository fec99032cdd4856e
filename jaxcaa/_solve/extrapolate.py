"""The paper's Algorithm 1, as one differentiable function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcaa import _inputs
from jaxcaa._arrays import control
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_arguments, require_callables
from jaxcaa._methods.restarted import Restarted, extrapolate_iterates
from jaxcaa._tracing import staging
from jaxcaa._tracing.compiling import run_compiled
from jaxcaa._weights.solvers import ActiveSet, Solver


def extrapolate(
    fn: Callable[..., PyTree],
    x0: PyTree,
    k: int,
    C: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver = ActiveSet(),
) -> PyTree:
    """Algorithm 1 of Barré, Taylor and d'Aspremont: `k + 1` evaluations and one extrapolation.

    With `x_{i+1} = fn(x_i, *args)`, returns `x_e = sum_i c_i x_i` over `i = 0 ... k`, where `c`
    are the `mixing_weights` of the residuals `x_i - x_{i+1}`. The result has no safeguard. It is
    differentiable in `x0`, `C`, `args` and what `fn` closes over.

    Args:
        fn: The map.
        x0: The start, a pytree.
        k: From 1 to 63; static.
        C: The bound on `|c|_1`: at least 1, and possibly `inf`. A traced `C < 1` gives NaN.
        args: Further arguments of `fn`.
        solver: For the subproblem.

    Examples:
        >>> import jaxcaa
        >>> print(jaxcaa.extrapolate(lambda x: x / 2 + 1, 0.0, k=1, C=10.0))
        2.0
    """
    args = require_arguments(args)
    require_callables(fn=fn)
    x0 = _inputs.as_inexact(x0, "x0")
    step = staging.trace(
        lambda given, x: _inputs.conform(given[0](x, *given[1]), x, "fn(x)"), (fn, args), x0
    )
    arguments = step, x0, Restarted(k, C, solver=solver)
    # Derivatives pass through the steps, and need the custom rules that compiled code drops.
    return (
        _one_cycle(*arguments)
        if control.has_tracers(arguments)
        else run_compiled(_one_cycle, *arguments)
    )


def _one_cycle(step: Callable[[PyTree], PyTree], x0: PyTree, cycle: Restarted) -> PyTree:
    last, earlier = jax.lax.scan(lambda x, _: (step(x), x), x0, length=cycle.k + 1)
    return _extrapolate(earlier, last, cycle)


@jax.jit
def _extrapolate(earlier: PyTree, last: PyTree, cycle: Restarted) -> PyTree:
    iterates = jax.tree.map(lambda stack, x: jnp.concatenate([stack, x[None]]), earlier, last)
    return extrapolate_iterates(iterates, cycle.C, cycle.solver)[0]
