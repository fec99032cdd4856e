"""The baseline, `x <- F(x)`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._settings import settings
from jaxcaa._trees import PyTree


class PlainState(NamedTuple):
    step: Array


@settings
class Plain(Method):
    """`x <- F(x)`, with no extrapolation: the baseline."""

    def _start(self, x0: PyTree) -> PlainState:
        return PlainState(jnp.int32(0))

    def _tell(
        self, state: PlainState, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[PyTree, PlainState, Report]:
        norm = _trees.norm(_trees.subtract(fx, x))
        failed, one = ~jnp.isfinite(norm), jnp.ones_like(norm)
        outcome = first_outcome((failed, Outcome.REJECTED_NONFINITE))
        report = Report(norm, one, one, outcome, jnp.asarray(False), failed)
        return fx, PlainState(state.step + 1), report
