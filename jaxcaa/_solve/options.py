"""The settings of a solve, and of the linear solve behind its derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcaa import _trees
from jaxcaa._checks import require_instance, require_scalar, require_size
from jaxcaa._methods.adaptive import Adaptive, default_memory
from jaxcaa._methods.method import Method
from jaxcaa._methods.reading import per_leaf
from jaxcaa._settings import keyword, settings, static
from jaxcaa._trees import PyTree

DEFAULT_MAX_EVALS = 10_000
_MOST_EVALS = 2**31 - 1


@settings
class Adjoint:
    """How to solve the linear fixed-point problem that gives a solution's derivative.

    A solve that fails gives a NaN derivative, unless `truncate` is set.

    Attributes:
        method: By default `Adaptive(allow_repelling=True)`, with the forward solve's memory and
            damping if that is `Adaptive` too.
        rtol: The residual, relative to the right-hand side. By default the solve stops as
            `fixed_point` does, on an estimate of each leaf's error.
        max_evals: The most Jacobian products to spend.
        truncate: For training at a fixed budget. Differentiate at the point that the forward solve
            reached, converged or not, and return the best that `max_evals` products give.
    """

    method: Method | None = keyword(default=None)
    rtol: ArrayLike | None = keyword(default=None)
    max_evals: ArrayLike = keyword(default=DEFAULT_MAX_EVALS)
    truncate: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        _require_limits(self.method, self.rtol, None, self.max_evals)


@settings
class Options:
    """What the loop needs to know, of the user's wishes and of `x`."""

    method: Method
    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: ArrayLike
    size: ArrayLike  # of x
    eps: float = static()  # of the coarsest leaf
    spacings: tuple[float, ...] = static()  # each leaf's own eps
    trace_length: int = static(default=0)
    progress: bool = static(default=False)

    @classmethod
    def of(
        cls,
        x: PyTree,
        method: Method | None,
        rtol: Any,
        atol: Any,
        max_evals: Any,
        trace: bool = False,
        progress: bool = False,
    ) -> "Options":
        _require_limits(method, rtol, atol, max_evals)
        length = require_size("max_evals, with trace=True,", max_evals, 1) if trace else 0
        method = Adaptive(default_memory(x)) if method is None else method
        leaves = jax.tree.leaves(x)
        size = sum(leaf.size for leaf in leaves)
        size = _MOST_EVALS if jax.export.is_symbolic_dim(size) else min(size, _MOST_EVALS)
        spacings = tuple(_trees.limits(leaf.dtype)[0] for leaf in leaves) or (0.0,)
        eps, method = _trees.coarsest_eps(x), method._simplified()
        return cls(method, rtol, atol, max_evals, size, eps, spacings, length, bool(progress))

    def in_range(self) -> Array:
        valid = self.method._in_range() & (jnp.asarray(self.max_evals) >= 1)
        for tolerance in (self.rtol, self.atol):
            valid &= True if tolerance is None else jnp.asarray(tolerance) >= 0
        return valid

    @property
    def estimates_error(self) -> bool:
        return self.rtol is None and self.atol is None

    @property
    def goal(self) -> float:
        """The relative error at which the default test stops."""
        return self._by_precision(1e-8, 1e-4, 1e-2)

    @property
    def floor(self) -> float:
        """A relative residual that is all rounding error."""
        return self._by_precision(4, 4, 1) * self.eps

    def relative_tolerance(self, dtype: DTypeLike) -> Array:
        default = self._by_precision(1e-10, 1e-5, 1e-3)
        return jnp.asarray(default if self.rtol is None else self.rtol, dtype)

    def rounding(self, dtype: DTypeLike) -> Array:
        """Each leaf's rounding level over its norm: `2 eps`, but half that in 16 bits."""
        return per_leaf([eps if eps > 1e-5 else 2 * eps for eps in self.spacings], dtype)

    def _by_precision(self, double: float, single: float, half: float) -> float:
        return double if self.eps < 1e-10 else single if self.eps < 1e-5 else half


def for_derivative(adjoint: Adjoint, forward: Method, x: PyTree) -> Options:
    method = adjoint.method
    if method is None:
        # A linear map has one fixed point, so there is no wrong one to stay away from.
        forward = getattr(forward, "inner", forward)
        forward = forward if isinstance(forward, Adaptive) else Adaptive(default_memory(x))
        method = dataclasses.replace(forward, max_C=float("inf"), allow_repelling=True)
    return Options.of(x, method, adjoint.rtol, None, adjoint.max_evals)


def _require_limits(method: Method | None, rtol: Any, atol: Any, max_evals: Any) -> None:
    if method is not None:
        require_instance("method", method, Method, "jaxcaa.Adaptive()")
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        if tolerance is not None:
            require_scalar(name, tolerance, lambda value: value >= 0, "at least 0")
    require_scalar(
        "max_evals", max_evals, lambda n: (n >= 1) & (n <= _MOST_EVALS), f"from 1 to {_MOST_EVALS}"
    )
