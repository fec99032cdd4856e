"""The loop of `minimize`: a gradient method, and then Newton's check of its result.

It calls `f` in one place, as `f` may hold a solve of its own, which takes seconds to compile. So
the check does not call `f`, but names the next point, as a method does. That keeps the states of
both in memory at once, so a long `x` is checked in a second loop, unless `f` does hold a solve.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import batching, control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._history.predicting import WithHistory
from jaxcaa._limits.confined import confined
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Stepper
from jaxcaa._minimize import stop as stops
from jaxcaa._minimize import verification
from jaxcaa._minimize.descent import Descent, Sample, blank_sample
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._minimize.quasi_newton import QuasiNewton
from jaxcaa._minimize.shrinking_step import ShrinkingStep
from jaxcaa._solve import recording
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.solution import Solution, solution_of
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import Result
from jaxcaa._stopping.status import RUNNING, Status
from jaxcaa._tracing import staging

# After a residual that looks small, a quasi-Newton method's next steps may yet find a flat
# direction. So this many points in a row must pass.
_CONFIRMATIONS = 3
# From this many entries to a leaf on, memory counts for more than the time to compile.
_LONG_LEAF = 2048


class _Run(NamedTuple):
    x: PyTree  # the point to evaluate next
    state: Any  # the stepper's
    stop: stops.Stop
    best: Point
    anchor: PyTree  # an earlier point, for the estimate of the error
    first: Sample | None  # the start, if a tolerance refers to its residual
    check: verification.Check | None

    @property
    def result(self) -> Result:
        found = self.stop.result
        return found if self.check is None else Result(*self.check.progress[:3], found.best)


def minimized(
    problem: GradientStep,
    start: Point,
    x0: PyTree,
    valid: Any,
    options: Options,
    descent: Criteria,
    least_error: Any = 0.0,
) -> tuple[Solution, Any]:
    """From `start.x`. Also says whether the gradient method used up its share of the budget.

    `descent` holds that share, and `x0` is the user's own start, which suggests each entry's units.
    """
    stepper = _stepper(problem, x0, options)
    criteria = options.criteria
    show = ProgressPrinter()
    confirmations = _CONFIRMATIONS if options.method is None else 1

    def is_cut_short(result: Result) -> Array:
        return (result.status == Status.MAX_EVALS.code) & (
            result.num_evals < xp.like(result.num_evals, criteria.max_evals)
        )

    def handed_over(result: Result) -> verification.Progress:
        status, spent, error, _ = result
        is_candidate = (status == Status.CONVERGED.code) | (status == Status.STALLED.code)
        is_candidate |= is_cut_short(result)
        # After a first round that failed, f is known to fall along any flat valley.
        error, has_fallen = xp.maximum(error, least_error), xp.like(error, least_error) > 0
        return verification.begin(status, is_candidate, spent, error, has_fallen)

    def descend(count: Array, run: _Run, point: Point) -> _Run:
        descends = run.stop.result.status == RUNNING.code
        evaluation = problem.evaluation(point, _step_size(run.state)).measured(is_running=descends)
        x, state, report = stepper.step(run.state, count, evaluation)
        first, first_norm = problem.first_residual(run.first, count, evaluation)
        stop, is_best, is_anchor = stops.check(
            run.stop, run.anchor, evaluation, report, first_norm, confirmations, descent
        )
        best = control.replace_if(is_best, point, run.best)
        check = run.check
        if check is not None:
            progress = xp.select(descends, handed_over(stop.result), check.progress)
            check = check._replace(progress=progress)
        anchor = control.replace_if(is_anchor, run.x, run.anchor)
        return _Run(x, state, stop, best, anchor, first, check)

    def verify(run: _Run, point: Point) -> _Run:
        if run.check is None:
            return run
        # Under `vmap`, all members begin their checks together.
        is_due = ~batching.any_member(run.stop.result.status == RUNNING.code)
        check, best = verification.advance(
            problem, run.check, run.best, point, is_due, run.stop.best_step_size, x0, criteria
        )
        x = control.replace_if(is_due, check.question.x, run.x)
        return run._replace(x=x, best=best, check=check)

    def until_ended(run: _Run, descends: bool) -> _Run:
        def step(count: Array, run: _Run) -> _Run:
            if descends:
                run = descend(count, run, point := problem.at(run.x))
            else:
                point = control.when(count > 0, lambda: problem.at(run.x), lambda: run.best)
            run = verify(run, point)
            if options.progress:
                show(run.result, run.stop.seen.first_norm)
            return run

        return control.while_loop(lambda run: run.result.status == RUNNING.code, step, run)

    def verify_afterwards() -> tuple[Point, Result]:
        check = verification.start(problem, run.best, run.stop.result)
        check = check._replace(progress=handed_over(run.stop.result))
        end = until_ended(
            _Run(
                x=run.best.x,
                state=None,
                stop=run.stop,
                best=run.best,
                anchor=None,
                first=None,
                check=check,
            ),
            False,
        )
        return end.best, end.result

    stop = stops.start(x0, valid)
    zeros = trees.each(xp.zeros_like, x0)
    is_checked = criteria.estimates_error
    is_long = trees.size(x0) >= _LONG_LEAF * leafwise.count(x0)
    is_apart = is_checked and is_long and not staging.has_open_loop(problem.first_order)
    check = verification.start(problem, start, stop.result) if is_checked and not is_apart else None
    first = blank_sample(x0) if not is_checked and problem.is_constrained else None
    run = until_ended(
        _Run(
            x=start.x,
            state=stepper.start(start.x),
            stop=stop,
            best=start,
            anchor=zeros,
            first=first,
            check=check,
        ),
        True,
    )

    best = run.best
    result = run.result
    step_size = run.stop.best_step_size
    if is_apart:
        # Inside a branch, the check's state is not allocated until the first loop has ended.
        is_due = handed_over(result).status == RUNNING.code
        best, result = control.when(is_due, verify_afterwards, lambda: (run.best, run.result))
    is_misled = problem.limits_disturb_prox(best, step_size, criteria.goal)
    is_misled &= result.status == Status.CONVERGED.code
    result = result._replace(
        status=xp.where(is_misled, Status.INVALID_ARGUMENT.code, result.status)
    )
    extras = stepper.results(run.state, best.x, Descent(best.value, best.gradient, step_size))
    if is_checked:
        norm = trees.norm(problem.residual(best, step_size))
        norm = xp.where(result.num_evals > run.stop.result.num_evals, norm, result.best.norm)
        result = result._replace(best=result.best._replace(norm=norm))
        extras["trace"] = recording.extend_to(extras.get("trace"), result.num_evals, norm)
    solution = solution_of(best.x, best.aux, result, step_size=step_size, **extras)
    return solution, is_cut_short(run.stop.result)


def _stepper(problem: GradientStep, x0: PyTree, options: Options) -> Stepper:
    stepper: Stepper
    if options.method is None:
        stepper = QuasiNewton(problem, 20 if trees.size(x0) < 2048 else 10)
    else:
        inner = options.method._stepper(x0, options.workload._replace(may_sketch=False))
        stepper = ShrinkingStep(problem, confined(inner, problem.limits))
    if options.history is not None:
        stepper = _WithInverseHessian(stepper, options.history, None)
    return recording.recorded(stepper, options.trace_length)


def _step_size(state: Any) -> Array:
    """Of the method inside any wrappers."""
    return state.step_size if hasattr(state, "step_size") else _step_size(state[0])


class _WithInverseHessian(WithHistory):
    """It learns from gradients, which unlike residuals do not change with the step size."""

    def image_and_residual(self, evaluation: Evaluation) -> tuple[PyTree, PyTree]:
        return evaluation.x, trees.scale(evaluation.residual, 1 / evaluation.aux.step_size)

    def step_size(self, aux: Descent) -> Array:
        return aux.step_size
