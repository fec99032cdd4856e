"""The loop of a fixed-point solve, in JAX or in NumPy: evaluate, step, check."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import control
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.evaluation import RawEvaluation
from jaxcaa._methods.stepper import Stepper, ends_cycle
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.solution import Solution, solution_of
from jaxcaa._stopping.evidence import HeadStart
from jaxcaa._stopping.monitor import Monitor
from jaxcaa._stopping.stopping_test import StoppingTest


class _Run(NamedTuple):
    x: PyTree  # the point to evaluate next
    state: Any  # the stepper's
    monitor: Monitor


def iterate(
    evaluate: Callable[[PyTree, Any], RawEvaluation],
    stepper: Stepper,
    test: StoppingTest,
    x0: PyTree,
    blank_aux: Any,
    valid: Flag,
    options: Options,
    head_start: HeadStart | None = None,
) -> Solution:
    """Run until the monitor stops. `evaluate` gets the point, and the stepper's state."""
    show = ProgressPrinter()

    def step(count: Array, run: _Run) -> _Run:
        x, state, monitor = run
        raw = evaluate(x, state)
        evaluation = stepper.measure(state, raw, monitor.scales, monitor.result.is_running)
        x, state, report = stepper.step(state, count, evaluation)
        is_check_due = ends_cycle(count, stepper.period)
        monitor, rescales = monitor.after(count + 1, is_check_due, evaluation, report, test)
        monitor = monitor.confirmed(count + 1, evaluation, x0, test.criteria)
        if monitor.scales is not None:
            state = stepper.forget(state, rescales, monitor.best_norm)
        if options.progress:
            show(monitor.result, monitor.evidence.first_norm)
        return _Run(x, state, monitor)

    monitor = Monitor.start(
        x0, blank_aux, valid, stepper.period, test, judges_entries=not options.is_linear
    )
    first = _Run(x0, stepper.start(x0), monitor)
    if head_start is not None:
        first = first._replace(x=head_start.x, monitor=monitor.resumed(head_start))
    _, state, monitor = control.while_loop(lambda run: run.monitor.result.is_running, step, first)
    extras = stepper.results(state, monitor.best_x, monitor.best_aux)
    result = monitor.final_result(test.criteria)
    return solution_of(monitor.best_x, monitor.best_aux, result, **extras)
