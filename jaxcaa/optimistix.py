"""jaxcaa's methods as a solver for `optimistix.fixed_point`. Needs `jaxcaa[optimistix]`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._checks import missing_extra, require_instance, require_scalar
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.method import Method
from jaxcaa._trees import PyTree

try:
    import optimistix as optx
except ImportError as error:
    raise missing_extra("jaxcaa.optimistix", "optimistix") from error

__all__ = ["Anderson"]


class _State(NamedTuple):
    method: Any
    y_next: PyTree
    error: Array  # of the best point, in units of the tolerance
    aux: Any
    failed: Array


class Anderson(optx.AbstractFixedPointSolver):
    """Constrained Anderson acceleration, with optimistix's stopping rule and derivatives.

    It stops when `norm((f(y) - y) / (atol + rtol * |f(y)|)) <= 1`, and returns that very `y`; a
    failed solve returns the best. Each step is one evaluation. Differentiate it with optimistix's
    default, `ImplicitAdjoint`.

    Attributes:
        rtol: The relative tolerance, entry by entry.
        atol: The absolute tolerance, entry by entry.
        norm: A function from a pytree to a scalar.
        method: `Adaptive`, `Restarted` or `Plain`.

    Examples:
        >>> import jax.numpy as jnp, optimistix as optx
        >>> from jaxcaa.optimistix import Anderson
        >>> sol = optx.fixed_point(lambda y, args: jnp.cos(y), Anderson(1e-6, 1e-6), jnp.array(1.0))
        >>> print(f"{sol.value:.4f}")
        0.7391
    """

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array] = optx.max_norm
    method: Method = Adaptive()

    def __check_init__(self) -> None:
        for name in ("rtol", "atol"):
            require_scalar(name, getattr(self, name), lambda value: value >= 0, "at least 0")
        require_instance("method", self.method, Method, "jaxcaa.Adaptive()")

    def init(
        self, fn: Any, y: PyTree, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        error = jnp.full((), jnp.nan, _trees.scalar_dtype(y))
        aux = jax.tree.map(jnp.zeros_like, aux_struct)
        return _State(self.method.init(y), y, error, aux, ~self.method._in_range())

    def step(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[PyTree, _State, Any]:
        # Optimistix's `y` is the best point so far: it would stop at a trial that is not finite.
        x = state.y_next
        fx, aux = fn(x, args)
        fx = _trees.conform(fx, x, "fn(y)")
        y_next, method_state, report = self.method._advance(state.method, x, fx, None)

        def in_tolerances(change: Array, value: Array) -> Array:
            size = jnp.abs(change)
            return jnp.where(
                size == 0, 0, size / (self.atol + self.rtol * jnp.abs(_trees.widen(value)))
            )

        error = self.norm(jax.tree.map(in_tolerances, _trees.subtract(fx, x), fx))
        error = error.astype(state.error.dtype)
        better = jnp.isnan(state.error) | (report.kept & (error < state.error))
        y, error, aux = _trees.select(better, (x, error, aux), (y, state.error, state.aux))
        return y, _State(method_state, y_next, error, aux, report.failed), aux

    def terminate(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, optx.RESULTS]:
        result = optx.RESULTS.where(state.failed, optx.RESULTS.nonfinite, optx.RESULTS.successful)
        return (state.error <= 1) | state.failed, result

    def postprocess(
        self,
        fn: Any,
        y: PyTree,
        aux: Any,
        args: Any,
        options: Any,
        state: Any,
        tags: Any,
        result: Any,
    ) -> tuple[PyTree, Any, dict[str, Any]]:
        return y, aux, {}
