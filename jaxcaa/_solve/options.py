"""The settings of a solve, and of the linear solve behind its derivative."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcaa._arrays import packing, trees
from jaxcaa._arrays.control import has_tracers
from jaxcaa._arrays.trees import PyTree
from jaxcaa._cheap_maps import choice
from jaxcaa._checks import require_callables, require_instance, require_scalar, require_size
from jaxcaa._methods import custom
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.adaptive.settings import default_memory
from jaxcaa._methods.method import Method, Workload
from jaxcaa._settings import keyword, settings, static
from jaxcaa._stopping.criteria import MOST_EVALS, Criteria
from jaxcaa._tracing import precision

DEFAULT_MAX_EVALS = 10_000
_DEFAULT_METHOD = Adaptive()._simplified()


@settings
class Adjoint:
    """How to solve the linear fixed-point problem that gives a solution's derivative.

    A solve that fails gives a NaN derivative, unless `truncate` is set.

    Attributes:
        method: By default `Adaptive(allow_repelling=True)`, with the forward solve's memory and
            damping if that is `Adaptive` too.
        rtol: A tolerance on the residual, relative to the right-hand side. By default the solve
            stops as `fixed_point` does, on an estimate of each leaf's error.
        max_evals: The maximum number of Jacobian-vector products in one linear solve. A fixed point
            that is not isolated takes several.
        truncate: For training at a fixed budget. Differentiate at the point that the forward solve
            reached, converged or not, and return the best that `max_evals` products give.
        solver: `solver(product, b)`, your own linear solve in place of ours. It returns the `u`
            for which `product(u) = b`, where `product` is `I - J` or its transpose, and `b` is like
            `x`. Its result is not checked.
        report: `report(status, num_evals, error_estimate)`, which is called on the host after each
            of our linear solves. If the forward solve failed, it gets that solve's status and
            error estimate, and a `num_evals` of 0.
    """

    method: Method | None = keyword(default=None)
    rtol: ArrayLike | None = keyword(default=None)
    max_evals: ArrayLike = keyword(default=DEFAULT_MAX_EVALS)
    truncate: bool = static(default=False, kw_only=True)
    solver: Callable[..., PyTree] | None = static(default=None, kw_only=True, repr=False)
    report: Callable[..., object] | None = static(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        _require_limits(self.method, self.rtol, None, self.max_evals)
        functions = {"solver": self.solver, "report": self.report}
        require_callables(**{name: f for name, f in functions.items() if f is not None})
        ours = [name for name in ("method", "rtol", "report") if getattr(self, name) is not None]
        if has_tracers(self.max_evals) or self.max_evals != DEFAULT_MAX_EVALS:
            ours.append("max_evals")
        if self.solver is not None and ours:
            raise ValueError(
                f"solver takes the place of the linear solve that {ours[0]} applies to, "
                "so give one or the other."
            )


@settings
class Options:
    """What the loop needs to know."""

    method: Any  # None for the default of `minimize`
    criteria: Criteria
    history: Any = None
    trace_length: int = static(default=0)
    progress: bool = static(default=False)
    workload: Workload = static(default=Workload())
    exact_products: bool = static(default=False)  # trace the map at the highest precision
    is_linear: bool = static(default=False)  # so neither the start nor a sign means anything

    @classmethod
    def of(
        cls,
        x: PyTree,
        method: Any,
        rtol: Any,
        atol: Any,
        max_evals: Any,
        trace: bool = False,
        progress: bool = False,
    ) -> "Options":
        _require_limits(method, rtol, atol, max_evals)
        length = require_size("max_evals, with trace=True,", max_evals, 1) if trace else 0
        if method is None:
            method = _DEFAULT_METHOD
        elif not custom.is_custom(method):
            method = method._simplified()
        return cls(method, Criteria.of(x, rtol, atol, max_evals), None, length, bool(progress))

    def with_exact_products(self, adjoint: Adjoint, has_own_stop: bool = False) -> "Options":
        """Only the default stop promises an accuracy, so only it may slow the map down for it."""
        promises = self.criteria.estimates_error and not has_own_stop and not adjoint.truncate
        return dataclasses.replace(self, exact_products=promises and precision.is_left_open())

    def for_points_like(self, x: PyTree, workload: Workload) -> "Options":
        """With the `workload`, and a window that suits it and that the budget can fill."""
        budget = MOST_EVALS if has_tracers(self.criteria.max_evals) else self.criteria.max_evals
        memory = max(min(default_memory(x, workload.is_expensive), int(budget)), 2)
        return dataclasses.replace(self, workload=workload._replace(memory=memory))

    def in_range(self, x: PyTree) -> Any:
        """Settings that NumPy gets are concrete, and were checked when they were made."""
        if trees.library(x) is np:
            return np.True_
        return self.criteria.in_range() & (self.method is None or self.method._in_range())


def for_derivative(adjoint: Adjoint, forward: Options, x: PyTree) -> Options:
    method = adjoint.method
    if method is None:
        # A linear map has one fixed point, so there is no wrong one to stay away from.
        method = forward.method if isinstance(forward.method, Adaptive) else _DEFAULT_METHOD
        method = dataclasses.replace(method, max_C=float("inf"), allow_repelling=True)
    options = Options.of(packing.unpack(x), method, adjoint.rtol, None, adjoint.max_evals)
    workload = forward.workload._replace(degree=_degree_of_derivative(adjoint, forward))
    return dataclasses.replace(options, is_linear=True).for_points_like(x, workload)


def _degree_of_derivative(adjoint: Adjoint, forward: Options) -> int:
    """A product with the Jacobian costs about as much as the map."""
    if adjoint.method is not None:
        return choice.given_degree(adjoint.method) or 1
    has_time = choice.is_ample(adjoint.max_evals) and not adjoint.truncate
    return forward.workload.degree if has_time else 1


def _require_limits(method: Method | None, rtol: Any, atol: Any, max_evals: Any) -> None:
    if method is not None:
        require_instance("method", method, Method, "jaxcaa.Adaptive()")
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        if tolerance is not None:
            require_scalar(name, tolerance, lambda value: value >= 0, "at least 0")
    require_scalar(
        "max_evals", max_evals, lambda n: (n >= 1) & (n <= MOST_EVALS), f"from 1 to {MOST_EVALS}"
    )
