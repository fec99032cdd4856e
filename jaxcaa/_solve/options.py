"""The settings of a solve, and of the linear solve behind its derivative."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._checks import require_instance, require_scalar, require_size
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.method import Method
from jaxcaa._settings import keyword, settings, static
from jaxcaa._trees import PyTree

DEFAULT_MAX_EVALS = 10_000
_MOST_EVALS = 2**31 - 1


@settings
class Adjoint:
    """How to solve the linear fixed-point problem that gives a solution's derivative.

    A solve that fails gives a NaN derivative.

    Attributes:
        method: By default `Adaptive(allow_repelling=True)`, with the forward solve's memory and
            damping if that is `Adaptive` too.
        rtol: Relative to the right-hand side. The default follows the dtype.
        max_evals: The most Jacobian products to spend.
    """

    method: Method | None = keyword(default=None)
    rtol: ArrayLike | None = keyword(default=None)
    max_evals: ArrayLike = keyword(default=DEFAULT_MAX_EVALS)

    def __post_init__(self) -> None:
        method = Adaptive() if self.method is None else self.method
        _require_limits(method, self.rtol, None, self.max_evals)


@settings
class Options:
    method: Method
    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: ArrayLike
    adjoint: Adjoint
    trace_length: int = static(default=0)
    progress: bool = static(default=False)

    def in_range(self) -> Array:
        valid = self.method._in_range() & (jnp.asarray(self.max_evals) >= 1)
        for tolerance in (self.rtol, self.atol):
            valid &= True if tolerance is None else jnp.asarray(tolerance) >= 0
        return valid

    def relative_tolerance(self, x: PyTree) -> Array:
        eps = _trees.coarsest_eps(x)
        default = 1e-10 if eps < 1e-10 else 1e-5 if eps < 1e-5 else 1e-3
        return jnp.asarray(default if self.rtol is None else self.rtol, _trees.scalar_dtype(x))

    def for_derivative(self) -> "Options":
        method = self.adjoint.method
        if method is None:
            # A linear map has one fixed point, so there is no wrong one to stay away from.
            forward = self.method if isinstance(self.method, Adaptive) else Adaptive()
            method = dataclasses.replace(forward, max_C=float("inf"), allow_repelling=True)
        return Options(method, self.adjoint.rtol, None, self.adjoint.max_evals, self.adjoint)


def checked_options(
    method: Method,
    rtol: Any,
    atol: Any,
    max_evals: Any,
    adjoint: Adjoint,
    trace: bool,
    progress: bool,
) -> Options:
    _require_limits(method, rtol, atol, max_evals)
    require_instance("adjoint", adjoint, Adjoint, "jaxcaa.Adjoint()")
    length = require_size("max_evals, with trace=True,", max_evals, 1) if trace else 0
    return Options(method, rtol, atol, max_evals, adjoint, length, bool(progress))


def _require_limits(method: Method, rtol: Any, atol: Any, max_evals: Any) -> None:
    require_instance("method", method, Method, "jaxcaa.Adaptive()")
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        if tolerance is not None:
            require_scalar(name, tolerance, lambda value: value >= 0, "at least 0")
    require_scalar(
        "max_evals", max_evals, lambda n: (n >= 1) & (n <= _MOST_EVALS), f"from 1 to {_MOST_EVALS}"
    )
