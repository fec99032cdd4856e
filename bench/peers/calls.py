"""What every solver in a comparison is given, and what it returns.

All stop on one rule: `|F(x) - x| <= rtol * |F(x0) - x0|`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jaxcaa

RTOL, MAX_EVALS = 1e-8, 5000


class Result(NamedTuple):
    value: Any
    num_evals: Any
    converged: Any


def run_jaxcaa(
    fn: Callable[..., jax.Array],
    x0: jax.Array,
    *args: Any,
    rtol: float = RTOL,
    degree: int | None = None,
) -> Result:
    method = jaxcaa.Adaptive(degree=degree)
    sol = jaxcaa.fixed_point(fn, x0, args, method=method, rtol=rtol, max_evals=MAX_EVALS)
    return Result(sol.value, sol.num_evals, sol.converged)
