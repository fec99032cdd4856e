"""Fill in a `Trace`, one evaluation at a time."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.stepper import Outcome, Report
from jaxcaa._solve.solution import Solution, Trace
from jaxcaa._tracing import debug_flags
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree


def start(length: int, x0: PyTree) -> Trace | None:
    if not length:
        return None
    library, dtype = trees.backend(x0).xp, trees.scalar_dtype(x0)
    return Trace(*(library.zeros(length, kind) for kind in (dtype, dtype, dtype, "int32")))


def extend(
    trace: Trace | None, place: Array, running: Array, norm: Array, report: Report
) -> Trace | None:
    if trace is None:
        return None
    ops = trees.backend(trace)
    values = Trace(norm, report.C, report.weight_norm, report.outcome)
    return jax.tree.map(
        lambda row, value: ops.overwrite(row, place, ops.xp.where(running, xp.like(row, value), 0)),
        trace,
        values,
    )


def joined(first: Trace | None, length: Array, second: Trace | None) -> Trace | None:
    """`second`, after the first `length` entries of `first`."""
    if first is None or second is None:
        return None
    is_first = xp.indices(first.outcome) < length
    return jax.tree.map(lambda a, b: xp.where(is_first, a, xp.roll(b, length)), first, second)


def extend_to(trace: Trace | None, count: Array, norm: Array) -> Trace | None:
    """Enter the evaluations up to `count` that are not yet there, as plain ones with this norm."""
    if trace is None:
        return None
    new = (xp.indices(trace.outcome) < count) & (trace.outcome == Outcome.UNUSED.value)
    values = norm, 1, 1, Outcome.PLAIN.value
    return Trace._make(xp.where(new, value, row) for value, row in zip(values, trace, strict=True))


def padded(solution: Solution) -> Solution:
    """With NaN after the last evaluation, unless JAX would take that for a fault."""
    trace = solution.trace
    if trace is None or debug_flags.stops_at_nans():
        return solution
    unused = trace.outcome == Outcome.UNUSED.value
    rows = (xp.where(unused, jnp.nan, row) for row in trace[:-1])
    return dataclasses.replace(solution, trace=Trace._make((*rows, trace.outcome)))
