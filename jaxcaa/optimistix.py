"""jaxcaa's methods as solvers for optimistix. Needs `jaxcaa[optimistix]`."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import missing_extra, require_instance, require_scalar
from jaxcaa._limits.limits import Limits
from jaxcaa._methods import custom
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.evaluation import RawEvaluation
from jaxcaa._methods.method import Method
from jaxcaa._methods.stepper import is_kept

try:
    import optimistix as optx
except ImportError as error:
    raise missing_extra("jaxcaa.optimistix", "optimistix") from error

__all__ = ["Anderson", "AndersonRoot"]


# A root is near if the secant puts it within the tolerance, or within this share of each entry.
_NEAR = 0.01


class _Point(NamedTuple):
    y: PyTree
    residual: PyTree
    error: Array  # the residual, in units of the tolerance
    aux: Any


class _State(NamedTuple):
    method: Any
    y_next: PyTree
    best: _Point
    stretch: Array  # of every residual that the method gets
    begun: Array
    passed: Array
    failed: Array


def _advance(method: Any, state: Any, evaluation: RawEvaluation) -> tuple[PyTree, Any, Any, Array]:
    """The next point and state, whether this point was kept, and whether the method has failed."""
    if custom.is_custom(method):
        y_next, state = method.update(state, evaluation.x, evaluation.fx)
        return y_next, state, True, trees.has_nan(y_next)
    y_next, state, report = method._simplified()._advance(state, evaluation)
    return y_next, state, is_kept(report.outcome), report.failed


class _Stepping:
    """What the two solvers share. Both find a root, and differ in the sign of their plain step."""

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array]
    method: Any
    _sign: ClassVar[float]

    def _check(self) -> None:
        for name in ("rtol", "atol"):
            require_scalar(name, getattr(self, name), lambda value: value >= 0, "at least 0")
        require_instance("method", self.method, Method, "jaxcaa.Adaptive()")

    def init(
        self, fn: Any, y: PyTree, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        one = trees.zero(y) + 1
        no = jnp.asarray(False)
        best = _Point(
            y=y,
            residual=trees.wide_zeros(y),
            error=one * jnp.inf,
            aux=jax.tree.map(jnp.zeros_like, aux_struct),
        )
        failed = no if custom.is_custom(self.method) else ~self.method._in_range()
        return _State(
            method=self.method.init(y),
            y_next=y,
            best=best,
            stretch=one,
            begun=no,
            passed=no,
            failed=failed,
        )

    def step(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[PyTree, _State, Any]:
        # Optimistix's `y` is the best point so far: it would stop at a trial that is not finite.
        x = state.y_next
        output, aux = fn(x, args)
        residual = trees.scale(_inputs.conform(output, x, "fn(y)"), self._sign)
        here = _Point(
            y=x,
            residual=residual,
            error=self._size(residual, trees.add(x, residual), self.rtol),
            aux=aux,
        )

        # A first step within the tolerance could be lost in rounding, and would show no slope.
        stretch = jnp.where(state.begun, state.stretch, jnp.fmax(trees.reciprocal(here.error), 1))
        step = trees.scale(residual, stretch)
        # Taken from `fx - x`, the residual would be lost where it is below the rounding of x.
        evaluation = RawEvaluation(x, trees.add(x, step), exact_residual=step)
        y_next, method_state, kept, failed = _advance(self.method, state.method, evaluation)
        limits = Limits.of(options.get("lower"), options.get("upper"), x)
        y_next = y_next if limits is None else limits.clip(y_next)

        best = xp.select(~state.begun | (kept & (here.error < state.best.error)), here, state.best)
        is_near = state.begun & self._is_near_a_root(best, state.best, here)
        passed = (best.error == 0) | (best.error <= 1) & is_near
        after = _State(
            method=method_state,
            y_next=y_next,
            best=best,
            stretch=stretch,
            begun=jnp.asarray(True),
            passed=passed,
            failed=failed,
        )
        return best.y, after, best.aux

    def _size(self, change: PyTree, value: PyTree, rtol: Any) -> Array:
        """In units of the tolerance."""

        def in_tolerances(change: Array, value: Array) -> Array:
            tolerance = self.atol + rtol * jnp.abs(trees.finite_part(trees.widen(value)))
            return jnp.abs(change) / jnp.where(change == 0, 1, tolerance)

        size = self.norm(jax.tree.map(in_tolerances, change, value))
        return size.astype(trees.scalar_dtype(value))

    def _is_near_a_root(self, best: _Point, first: _Point, second: _Point) -> Array:
        """A small residual is not enough: the function may be level, or in other units than `y`."""
        move = trees.change(second.y, first.y)
        response = trees.change(second.residual, first.residual)
        move_size, response_size, residual_size = (
            self._size(change, best.y, jnp.maximum(self.rtol, _NEAR))
            for change in (move, response, best.residual)
        )
        return residual_size * move_size < response_size

    def terminate(
        self, fn: Any, y: PyTree, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, optx.RESULTS]:
        result = optx.RESULTS.where(
            state.failed & ~state.passed, optx.RESULTS.nonfinite, optx.RESULTS.successful
        )
        return state.passed | state.failed, result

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


class Anderson(_Stepping, optx.AbstractRootFinder):
    """Constrained Anderson acceleration for `optimistix.fixed_point`.

    It stops when `norm((f(y) - y) / (atol + rtol * |f(y)|)) <= 1`, and the last secant puts a
    solution within that tolerance or within 1%. It returns that `y`, and a failed solve returns its
    best point. Each step is one evaluation. Differentiate it with optimistix's default,
    `ImplicitAdjoint`. The options `lower` and `upper` clip each step.

    Optimistix turns the problem into a root of `f(y) - y`. So with `optimistix.root_find` this
    solver finds a root too, by accelerating `y <- y + f(y)`.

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
    _sign: ClassVar[float] = 1.0

    def __check_init__(self) -> None:
        self._check()


class AndersonRoot(_Stepping, optx.AbstractRootFinder):
    """Constrained Anderson acceleration for `optimistix.root_find` and diffrax's implicit solvers.

    It accelerates `y <- y - f(y)`, and stops when `norm(f(y) / (atol + rtol * |y - f(y)|)) <= 1`
    and the secant agrees, as for `Anderson`. So `f(y)` must have the structure of `y`. It forms no
    Jacobian, and does best where that of `f` is near the identity, as in an implicit step.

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
    _sign: ClassVar[float] = -1.0

    def __check_init__(self) -> None:
        self._check()
