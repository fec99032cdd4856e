"""jaxcaa's methods as solvers for optimistix. Needs `jaxcaa[optimistix]`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import missing_extra, require_instance, require_scalar
from jaxcaa._methods import custom
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.method import Method
from jaxcaa._methods.stepper import is_kept

try:
    import optimistix as optx
except ImportError as error:
    raise missing_extra("jaxcaa.optimistix", "optimistix") from error

__all__ = ["Anderson", "AndersonRoot"]


class _State(NamedTuple):
    method: Any
    y_next: PyTree
    error: Array  # of the best point, in units of the tolerance
    aux: Any
    begun: Array
    failed: Array


def _advance(method: Any, state: Any, found: Evaluation) -> tuple[PyTree, Any, Any, Array]:
    """The next point and state, whether this point was kept, and whether the method has failed."""
    if custom.is_custom(method):
        y_next, state = method.update(state, found.x, found.fx)
        return y_next, state, True, trees.has_nan(y_next)
    y_next, state, report = method._simplified()._advance(state, found)
    return y_next, state, is_kept(report.outcome), report.failed


class _Stepping:
    """What the two solvers share. They differ in what `fn` returns."""

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array]
    method: Any

    def _evaluation(self, x: PyTree, output: PyTree) -> Evaluation:
        raise NotImplementedError

    def _check(self) -> None:
        for name in ("rtol", "atol"):
            require_scalar(name, getattr(self, name), lambda value: value >= 0, "at least 0")
        require_instance("method", self.method, Method, "jaxcaa.Adaptive()")

    def init(
        self, fn: Any, y: PyTree, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        error, no = jnp.full((), jnp.inf, trees.scalar_dtype(y)), jnp.asarray(False)
        aux = jax.tree.map(jnp.zeros_like, aux_struct)
        failed = no if custom.is_custom(self.method) else ~self.method._in_range()
        return _State(self.method.init(y), y, error, aux, no, failed)

    def step(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[PyTree, _State, Any]:
        # Optimistix's `y` is the best point so far: it would stop at a trial that is not finite.
        x = state.y_next
        output, aux = fn(x, args)
        found = self._evaluation(x, _inputs.conform(output, x, "fn(y)"))
        y_next, method_state, kept, failed = _advance(self.method, state.method, found)

        def in_tolerances(change: Array, value: Array) -> Array:
            tolerance = self.atol + self.rtol * jnp.abs(trees.widen(value))
            return jnp.abs(change) / jnp.where(change == 0, 1, tolerance)

        error = self.norm(jax.tree.map(in_tolerances, found.residual, found.fx))
        error = error.astype(state.error.dtype)
        better = ~state.begun | (kept & (error < state.error))
        y, error, aux = xp.select(better, (x, error, aux), (y, state.error, state.aux))
        return y, _State(method_state, y_next, error, aux, jnp.asarray(True), failed), aux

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


class Anderson(_Stepping, optx.AbstractFixedPointSolver):
    """Constrained Anderson acceleration for `optimistix.fixed_point`.

    It stops when `norm((f(y) - y) / (atol + rtol * |f(y)|)) <= 1`, and returns that `y`. A failed
    solve returns its best point. Each step is one evaluation. Differentiate it with optimistix's
    default, `ImplicitAdjoint`. For `optimistix.root_find`, use `AndersonRoot`: optimistix does not
    tell a solver which problem it has, so this one would find a fixed point and not a root.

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
        self._check()

    def _evaluation(self, x: PyTree, output: PyTree) -> Evaluation:
        return Evaluation(x, output)


class AndersonRoot(_Stepping, optx.AbstractRootFinder):
    """Constrained Anderson acceleration for `optimistix.root_find` and diffrax's implicit solvers.

    It accelerates `y <- y - f(y)`, and stops when `norm(f(y) / (atol + rtol * |y - f(y)|)) <= 1`.
    So `f(y)` must have the structure and the units of `y`, as an implicit step's residual has. It
    forms no Jacobian, and does best where that of `f` is not far from the identity.

    Attributes:
        rtol: The relative tolerance, entry by entry.
        atol: The absolute tolerance, entry by entry.
        norm: A function from a pytree to a scalar.
        method: By default one that accepts any root, whatever the sign of `f`.

    Examples:
        >>> import jax.numpy as jnp, optimistix as optx
        >>> from jaxcaa.optimistix import AndersonRoot
        >>> sol = optx.root_find(lambda y, _: y / 2 - 1, AndersonRoot(1e-6, 1e-6), jnp.array(0.0))
        >>> print(f"{sol.value:.4f}")
        2.0000
    """

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array] = optx.max_norm
    method: Method = Adaptive(allow_repelling=True)

    def __check_init__(self) -> None:
        self._check()

    def _evaluation(self, x: PyTree, output: PyTree) -> Evaluation:
        # Taken from `fx - x`, the residual would be lost where it is below the rounding of x.
        residual = trees.scale(output, -1.0)
        return Evaluation(x, trees.add(x, residual), exact_residual=residual)
