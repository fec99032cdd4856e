"""Independent formulations in cvxpy, to check the pure-JAX code against. Needs `jaxcaa[reference]`.

These run on the host, one problem at a time. They do not work under `jit` or `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from jaxcaa._checks import missing_extra, require_scalar, require_size
from jaxcaa.bounds._exchange import chebyshev_to_monomials

try:
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer
except ImportError as error:
    raise missing_extra("jaxcaa.reference", "reference") from error

__all__ = ["mixing_layer", "projection_bound", "sos_rate"]


def sos_rate(C: float, rho: float, k: int) -> float:
    """`bounds.exact_rate` by the paper's sum-of-squares programme, solved by Clarabel.

    It is good to about 1e-6 up to `k = 8`.
    """
    return _solve(C, rho, k, towards_chebyshev=False)[0]


def projection_bound(C: float, rho: float, k: int) -> float:
    """The paper's naive bound: `max |q|` on `[0, rho]` for the feasible `q` nearest to `p_*`."""
    nearest = Chebyshev(_solve(C, rho, k, towards_chebyshev=True)[1])
    peaks = np.clip(np.append(nearest.deriv().roots().real, [-1, 1]), -1, 1)
    return float(np.abs(nearest(peaks)).max())


def mixing_layer(n: int, m: int) -> Callable[[jax.Array, Any], jax.Array]:
    """The subproblem as a cvxpylayers layer: `c = layer(R, C)`, for real `(n, m)` and finite `C`.

    It has reverse-mode derivatives, and takes batches on a leading axis.
    """
    R = cp.Parameter((require_size("n", n, 1), require_size("m", m, 1)))
    C = cp.Parameter()
    c = cp.Variable(m)
    problem = cp.Problem(cp.Minimize(cp.norm(R @ c)), [cp.sum(c) == 1, cp.norm1(c) <= C])
    # The default of cvxpylayers 1.3 is faster, but too rough for a reference.
    layer = CvxpyLayer(problem, parameters=[R, C], variables=[c], solver="DIFFCP")
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    options = {"solve_method": "Clarabel", **accuracy}
    return lambda R, C: layer(R, jnp.asarray(C, R.dtype), solver_args=options)[0]


def _solve(C: float, rho: float, k: int, towards_chebyshev: bool) -> tuple[float, np.ndarray]:
    """The optimal value, and the polynomial as a Chebyshev series on `[0, rho]`."""
    require_scalar("C", C, lambda C: (C >= 1) & (C < np.inf), "finite and at least 1")
    require_scalar("rho", rho, lambda rho: (rho > 0) & (rho < 1), "in (0, 1)")
    problem, series = _programme(require_size("k", k, 1))
    at_one = np.polynomial.chebyshev.chebvander(2 / float(rho) - 1, k)[0]
    values = {
        "at_one": at_one,
        "per_C": float(rho) ** -np.arange(k + 1.0) / float(C),
        "centre": np.eye(k + 1)[k] / at_one[k] * towards_chebyshev,
    }
    for name, value in values.items():
        problem.param_dict[name].value = value
    value = problem.solve(solver=cp.CLARABEL)
    if series.value is None:
        raise RuntimeError(f"Clarabel ended as {problem.status} at C = {C}, rho = {rho}, k = {k}.")
    return float(value), series.value


@functools.cache
def _programme(k: int) -> tuple[Any, Any]:
    """Minimise `t` with `|p - centre| <= t` on `[0, rho]`, which is `x = rho y^2 / (1 + y^2)`.

    The unknown is a Chebyshev series: in monomials, an open solver fails once `C` is large.
    """
    at_one, per_C, centre = (cp.Parameter(k + 1, name) for name in ("at_one", "per_C", "centre"))
    series = cp.Variable(k + 1)
    t = cp.Variable()
    in_powers = chebyshev_to_monomials(k)  # of x / rho
    square = Polynomial([0, 0, 1])
    # Column i is (1 + y^2)^k (x / rho)^i, as a polynomial in y.
    lift: Any = np.array([(square**i * (1 + square) ** (k - i)).coef for i in range(k + 1)]).T
    degrees = np.add.outer(np.arange(k + 1), np.arange(k + 1)).ravel()
    collect = (np.arange(2 * k + 1)[:, None] == degrees).astype(float)
    constraints = [at_one @ series == 1, cp.norm1(cp.multiply(per_C, in_powers @ series)) <= 1]
    for sign in (1, -1):
        gram = cp.Variable((k + 1, k + 1), PSD=True)
        slack = t * lift[:, 0] + sign * (lift @ in_powers) @ (series - centre)
        constraints.append(collect @ cp.vec(gram, order="C") == slack)
    return cp.Problem(cp.Minimize(t), constraints), series
