"""Fill in a `Trace`, one evaluation at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays import indexing, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Outcome, Stepper, Wrapped, Wrapper
from jaxcaa._solve.solution import Trace
from jaxcaa._tracing import debug_flags


def start(length: int, x0: PyTree) -> Trace | None:
    return _blank(length, x0) if length else None


def _blank(length: int, x0: PyTree) -> Trace:
    library = trees.library(x0)
    dtype = trees.scalar_dtype(x0)
    return Trace(*(library.zeros(length, kind) for kind in (dtype, dtype, dtype, "int32")))


def recorded(inner: Stepper, length: int) -> Stepper:
    return _Recorded(inner, length) if length else inner


class _Recorded(Wrapper):
    """Its trace has one more place, for the steps that a batch takes beyond any member's budget."""

    def __init__(self, inner: Stepper, length: int) -> None:
        super().__init__(inner)
        self.length = length

    def start(self, x0: PyTree) -> Wrapped[Trace]:
        return Wrapped(self.inner.start(x0), _blank(self.length + 1, x0))

    def step(
        self, state: Wrapped[Trace], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[Trace], Any]:
        x, inner, report = self.inner.step(state.inner, count, evaluation)

        def written(row: Array, value: Any) -> Array:
            value = xp.where(evaluation.is_running, xp.like(row, value), 0)
            return indexing.overwrite(row, xp.minimum(count, self.length), value)

        values = evaluation.norm, report.C, report.weight_norm, report.outcome
        return x, Wrapped(inner, Trace._make(map(written, state.own, values))), report

    def results(self, state: Wrapped[Trace], x: PyTree, aux: Any) -> dict[str, Any]:
        return super().results(state, x, aux) | {"trace": Trace._make(r[:-1] for r in state.own)}


def joined(first: Trace | None, length: Array, second: Trace | None) -> Trace | None:
    """`second`, after the first `length` entries of `first`."""
    if first is None or second is None:
        return None
    is_first = xp.indices(first.outcome) < length
    return jax.tree.map(lambda a, b: xp.where(is_first, a, xp.roll(b, length)), first, second)


def extend_to(trace: Trace | None, count: Count, norm: Array) -> Trace | None:
    """Enter the evaluations up to `count` that are not yet there, as plain ones with this norm."""
    if trace is None:
        return None
    new = (xp.indices(trace.outcome) < count) & (trace.outcome == Outcome.UNUSED.value)
    values = norm, 1, 1, Outcome.PLAIN.value
    return Trace._make(xp.where(new, value, row) for value, row in zip(values, trace, strict=True))


def padded(trace: Trace | None) -> Trace | None:
    """With NaN after the last evaluation, unless JAX would take that for a fault."""
    if trace is None or debug_flags.stops_at_nans():
        return trace
    unused = trace.outcome == Outcome.UNUSED.value
    rows = (xp.where(unused, jnp.nan, row) for row in trace[:-1])
    return Trace._make((*rows, trace.outcome))
