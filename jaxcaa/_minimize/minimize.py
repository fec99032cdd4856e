"""Minimise a smooth function, perhaps with a proximal term."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs
from jaxcaa._arrays import meshes, packing, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_arguments, require_callables, require_instance, require_scalar
from jaxcaa._history import history as histories
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.method import Method
from jaxcaa._minimize.gradient_step import GradientStep
from jaxcaa._minimize.rounds import in_rounds
from jaxcaa._solve import driver
from jaxcaa._solve.fixed_point import objective_at
from jaxcaa._solve.options import DEFAULT_MAX_EVALS, Adjoint, Options
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import precision, staging


def minimize(
    f: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    step_size: ArrayLike | None = None,
    prox: Callable[..., PyTree] | None = None,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_evals: ArrayLike = DEFAULT_MAX_EVALS,
    has_aux: bool = False,
    objective: Callable[..., ArrayLike] | None = None,
    trace: bool = False,
    progress: bool = False,
    adjoint: Adjoint = Adjoint(),
    lower: PyTree = None,
    upper: PyTree = None,
    history: Any = None,
) -> Solution:
    """Minimise `f(x, *args)`, plus a penalty or constraint given by its proximal map.

    It finds a fixed point of `F(x) = prox(x - step_size * grad f(x), step_size, *args)`, and the
    other keywords mean what they do in `fixed_point`. An evaluation is one value and gradient.

    Without `rtol` or `atol`, the result is checked with a Newton step. The solve continues if some
    entry is inaccurate relative to its own size, or if the point is a saddle. Each check takes up
    to 42 Hessian-vector products, which count as evaluations. If JAX has no second derivative of
    `f`, or `f` contains an iterative solver, each product is a difference of two gradients.

    A failed solve returns the point with the lowest objective.

    Args:
        f: A smooth function with a real scalar value, or `(value, aux)` with `has_aux=True`.
        x0: The start, a pytree of real or complex arrays.
        args: Further arguments of `f`, `prox` and `objective`.
        step_size: `1 / L` for an `L`-Lipschitz gradient. By default it adapts to the curvature.
            `Solution.step_size` is the final one, to which `rtol` and `atol` refer.
        prox: `prox(x, step_size, *args)`. The result is an output of it, so constraints and
            zeros hold exactly (without damping, and unless no point improved on `x0`).
        method: By default a limited-memory quasi-Newton method, which needs the fewest evaluations.
            `Adaptive`, `Restarted` or `Plain` accelerate `F` itself, with a step that only shrinks.
        objective: A function that extrapolations must not raise, such as `f` plus the penalty. The
            default method does not need one.
        lower: Lower limits on the entries of `x`, as in `fixed_point`. They are applied after
            `prox`. If that couples an entry on a limit to the others, the status is
            `INVALID_ARGUMENT`, and `prox` must apply the limits itself.
        upper: Upper limits, in the same form.
        history: As in `fixed_point`, for a sequence of related functions. It needs the default
            method, and does not shorten the check.

    Examples:
        >>> import jax.numpy as jnp, jaxcaa
        >>> def f(x):
        ...     return jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
        >>> sol = jaxcaa.minimize(f, jnp.ones(2), prox=lambda x, step: jnp.maximum(x, 0))
        >>> print(sol.value.round(3))
        [2. 0.]
    """
    args = require_arguments(args)
    optional = {"prox": prox, "objective": objective}
    require_callables(f=f, **{name: g for name, g in optional.items() if g is not None})
    require_instance("adjoint", adjoint, Adjoint, "jaxcaa.Adjoint()")
    if step_size is not None:
        require_scalar("step_size", step_size, lambda s: (s > 0) & (s < jnp.inf), "positive")
    x0 = _inputs.as_start(x0)
    dtype = trees.scalar_dtype(x0)
    options = Options.of(x0, method, rtol, atol, max_evals, trace, progress)
    options = options.with_exact_products(adjoint)
    criteria = options.criteria
    limits = Limits.of(lower, upper, x0)
    if history is not None:
        if method is not None:
            raise TypeError(
                "Only minimize's default method can use a history, but method is "
                f"{type(method).__name__}."
            )
        options = dataclasses.replace(options, history=histories.checked(history, x0, jnp))
    if method is None:
        criteria = dataclasses.replace(criteria, rounded=prox is not None)
        options = dataclasses.replace(options, method=None, criteria=criteria)

    def first_order(given: Any, x: PyTree) -> tuple[Array, PyTree, Any]:
        def value_and_aux(x: PyTree) -> tuple[Array, Any]:
            value, aux = _inputs.split_aux(given[0](x, *given[1]), has_aux, "f")
            return _inputs.as_real_scalar(value, dtype, "f(x, *args)"), aux

        (value, aux), gradient = jax.value_and_grad(value_and_aux, has_aux=True)(packing.unpack(x))
        # For complex x, JAX's gradient is the conjugate of the direction of ascent.
        return value, jax.tree.map(jnp.conj, packing.pack_like(gradient, x)), aux

    def true_gradient(given: Any, x: PyTree) -> PyTree:
        """A `stop_gradient` that leaves the gradient right may still hide part of the curvature."""
        return staging.seeing_through(lambda x: first_order(given, x)[1], x)(x)

    def proximal(given: Any, x: PyTree, step: Array) -> PyTree:
        image = given[0](packing.unpack(x), jnp.asarray(step, dtype), *given[1])
        return packing.pack_like(_inputs.conform(image, x0, "prox(x)"), x)

    def build(bind: driver.Binder, x: PyTree) -> _Problem:
        step = meshes.vary_like(jnp.ones((), dtype), x)
        vector = jax.tree.map(trees.widen, x)
        gradient = bind(first_order, (f, args), x)
        hessian = None
        jacobian = None
        # To differentiate an inner solver twice would compile it four times more.
        if criteria.estimates_error and not staging.has_open_loop(gradient):
            product = functools.partial(_jacobian_product, true_gradient)
            hessian = _if_possible(bind, product, (f, args), x, vector)
        if criteria.estimates_error and prox is not None:
            product = functools.partial(_jacobian_product, proximal)
            jacobian = _if_possible(bind, product, (prox, args), x, vector, step)
        lowered = functools.partial(objective_at, dtype=dtype)
        return _Problem(
            gradient,
            None if prox is None else bind(proximal, (prox, args), x, step),
            None if objective is None else bind(lowered, (objective, args), x),
            limits and limits.packed_like(x),
            None if step_size is None else jax.lax.stop_gradient(step_size),
            hessian,
            jacobian,
        )

    with precision.highest_if(options.exact_products):
        return driver.solve_in_jax(build, x0, options, adjoint)


def _if_possible(bind: driver.Binder, *arguments: Any) -> Any:
    """The product, or None if a custom rule refuses to be differentiated or hides its input."""
    try:
        product = bind(*arguments)
    except Exception:  # each library has an error of its own for that
        return None
    return product if staging.depends_on_arguments(product) else None


def _jacobian_product(
    function: Callable[..., PyTree], given: Any, x: PyTree, vector: PyTree, *more: Any
) -> PyTree:
    """For a symmetric Jacobian, so that reverse mode serves, which custom rules may require."""
    vector = _inputs.conform(vector, x, "vector")
    (product,) = jax.vjp(lambda x: function(given, x, *more), x)[1](jax.tree.map(jnp.conj, vector))
    return jax.tree.map(lambda leaf: trees.widen(jnp.conj(leaf)), product)


class _Problem(GradientStep):
    def solve(self, x0: PyTree, options: Options) -> Solution:
        if axes := staging.coupled_axes(*self):
            raise ValueError(
                f"Each member along the axis {axes[0]!r} minimises a function of its own, but this "
                "one exchanges values between them. Minimise the total over the whole batch."
            )
        return in_rounds(self, x0, options)
