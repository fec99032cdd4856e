"""The one loop behind every solve, in JAX or in NumPy: evaluate, judge, propose."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.method import Report
from jaxcaa._methods.reading import Evaluation, Sizes, measure, read
from jaxcaa._solve import monitor, recording
from jaxcaa._solve.monitor import RUNNING, Monitor, Verdict
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.solution import Solution
from jaxcaa._solve.status import Status
from jaxcaa._trees import PyTree


class Run(NamedTuple):
    x: PyTree  # the point to evaluate next
    store: Any  # the method's long vectors
    control: Any  # and its small arrays
    seen: Monitor
    best: tuple[PyTree, Any]  # point and aux
    anchor: PyTree  # an earlier point, for the estimate of the error
    trace: Any


def iterate(
    evaluate: Callable[[PyTree, Any], Evaluation],
    x0: PyTree,
    options: Options,
    blank_aux: Any = None,
    valid: Array | bool = True,
) -> Solution:
    """Run until the monitor stops. `evaluate` gets the point, and the method's control."""
    ops, show = _trees.backend(x0), ProgressPrinter()

    def step(count: Array, run: Run) -> Run:
        run = take_in(evaluate(run.x, run.control), count, run, options)
        if options.progress:
            show(run.seen)
        return run

    first = start(x0, options, blank_aux, valid)
    return solution(ops.while_loop(lambda run: run.seen.status == RUNNING, step, first), options)


def take_in(found: Evaluation, count: Array, run: Run, options: Options) -> Run:
    """Measure the evaluation at `run.x`, decide, and propose the next point."""
    ops, method = _trees.backend(run.x), options.method
    clues = method._inspect(count, run.store, run.control, found)
    facts = measure(found, run.anchor), found.objective, found.passed, clues
    control, seen, orders, verdict, report = ops.small(
        _decide, options, count, run.control, run.seen, *facts
    )
    best = ops.replace_if(verdict.is_best, (run.x, found.aux), run.best)
    anchor = ops.replace_if(verdict.is_anchor, run.x, run.anchor)
    trace = recording.extend(run.trace, count, run.seen.status == RUNNING, verdict.norm, report)
    x, store, control = method._propose(
        count, run.store, control, orders, found, run.seen.balance.weights
    )
    return Run(x, store, control, seen, best, anchor, trace)


def start(x0: PyTree, options: Options, blank_aux: Any, valid: Array | bool = True) -> Run:
    ops = _trees.backend(x0)
    control, seen = ops.small(_begin, options, valid, ops.xp.zeros((), _trees.scalar_dtype(x0)))
    anchor, trace = jax.tree.map(ops.xp.zeros_like, x0), recording.start(options.trace_length, x0)
    return Run(x0, options.method._first_store(x0), control, seen, (x0, blank_aux), anchor, trace)


def _begin(options: Options, valid: Array, zero: Array) -> tuple[Any, Monitor]:
    seen = monitor.start(options.rounding(zero.dtype), options.in_range() & valid)
    return options.method._first_control(zero.dtype), seen


def _decide(
    options: Options,
    count: Array,
    control: Any,
    before: Monitor,
    sizes: Sizes,
    objective: Array | None,
    passed: Array | None,
    clues: Any,
) -> tuple[Any, Monitor, Any, Verdict, Report | None]:
    method = options.method
    weights = before.balance.weights if method._reweighs else 1
    control, report, orders = method._judge(
        control, count, read(sizes, weights, objective, options.eps, clues)
    )
    if objective is not None:
        report = report._replace(eligible=report.eligible & jnp.isfinite(objective))
    seen, verdict = monitor.observe(before, sizes, report, passed, options)
    if sizes.point.ndim:
        control = method._forget(control, count, verdict.reweighed)
    return control, seen, orders, verdict, report if options.trace_length else None


def solution(end: Run, options: Options) -> Solution:
    (value, aux), seen, xp = end.best, end.seen, _trees.backend(end.x).xp
    integer, real = (
        functools.partial(xp.asarray, dtype=d) for d in ("int32", _trees.scalar_dtype(value))
    )
    return Solution(
        value=value,
        status=Status(integer(seen.status)[()]),
        num_evals=integer(seen.num_evals)[()],
        residual_norm=real(seen.best.norm)[()],
        aux=aux,
        trace=end.trace,
        step_size=real(seen.best.step_size)[()] if options.method._sets_step else None,
        error_estimate=real(seen.error)[()],
    )
