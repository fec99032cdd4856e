"""The user's limits on a solve, and the accuracy that the dtypes of `x` allow."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._settings import settings, static

MOST_EVALS = 2**31 - 1


class Promise(NamedTuple):
    """If the norm of `(I - J)^-1` is at most `gain`, a converged solve has at most this `error`."""

    gain: float
    error: float

    @classmethod
    def of(cls, eps: float) -> "Promise":
        return cls(
            gain=_by_precision(eps, double=1e6, single=1e4, half=10),
            error=_by_precision(eps, double=1e-6, single=1e-2, half=_roughest_error(eps)),
        )


@settings
class Criteria:
    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_evals: Any
    size: int = static()  # of x
    eps: float = static()  # of the leaf that sets the tolerances
    spacings: tuple[float, ...] = static()  # each leaf's own eps
    # Whether the residual is rounded to the ulps of x, as `F(x) - x` is. A gradient is not.
    rounded: bool = static(default=True)

    @classmethod
    def of(cls, x: PyTree, rtol: Any, atol: Any, max_evals: Any) -> "Criteria":
        spacings = tuple(trees.eps_and_tiny(leaf.dtype)[0] for leaf in jax.tree.leaves(x)) or (0.0,)
        size = int(min(trees.size(x), MOST_EVALS))
        return cls(rtol, atol, max_evals, size, trees.coarsest_eps(x), spacings)

    def for_each_dtype(self) -> "Criteria":
        """The default test then holds each leaf to what its own dtype allows. See `allowances`."""
        if not self.estimates_error:
            return self
        return dataclasses.replace(self, eps=min(self.eps, *self.spacings) or self.eps)

    @functools.cached_property
    def coarsest(self) -> "Criteria":
        """For noise, which spreads from a coarse leaf to all others."""
        return dataclasses.replace(self, eps=max(self.eps, *self.spacings))

    @functools.cached_property
    def allowances(self) -> Any:
        """For each leaf, how many times the `safe_residual` it may keep."""
        own = [_safe_residual(max(eps, self.eps)) for eps in self.spacings]
        return np.squeeze(own)[()] / self.safe_residual

    def in_range(self) -> Array:
        valid = jnp.asarray(self.max_evals) >= 1
        for tolerance in (self.rtol, self.atol):
            valid &= True if tolerance is None else jnp.asarray(tolerance) >= 0
        return valid

    @functools.cached_property
    def estimates_error(self) -> bool:
        return self.rtol is None and self.atol is None

    @functools.cached_property
    def goal(self) -> float:
        """The relative error at which the default test stops."""
        return goal_for(self.eps)

    @functools.cached_property
    def error_limit(self) -> float:
        """The error that counts as converged where rounding allows no better."""
        return _roughest_error(self.eps)

    @functools.cached_property
    def floor(self) -> float:
        """A relative residual that is all rounding error."""
        return _floor(self.eps)

    @functools.cached_property
    def promise(self) -> Promise:
        return Promise.of(self.eps)

    @functools.cached_property
    def safe_residual(self) -> float:
        """A relative residual that keeps the promise, however slow a mode hides in it."""
        return _safe_residual(self.eps)

    def is_spent(self, num_evals: Count) -> Flag:
        return num_evals >= xp.like(num_evals, self.max_evals)

    def relative_tolerance(self, like: Array) -> Array:
        default = _by_precision(self.eps, 1e-10, 1e-5, 1e-3)
        return xp.like(like, default if self.rtol is None else self.rtol)

    def tolerance(self, first_norm: Array, rounding_level: Array) -> Array:
        """On the residual's norm. `first_norm` is inf until one is finite."""
        first_norm = xp.where(first_norm == np.inf, 0.0, first_norm)
        relative = self.relative_tolerance(first_norm) * first_norm
        if self.atol is None:
            return xp.maximum(relative, rounding_level)
        return relative + xp.like(relative, self.atol)

    def rounding_level(self, norms: Array) -> Array:
        """From each leaf's norm: `2 eps` of it, but half that in 16 bits."""
        return leafwise.joint_norm(xp.like(norms, self._rounding_shares) * norms)

    @functools.cached_property
    def _rounding_shares(self) -> Any:
        return np.squeeze([eps if eps > 1e-5 else 2 * eps for eps in self.spacings])[()]


def goal_for(eps: float) -> float:
    return _by_precision(eps, 1e-8, 1e-4, 1e-2)


def _roughest_error(eps: float) -> float:
    # In 16 bits, the spacing of the numbers is itself near 1%.
    return max(0.01, 8 * eps)


def _floor(eps: float) -> float:
    return _by_precision(eps, 4, 4, 1) * eps


def _safe_residual(eps: float) -> float:
    promise = Promise.of(eps)
    return max(promise.error / promise.gain - _floor(eps), _floor(eps))


def _by_precision(eps: float, double: float, single: float, half: float) -> float:
    return double if eps < 1e-10 else single if eps < 1e-5 else half
