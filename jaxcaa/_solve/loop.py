"""The loop of a fixed-point solve, in JAX or in NumPy: evaluate, step, check."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import control
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Stepper
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.solution import Solution, solution_of
from jaxcaa._stopping import monitor as monitors
from jaxcaa._stopping.evidence import HeadStart


class _Run(NamedTuple):
    x: PyTree  # the point to evaluate next
    state: Any  # the stepper's
    monitor: monitors.Monitor


def iterate(
    evaluate: Callable[[PyTree, Any], Evaluation],
    stepper: Stepper,
    x0: PyTree,
    blank_aux: Any,
    valid: Any,
    options: Options,
    head_start: HeadStart | None = None,
) -> Solution:
    """Run until the monitor stops. `evaluate` gets the point, and the stepper's state."""
    criteria = options.criteria.for_each_dtype()
    period = stepper.period
    show = ProgressPrinter()

    def step(count: Array, run: _Run) -> _Run:
        x, state, monitor = run
        evaluation = stepper.measure(state, evaluate(x, state), monitor.scales, monitor.is_running)
        x, state, report = stepper.step(state, count, evaluation)
        ends_cycle = stepper.ends_cycle(count)
        monitor, rescales = monitors.observe(
            monitor, count + 1, ends_cycle, evaluation, report, criteria
        )
        monitor = monitors.confirm(monitor, count + 1, evaluation, x0, criteria)
        if monitor.scales is not None:
            state = stepper.forget(state, rescales, monitor.numbers.result.best.merit)
        if options.progress:
            show(monitor.numbers.result, monitor.numbers.seen.first_norm)
        return _Run(x, state, monitor)

    monitor = monitors.start(x0, blank_aux, valid, period, criteria, not options.is_linear)
    x = x0
    if head_start is not None:
        x = head_start.x
        monitor = monitors.resumed(monitor, head_start.earlier, head_start.result)
    first = _Run(x, stepper.start(x0), monitor)
    _, state, monitor = control.while_loop(lambda run: run.monitor.is_running, step, first)
    value, aux = monitor.best
    result = monitors.final_result(monitor, criteria)
    return solution_of(value, aux, result, **stepper.results(state, value, aux))
