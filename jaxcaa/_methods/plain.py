"""The baseline, `x <- F(x)`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._methods.reading import Evaluation, Reading
from jaxcaa._settings import settings
from jaxcaa._trees import PyTree


class PlainState(NamedTuple):
    step: Array


@settings
class Plain(Method):
    """`x <- F(x)`, with no extrapolation: the baseline."""

    def _judge(self, control: None, step: Array, reading: Reading) -> tuple[None, Report, None]:
        failed, one = ~jnp.isfinite(reading.norm) & ~reading.jumped, jnp.ones_like(reading.norm)
        outcome = first_outcome((failed, Outcome.REJECTED_NONFINITE))
        return None, Report(outcome, one, one, jnp.asarray(False), failed), None

    def _propose(
        self,
        step: Array,
        store: None,
        control: None,
        orders: None,
        found: Evaluation,
        weights: Any = None,
    ) -> tuple[PyTree, None, None]:
        return found.fx, None, None

    def _to_state(self, step: Array, store: None, control: None) -> PlainState:
        return PlainState(step)

    def _from_state(self, state: PlainState) -> tuple[Array, None, None]:
        return state.step, None, None
