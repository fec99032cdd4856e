"""Minimise a smooth function, perhaps with a proximal term."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs, _xla
from jaxcaa._checks import require_arguments, require_callables, require_instance, require_scalar
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.method import Method
from jaxcaa._minimize.descent import Descent, descend, guessed_step
from jaxcaa._minimize.quasi_newton import QuasiNewton
from jaxcaa._minimize.shrinking_step import ShrinkingStep
from jaxcaa._solve import coupled, driver
from jaxcaa._solve.fixed_point import objective_at
from jaxcaa._solve.loop import iterate
from jaxcaa._solve.options import DEFAULT_MAX_EVALS, Adjoint, Options
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import staging
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree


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
) -> Solution:
    """Minimise `f(x, *args)`, plus a penalty or constraint given by its proximal map.

    It finds a fixed point of `F(x) = prox(x - step_size * grad f(x), step_size, *args)`, and the
    other keywords mean what they do in `fixed_point`. An evaluation is one value and gradient.

    Args:
        f: A smooth function with a real scalar value, or `(value, aux)` with `has_aux=True`.
        x0: The start, a pytree of real or complex arrays.
        args: Further arguments of `f`, `prox` and `objective`.
        step_size: `1 / L` for an `L`-Lipschitz gradient. None follows the curvature;
            `Solution.step_size` is the one at the result, to which `rtol` and `atol` refer.
        prox: `prox(x, step_size, *args)`. The result is an output of it, so constraints and
            zeros hold exactly (without damping, and unless no point improved on `x0`).
        method: By default a limited-memory quasi-Newton method, which needs the fewest evaluations.
            `Adaptive`, `Restarted` or `Plain` accelerate `F` itself, with a step that only shrinks.
        objective: What guards extrapolations, such as `f` plus the penalty. The default method
            needs none.

    Examples:
        >>> import jax.numpy as jnp, jaxcaa
        >>> def f(x):
        ...     return jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
        >>> sol = jaxcaa.minimize(f, jnp.ones(2), prox=lambda x, step: jnp.maximum(x, 0))
        >>> print(sol.value.round(3))
        [2. 0.]
    """
    args, optional = require_arguments(args), {"prox": prox, "objective": objective}
    require_callables(f=f, **{name: g for name, g in optional.items() if g is not None})
    require_instance("adjoint", adjoint, Adjoint, "jaxcaa.Adjoint()")
    if step_size is not None:
        require_scalar("step_size", step_size, lambda s: (s > 0) & (s < jnp.inf), "positive")
    x0 = _inputs.as_inexact(x0, "x0")
    dtype, has_prox = trees.scalar_dtype(x0), prox is not None
    options = Options.of(x0, method, rtol, atol, max_evals, trace, progress)
    criteria = options.criteria
    if method is None:
        method = QuasiNewton(step_size, has_prox, 20 if trees.size(x0) < 2048 else 10)
        # After a residual that looks small, the next steps may yet find a flat direction.
        criteria = dataclasses.replace(criteria, rounded=has_prox, confirmations=3)
    else:
        method = ShrinkingStep(step_size, has_prox, options.method)

    def first_order(given: Any, x: PyTree) -> tuple[Array, PyTree, Any]:
        def value_and_aux(x: PyTree) -> tuple[Array, Any]:
            value, aux = _inputs.split_aux(given[0](x, *given[1]), has_aux, "f")
            return _inputs.as_real_scalar(value, dtype, "f(x, *args)"), aux

        (value, aux), gradient = jax.value_and_grad(value_and_aux, has_aux=True)(x)
        # For complex x, JAX's gradient is the conjugate of the direction of ascent.
        return value, jax.tree.map(jnp.conj, gradient), aux

    def proximal(given: Any, x: PyTree, step: Array) -> PyTree:
        return _inputs.conform(given[0](x, jnp.asarray(step, dtype), *given[1]), x, "prox(x)")

    def build(bind: driver.Binder, x: PyTree) -> _GradientStep:
        lowered, step = (
            functools.partial(objective_at, dtype=dtype),
            _xla.vary_like(jnp.ones((), dtype), x),
        )
        return _GradientStep(
            bind(first_order, (f, args), x),
            None if prox is None else bind(proximal, (prox, args), x, step),
            None if objective is None else bind(lowered, (objective, args), x),
        )

    options = dataclasses.replace(options, method=method, criteria=criteria, descends=True)
    return driver.solve_in_jax(build, x0, options, adjoint)


class _GradientStep(NamedTuple):
    first_order: Callable[[PyTree], tuple[Array, PyTree, Any]]
    prox: Callable[[PyTree, Array], PyTree] | None
    objective: Callable[[PyTree], Array] | None

    def apply(self, x: PyTree, step_size: Array) -> tuple[PyTree, Any]:
        _, gradient, aux = self.first_order(x)
        return descend(x, gradient, step_size, self.prox), aux

    def solve(self, x0: PyTree, options: Options) -> Solution:
        if axes := coupled.axes_of(*self):
            raise ValueError(
                f"Each member along the axis {axes[0]!r} minimises a function of its own, but this "
                "one exchanges values between them. Minimise the total over the whole batch."
            )
        xp = trees.backend(x0).xp

        def evaluate(x: PyTree, state: Any) -> Evaluation:
            value, gradient, aux = self.first_order(x)
            step = xp.where(state.step_size > 0, state.step_size, guessed_step(x, gradient))[()]
            fx, objective = descend(x, gradient, step, self.prox), None
            residual = trees.scale(gradient, -step) if self.prox is None else None
            if self.objective is not None:
                objective = self.objective(x)
            details = Descent(
                value, gradient, step, self.prox, not options.criteria.estimates_error
            )
            return Evaluation(x, fx, aux, objective, exact_residual=residual, details=details)

        return iterate(evaluate, x0, options, staging.blank_aux(self.first_order, x0))
