"""The paper's Algorithm 1, as one differentiable function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._methods.restarted import extrapolate_iterates, require_cycle
from jaxcaa._solve import staging
from jaxcaa._trees import PyTree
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
    are the `mixing_weights` of the residuals `x_i - x_{i+1}`. Nothing guards the result. It is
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
    args = staging.require_call("fn", fn, args)
    require_cycle(k, C, solver)
    return _extrapolate(staging.hide_static((fn, args)), _trees.as_inexact(x0, "x0"), k, C, solver)


@functools.partial(jax.jit, static_argnames="k")
def _extrapolate(functions: Any, x0: PyTree, k: int, C: ArrayLike, solver: Solver) -> PyTree:
    fn, args = staging.reveal_static(functions)

    def step(x: PyTree, _: None) -> tuple[PyTree, PyTree]:
        return _trees.conform(fn(x, *args), x, "fn(x)"), x

    last, earlier = jax.lax.scan(step, x0, length=k + 1)
    iterates = jax.tree.map(lambda stack, x: jnp.concatenate([stack, x[None]]), earlier, last)
    return extrapolate_iterates(iterates, C, solver)[0]
