"""Run a user's subclass of `Method` in our loops."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import packing, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.method import BuiltInMethod, Method, Workload
from jaxcaa._methods.stepper import Outcome, Report, Stepper, first_outcome
from jaxcaa._settings import settings
from jaxcaa._tracing.staging import Traced


def is_custom(method: Method) -> bool:
    """Also a subclass of one of ours, which is no pytree and may have an `update` of its own."""
    return not type(method).__module__.startswith("jaxcaa.")


def bound(method: Any, bind: Callable[..., Any], x: PyTree, has_objective: bool) -> Any:
    """A user's method is traced as the map is, so it need be no pytree, and may change."""
    if method is None or not is_custom(method):
        return method
    library = trees.library(x)

    def init(method: Method, x: PyTree) -> Any:
        return method.init(packing.unpack(x))

    def update(method: Method, state: Any, x: PyTree, fx: PyTree, objective: Any) -> Any:
        extra = {"objective": objective} if has_objective else {}
        point = packing.unpack(x)
        image = packing.unpack(fx)
        x_next, state = method.update(state, point, image, **extra)
        x_next = _inputs.conform(x_next, point, "the method's next point", library)
        return packing.pack_like(x_next, x), state

    first = bind(init, method, x)
    state = first(x) if isinstance(first, Traced) else None
    objective = library.zeros((), trees.scalar_dtype(x)) if has_objective else None
    return Custom(first, bind(update, method, state, x, x, objective))


@settings
class Custom(BuiltInMethod, Stepper):
    first_state: Callable[[PyTree], Any]
    next_point: Callable[..., tuple[PyTree, Any]]

    def _stepper(self, x0: PyTree, workload: Workload) -> Stepper:
        return self

    def start(self, x0: PyTree) -> Any:
        return self.first_state(x0)

    def step(self, state: Any, count: Array, evaluation: Evaluation) -> tuple[PyTree, Any, Report]:
        x_next, state = self.next_point(state, evaluation.x, evaluation.fx, evaluation.objective)
        outcome = first_outcome((xp.isnan(evaluation.norm), Outcome.REJECTED_NONFINITE))
        return x_next, state, Report(outcome, failed=trees.has_nan(x_next))
