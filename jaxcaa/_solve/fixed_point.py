"""The main job: solve `x = fn(x, *args)`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcaa import _inputs
from jaxcaa._arrays import control, meshes, packing, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_arguments, require_callables, require_instance
from jaxcaa._history import history as histories
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.method import Method
from jaxcaa._methods.plain import Plain
from jaxcaa._residual.checking import ResidualCheck
from jaxcaa._solve import carrying, driver
from jaxcaa._solve.options import DEFAULT_MAX_EVALS, Adjoint, Options
from jaxcaa._solve.problem import Map
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import precision, staging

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
    carry: PyTree = None,
    residual: Callable[[PyTree, PyTree, Any], PyTree] | None = None,
) -> Solution:
    """Solve `x = fn(x, *args)`.

    For any map whose `(I - J)^-1` is at most 1e4 in float32, or 1e6 in float64, converged means a
    relative error of at most 1%, or 1e-6, in every leaf of `x`. Where rounding allows, the solve
    goes on to an estimated 1e-4, or 1e-8. A failed solve does not raise, so check `converged`.

    `value` and `aux` are differentiable, to any order, in `args`, in what `fn` closes over, and in
    `x0` if the map conserves a sum. The derivative of a failed solve is NaN.

    With the default stopping test, matrix products in `fn` run at the highest precision unless you
    have chosen one. The lower default of a GPU or TPU would move the fixed point.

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
        atol: The absolute tolerance in that test. If only `rtol` is given, the tolerance is never
            less than the rounding level, `2 eps |x|`.
        max_evals: The maximum number of calls of `fn`.
        has_aux: Whether `fn` returns `(F(x), aux)`.
        objective: `objective(x, *args)`, a scalar that the map lowers. Extrapolations that raise
            it above its recent average are rejected, and a non-finite value marks a point as
            outside the domain.
        trace: Record every evaluation in `Solution.trace`.
        progress: Print a line a second, through a host callback at every evaluation.
        adjoint: The settings of the linear solve behind derivatives.
        stop: `stop(x, fx, aux)`, your own stopping test. It replaces the default test, `rtol` and
            `atol`. The value returned is the `x` that passed it.
        jit: False for a map that JAX cannot trace. It gets NumPy arrays, which it may overwrite,
            and float64 stays float64. The call cannot be under `jit`, `vmap` or `grad`.
        lower: Lower limits on the entries of `x`: a scalar, or a pytree like `x`. `fn` is never
            called outside the limits, and its result is clipped to them. A complex limit applies to
            the real and imaginary parts separately, and a real limit applies to both.
        upper: Upper limits, in the same form.
        history: From `empty_history`, or the `history` of an earlier solution. In a sequence of
            related problems it saves evaluations. It only guides the steps, and has no derivative.
        carry: State that passes from one evaluation to the next and is never mixed, such as an
            inner solver's warm start, a random key or a counter: a pytree of arrays of any dtype.
            `fn` is then `fn(x, carry, *args)`, and returns `(F(x), carry)`. `aux` is the carry that
            was returned at `value`, and derivatives flow through a warm start. The carry from an
            evaluation that was not finite is dropped.
        residual: `residual(x, fx, aux)`, the vector to make small in place of `fx - x`: any pytree
            of arrays that vanishes at the solution. It determines the weights and whether an
            extrapolation is accepted, and `rtol` and `atol` apply to it. The default stopping test
            still measures `fx - x` in every leaf.

    Examples:
        >>> import jax.numpy as jnp, numpy as np, jaxcaa
        >>> sol = jaxcaa.fixed_point(jnp.cos, 1.0)
        >>> print(sol.converged, f"{sol.value:.4f}")
        True 0.7391
        >>> print(f"{jaxcaa.fixed_point(np.cos, 1.0, jit=False).value:.8f}")
        0.73908513
    """
    args = require_arguments(args)
    optional = {"objective": objective, "stop": stop, "residual": residual}
    require_callables(fn=fn, **{name: f for name, f in optional.items() if f is not None})
    require_instance("adjoint", adjoint, Adjoint, "jaxcaa.Adjoint()")
    if stop is not None and (rtol is not None or atol is not None):
        raise ValueError("stop takes the place of rtol and atol, so give one or the other.")
    if has_aux and carry is not None:
        raise ValueError("carry takes the place of has_aux, so put any other output in the carry.")
    if not jit and control.has_tracers((x0, args, lower, upper, history, carry)):
        raise _inputs.traced_by_mistake()
    xp = jnp if jit else np
    x0 = _inputs.as_start(x0, xp)
    if carry is not None:
        carry = carrying.as_arrays(carry, "carry", xp)
    if residual is not None:
        if method is not None and type(method) not in (Adaptive, Plain):
            raise TypeError(
                f"Only Adaptive and Plain can use residual, but method is {type(method).__name__}."
            )
        # The rounding level of x says nothing about that of another residual.
        atol = 0.0 if atol is None and rtol is not None else atol
    options = Options.of(x0, method, rtol, atol, max_evals, trace, progress)
    options = options.with_exact_products(adjoint, has_own_stop=stop is not None)
    limits = Limits.of(lower, upper, x0)
    if history is not None:
        if (kind := type(options.method)) is not Adaptive:
            raise TypeError(f"Only Adaptive can use a history, but method is {kind.__name__}.")
        options = dataclasses.replace(options, history=histories.checked(history, x0, xp))

    def apply(given: Any, x: PyTree) -> tuple[PyTree, Any]:
        fx, aux = _inputs.split_aux(given[0](packing.unpack(x), *given[1]), has_aux, "fn")
        fx = _inputs.conform(fx, x0, "fn(x)", xp)
        return packing.pack_like(fx, x), trees.each(_inputs.copied, aux)

    def apply_with_carry(given: Any, x: PyTree, last: PyTree) -> tuple[PyTree, Any]:
        output = given[0](packing.unpack(x), last, *given[1])
        fx, new = _inputs.split_pair(output, "With carry, fn must return a pair (F(x), carry)")
        fx = _inputs.conform(fx, x0, "fn(x)", xp)
        return packing.pack_like(fx, x), carrying.conform(new, carry, xp)

    as_residual = ResidualCheck(trees.scalar_dtype(x0), xp)

    def own_residual(residual: Any, x: PyTree, fx: PyTree, aux: Any) -> tuple[PyTree]:
        return (as_residual(residual(packing.unpack(x), packing.unpack(fx), aux)),)

    def test(stop: Any, x: PyTree, fx: PyTree, aux: Any) -> jax.Array:
        passed = stop(packing.unpack(x), packing.unpack(fx), aux)
        return _inputs.as_truth(passed, "stop(x, fx, aux)", xp)

    def build(bind: driver.Binder, x: PyTree) -> Map:
        if carry is None:
            first = None
            mapping = bind(apply, (fn, args), x)
        else:
            first = meshes.vary_like(jax.lax.stop_gradient(carry), x) if jit else carry
            mapping = bind(apply_with_carry, (fn, args), x, first)
        examples = x, x, staging.blank_aux(mapping, x)
        lowered = functools.partial(objective_at, dtype=trees.scalar_dtype(x), xp=xp)
        return Map(
            fn=mapping,
            objective=None if objective is None else bind(lowered, (objective, args), x),
            stop=None if stop is None else bind(test, stop, *examples),
            limits=limits and limits.packed_like(x),
            carry=first,
            residual=None if residual is None else bind(own_residual, residual, *examples),
        )

    with precision.highest_if(options.exact_products):
        if jit:
            return driver.solve_in_jax(build, x0, options, adjoint, _ADVICE)
        return driver.solve_in_numpy(build, jax.tree.map(np.array, x0), options)


def objective_at(given: Any, x: PyTree, dtype: Any, xp: Any = jnp) -> jax.Array:
    objective, args = given
    value = objective(packing.unpack(x), *args)
    return _inputs.as_real_scalar(value, dtype, "objective(x, *args)", xp)
