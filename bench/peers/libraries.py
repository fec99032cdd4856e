"""The other Anderson codes, behind the stopping rule of `calls.py`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bench.peers.calls import MAX_EVALS, RTOL, Result

with warnings.catch_warnings(action="ignore"):
    import jaxopt

# The best of the grid in convergence.py, which says so if that changes.
JAXOPT_BEST = {"history_size": 10, "ridge": 1e-20, "mixing_frequency": 2}


def run_jaxopt(
    fn: Callable[..., jax.Array],
    x0: jax.Array,
    *args: Any,
    rtol: float = RTOL,
    max_evals: int = MAX_EVALS,
    **settings: Any,
) -> Result:
    """The evaluation that turns `rtol` into jaxopt's absolute tolerance is not counted."""
    tol = rtol * jnp.linalg.norm(fn(x0, *args) - x0)
    value, state = jaxopt.AndersonAcceleration(fn, maxiter=max_evals, tol=tol, **settings).run(
        x0, *args
    )
    return Result(value, state.iter_num, state.error <= tol)


def scipy_anderson(fn: Any, x: np.ndarray, **settings: Any) -> None:
    scipy.optimize.anderson(
        lambda x: fn(x) - x, x, M=10, alpha=1, f_tol=0, maxiter=MAX_EVALS, **settings
    )


def scs_anderson(fn: Any, x: np.ndarray, **settings: Any) -> None:
    import aa  # the demo uses this module without it

    accelerator = aa.AndersonAccelerator(len(x), 10, **settings)
    previous, x = x, fn(x)
    while np.isfinite(x).all():
        accelerator.apply(x, previous)
        previous, x = x, fn(x)
        accelerator.safeguard(x, previous)
