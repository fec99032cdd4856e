"""The one loop behind every solve, in JAX or in NumPy: evaluate, measure, step, check."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa import _xla
from jaxcaa import _xp as xp
from jaxcaa._history.folding import folded
from jaxcaa._history.logbook import Logbook
from jaxcaa._methods import leaving
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Report, Stepper
from jaxcaa._solve import recording
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping import error, monitor
from jaxcaa._stopping.monitor import RUNNING, Flags, Monitor
from jaxcaa._stopping.status import Status
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree


class Run(NamedTuple):
    x: PyTree  # the point to evaluate next
    state: Any  # the method's
    seen: Monitor
    best: tuple[PyTree, Any]  # point and aux
    anchor: PyTree  # an earlier point, for the estimate of the error
    trace: Any
    log: Any  # if there is a history
    growth: PyTree  # of each entry away from its limit, if there are limits


def iterate(
    evaluate: Callable[[PyTree, Any], Evaluation],
    x0: PyTree,
    options: Options,
    blank_aux: Any = None,
    valid: Any = np.True_,
    has_limits: bool = False,
) -> Solution:
    """Run until the monitor stops. `evaluate` gets the point, and the method's state."""
    ops, show = trees.backend(x0), ProgressPrinter()
    stepper = options.method._stepper(x0, options.may_sketch)

    def step(count: Array, run: Run) -> Run:
        scales = None if run.seen.scales is None else run.seen.scales.factors
        found = evaluate(run.x, run.state).measured(stepper.sketch_size, scales)
        if (growth := run.growth) is not None and found.limits is not None:
            growth = leaving.growth_rates(found.limits, found.x, found.fx)
            found = found._replace(
                leaving=leaving.steady(found.limits, growth, run.growth),
                relative=monitor.relative_residual(run.seen, found),
            )
        if (log := run.log) is not None:
            log, advice = log.after(history, stepper, count, found, _is_running(run))
            found = found._replace(advice=advice)
        x, state, report = stepper.step(run.state, count, found)
        if found.limits is not None:
            x = found.limits.clip(x)
        seen, flags = _watch(run, count, found, report, stepper.period, options)
        if seen.scales is not None:
            state = stepper.forget(state, flags.rescaled, seen.result.best.merit)
        if options.progress:
            show(seen)
        return Run(
            x,
            state,
            seen,
            ops.replace_if(flags.is_best, (run.x, found.aux), run.best),
            ops.replace_if(flags.is_anchor, run.x, run.anchor),
            recording.extend(run.trace, count, _is_running(run), found.norm, report),
            log,
            growth,
        )

    first = _start(x0, stepper, options, blank_aux, valid)
    if (history := jax.tree.map(ops.xp.asarray, options.history)) is not None:
        first = first._replace(log=Logbook.start(history, x0, stepper))
    if has_limits:
        first = first._replace(growth=leaving.unknown_rates(x0))
    end = ops.while_loop(_is_running, step, ops.as_arrays(first))
    if history is not None:
        history = folded(history, end.log, end.best[0], end.seen.result.best.step_size)
    return _solution(end, history)


def _is_running(run: Run) -> Array:
    return run.seen.result.status == RUNNING


def _start(x0: PyTree, stepper: Stepper, options: Options, blank_aux: Any, valid: Any) -> Run:
    ops, zeros = trees.backend(x0), trees.per_leaf([0] * len(trees.leaves(x0)), x0)
    # In compiled code, a check of a short x costs less than to decide against it.
    skips = stepper.period > (2 if ops is _xla else 1)
    seen = monitor.start(
        zeros,
        # Settings that NumPy gets are concrete, and were checked when they were made.
        options.in_range() & valid if ops is _xla else valid,
        options.criteria,
        skips=skips,
        rescales=options.criteria.estimates_error and not options.descends,
        descends=options.descends,
    )
    anchor, trace = trees.each(ops.xp.zeros_like, x0), recording.start(options.trace_length, x0)
    return Run(x0, stepper.start(x0), seen, (x0, blank_aux), anchor, trace, None, None)


def _watch(
    run: Run, count: Array, found: Evaluation, report: Report, period: int, options: Options
) -> tuple[Monitor, Flags]:
    """Check the point once a cycle, and whenever the solve may be about to end."""
    ops = trees.backend(found.x)
    if found.objective is not None:
        report = report._replace(eligible=report.eligible & xp.isfinite(found.objective))

    def check(seen: Monitor) -> tuple[Monitor, Flags]:
        sizes = error.measure(found, run.anchor)
        return monitor.check(seen, found, report, sizes, options.criteria)

    if run.seen.watched is None:
        return check(run.seen)
    due = (count % period == period - 1) | monitor.needs_check(
        run.seen, found, report, options.criteria
    )
    glance = functools.partial(
        monitor.glance, found=found, report=report, criteria=options.criteria
    )
    if ops is not _xla:
        return (check if due else glance)(run.seen)
    # Under `vmap`, one member's check must not change the steps of another.
    return ops.spare_unless(
        due,
        lambda seen: xp.select(due, check(seen), glance(seen)),
        lambda seen: ops.as_arrays(glance(seen)),
        run.seen,
    )


def _solution(end: Run, history: Any) -> Solution:
    (value, aux), result, library = end.best, end.seen.result, trees.backend(end.x).xp
    integer, real = (
        functools.partial(library.asarray, dtype=d) for d in ("int32", trees.scalar_dtype(value))
    )
    return Solution(
        value=value,
        status=Status(integer(result.status)[()]),
        num_evals=integer(result.num_evals)[()],
        residual_norm=real(result.best.norm)[()],
        aux=aux,
        trace=end.trace,
        step_size=jax.tree.map(lambda step: real(step)[()], result.best.step_size),
        error_estimate=real(result.error)[()],
        history=history,
    )
