"""The baseline, `x <- F(x)`."""

from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.method import BuiltInMethod, Workload
from jaxcaa._methods.stepper import Outcome, Report, Stepper, first_outcome
from jaxcaa._settings import settings


class PlainState(NamedTuple):
    step: Array


@settings
class Plain(BuiltInMethod):
    """`x <- F(x)`, with no extrapolation: the baseline."""

    def _stepper(self, x0: PyTree, workload: Workload) -> Stepper:
        return _PlainStepper()

    def _saved(self, count: Array, state: None) -> PlainState:
        return PlainState(count)

    def _restored(self, saved: PlainState) -> tuple[Array, None, None]:
        return saved.step, None, None


class _PlainStepper(Stepper):
    def start(self, x0: PyTree) -> None:
        return None

    def step(self, state: None, count: Array, evaluation: Evaluation) -> tuple[PyTree, Any, Report]:
        failed = xp.isnan(evaluation.norm)
        return (
            evaluation.fx,
            None,
            Report(first_outcome((failed, Outcome.REJECTED_NONFINITE)), failed),
        )
