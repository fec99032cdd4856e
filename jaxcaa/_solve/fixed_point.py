"""The main job: solve `x = fn(x, *args)`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcaa import _inputs, _xp
from jaxcaa._checks import require_arguments, require_callables, require_instance
from jaxcaa._history import history as histories
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.limits import Limits
from jaxcaa._methods.method import Method
from jaxcaa._solve import coupled, driver
from jaxcaa._solve.loop import iterate
from jaxcaa._solve.options import DEFAULT_MAX_EVALS, Adjoint, Options
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import precision, staging
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

_ADVICE = "If JAX cannot trace the map, as with NumPy or C code, pass jit=False to fixed_point."


def fixed_point(
    fn: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: ArrayLike = DEFAULT_MAX_EVALS,
    has_aux: bool = False,
    objective: Callable[..., ArrayLike] | None = None,
    trace: bool = False,
    progress: bool = False,
    adjoint: Adjoint = Adjoint(),
    stop: Callable[[PyTree, PyTree, Any], ArrayLike] | None = None,
    jit: bool = True,
    lower: PyTree = None,
    upper: PyTree = None,
    history: Any = None,
) -> Solution:
    """Solve `x = fn(x, *args)`.

    By default, converged means that the estimated relative error of every leaf is at most 1e-8 in
    float64 or 1e-4 in float32, or at most 1% where rounding allows no better. A failed solve does
    not raise: check `converged`.

    `value` and `aux` are differentiable, to any order, in `args` and in what `fn` closes over.
    The derivative of a failed solve is NaN.

    Under the default stop, matrix products whose precision you have left open run at the highest,
    because the default of a GPU or TPU would move the fixed point.

    Args:
        fn: The map, which keeps the structure and shapes of `x`. It is traced at every call, so it
            must be pure, unless `jit=False`.
        x0: The start: a pytree of real or complex arrays. Floating dtypes are kept, and integers
            become floats.
        args: Further arguments of `fn`. Arrays and floats are traced; the rest is static.
        method: `Adaptive`, `Restarted` or `Plain`. By default `Adaptive()`. It may also be
            your own subclass of `Method`.
        rtol: With `rtol` or `atol`, converged means `|F(x) - x| <= atol + rtol * |F(x0) - x0|`, in
            the 2-norm over all leaves. If only `atol` is given, `rtol` is 1e-10 in float64, 1e-5 in
            float32 and 1e-3 in 16 bits.
        atol: If only `rtol` is given, what lifts the tolerance to the rounding level, `2 eps |x|`.
        max_evals: The most calls of `fn`.
        has_aux: Whether `fn` returns `(F(x), aux)`.
        objective: `objective(x, *args)`, a scalar that the map lowers. Extrapolations that raise
            it above its recent average are rejected, and a non-finite value marks a point as
            outside the domain.
        trace: Record every evaluation in `Solution.trace`.
        progress: Print a line a second, through a host callback at every evaluation.
        adjoint: The settings of the linear solve behind derivatives.
        stop: `stop(x, fx, aux)`, your own test in place of ours, `rtol` and `atol`. The value
            returned is the `x` that passed it.
        jit: False for a map that JAX cannot trace. It gets NumPy arrays, which it may overwrite,
            and float64 stays float64. The call cannot be under `jit`, `vmap` or `grad`.
        lower: Limits on the entries of `x`: a scalar, or a pytree like `x`. `fn` is never called
            outside them, and what it returns is clipped to them. For complex entries they hold for
            each part, and a real limit holds for both.
        upper: Likewise.
        history: From `empty_history`, or the `history` of an earlier solution. In a sequence of
            related problems it saves evaluations. It is only advice, and has no derivative. It
            keeps a conserved sum of a leaf, or of all of `x`. Otherwise it needs an isolated fixed
            point: if the map conserves something else, restore that quantity inside the map.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, jaxcaa
        >>> sol = jaxcaa.fixed_point(jnp.cos, 1.0)
        >>> print(sol.converged, f"{sol.value:.4f}")
        True 0.7391
        >>> print(f"{jaxcaa.fixed_point(np.cos, 1.0, jit=False).value:.8f}")
        0.73908513
    """
    args, optional = require_arguments(args), {"objective": objective, "stop": stop}
    require_callables(fn=fn, **{name: f for name, f in optional.items() if f is not None})
    require_instance("adjoint", adjoint, Adjoint, "jaxcaa.Adjoint()")
    if stop is not None and (rtol is not None or atol is not None):
        raise ValueError("stop takes the place of rtol and atol, so give one or the other.")
    if not jit and _inputs.has_tracers((x0, args, lower, upper, history)):
        raise _inputs.traced_by_mistake()
    xp = jnp if jit else np
    x0 = _inputs.as_inexact(x0, "x0", xp)
    options = Options.of(x0, method, rtol, atol, max_evals, trace, progress)
    options = options.with_exact_products(adjoint, has_own_stop=stop is not None)
    limits = Limits.of(lower, upper, x0)
    if history is not None:
        if (kind := type(options.method)) is not Adaptive:
            raise TypeError(f"Only Adaptive can use a history, but method is {kind.__name__}.")
        options = dataclasses.replace(options, history=histories.checked(history, x0, xp))

    def apply(given: Any, x: PyTree) -> tuple[PyTree, Any]:
        fx, aux = _inputs.split_aux(given[0](x, *given[1]), has_aux, "fn")
        return _inputs.conform(fx, x0, "fn(x)", xp), trees.each(_inputs.copied, aux)

    def test(stop: Any, *evaluation: Any) -> jax.Array:
        return _inputs.as_truth(stop(*evaluation), "stop(x, fx, aux)", xp)

    def build(bind: driver.Binder, x: PyTree) -> _Map:
        mapping = bind(apply, (fn, args), x)
        lowered = functools.partial(objective_at, dtype=trees.scalar_dtype(x), xp=xp)
        return _Map(
            mapping,
            None if objective is None else bind(lowered, (objective, args), x),
            None if stop is None else bind(test, stop, x, x, staging.blank_aux(mapping, x)),
            limits,
        )

    with precision.highest_if(options.exact_products):
        if jit:
            return driver.solve_in_jax(build, x0, options, adjoint, _ADVICE)
        return driver.solve_in_numpy(build, jax.tree.map(np.array, x0), options)


def objective_at(given: Any, x: PyTree, dtype: Any, xp: Any = jnp) -> jax.Array:
    objective, args = given
    return _inputs.as_real_scalar(objective(x, *args), dtype, "objective(x, *args)", xp)


class _Map(NamedTuple):
    fn: Callable[[PyTree], tuple[PyTree, Any]]
    objective: Callable[[PyTree], jax.Array] | None
    stop: Callable[[PyTree, PyTree, Any], jax.Array] | None
    limits: Limits | None

    def unclipped(self, x: PyTree, step_size: Any) -> tuple[PyTree, Any]:
        return self.fn(x)

    def apply(self, x: PyTree) -> tuple[PyTree, Any]:
        fx, aux = self.fn(x)
        return fx if self.limits is None else self.limits.clip(fx), aux

    def solve(self, x0: PyTree, options: Options) -> Solution:
        x0, valid = admitted(x0, self.limits)
        stepper, axes = options.method._stepper(x0), coupled.axes_of(*self)
        if axes and options.history is not None:
            raise ValueError(
                f"A history belongs to one member along the axis {axes[0]!r}, but this map "
                "exchanges values between them. Solve for the whole batch in one call."
            )

        def evaluate(x: PyTree, state: Any) -> Evaluation:
            if self.objective is None:
                objective, (fx, aux) = None, self.apply(x)
            else:
                # The map may raise where the objective is not finite, so it gets the start instead.
                objective = self.objective(x)
                is_ruled_out = ~_xp.isfinite(objective) & stepper.is_guarded(state)
                fx, aux = self.apply(_xp.select(is_ruled_out, x0, x))
                fx = trees.each(lambda leaf: _xp.where(is_ruled_out, np.nan, leaf), fx)
            passed = None if self.stop is None else self.stop(x, fx, aux)
            return Evaluation(
                x, fx, aux, objective, passed, limits=self.limits, domain=self.objective
            )

        run = coupled.jointly(functools.partial(iterate, has_limits=self.limits is not None), axes)
        return run(evaluate, x0, options, staging.blank_aux(self.fn, x0), valid)


def admitted(x0: PyTree, limits: Limits | None) -> tuple[PyTree, Any]:
    """The start, and whether it is inside. Under `vmap`, a member that is not still steps."""
    return (x0, np.True_) if limits is None else (limits.clip(x0), limits.admit(x0))
