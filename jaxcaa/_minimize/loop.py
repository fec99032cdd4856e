"""The loop of `minimize`: a gradient method, and then Newton's check of its result.

It calls `f` in one place, as `f` may hold a solve of its own, which takes seconds to compile. So
the check does not call `f`, but names the next point, as a method does. That keeps the states of
both in memory at once, so a long `x` is checked in a second loop, unless `f` does hold a solve.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import batching, control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.stepper import Wrapped
from jaxcaa._minimize import stop as stops
from jaxcaa._minimize import verification
from jaxcaa._minimize.check_state import Check, Progress
from jaxcaa._minimize.descent import Descent, Sample, blank_sample
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._minimize.steppers import stepper_for
from jaxcaa._minimize.stop import Stop
from jaxcaa._solve import recording
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.solution import Solution, solution_of
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.result import Result
from jaxcaa._stopping.status import Status
from jaxcaa._stopping.stopping_test import StoppingTest
from jaxcaa._tracing import staging

# After a residual that looks small, a quasi-Newton method's next steps may yet find a flat
# direction. So this many points in a row must pass: see `test_a_valley_of_minima_is_converged`.
_CONFIRMATIONS = 3
# From this many entries to a leaf on, memory counts for more than the time to compile.
_LONG_LEAF = 2048


class _Run(NamedTuple):
    x: PyTree  # the point to evaluate next
    best: Point
    stop: Stop
    check: Check | None = None
    # For the gradient method alone.
    state: Any = None  # the stepper's
    anchor: PyTree = None  # an earlier point, for the estimate of the error
    first: Sample | None = None  # the start, if a tolerance refers to its residual

    @property
    def result(self) -> Result:
        if self.check is None:
            return self.stop.result
        progress = self.check.progress
        return self.stop.result._replace(
            status=progress.status, num_evals=progress.num_evals, error=progress.error
        )


class Loop:
    def __init__(
        self,
        problem: GradientStep,
        x0: PyTree,
        options: Options,
        descent: Criteria,
        least_error: Array | float = 0.0,
    ) -> None:
        """`x0` is the user's own start, which suggests each entry's units. `descent` holds the
        gradient method's share of the budget."""
        self.problem = problem
        self.x0 = x0
        self.options = options
        self.criteria = options.criteria
        self.descent_test = StoppingTest.chosen(descent, is_users_own=False)
        self.least_error = least_error
        self.stepper = stepper_for(problem, x0, options)
        self.show = ProgressPrinter()

    def run(self, start: Point, valid: Flag) -> tuple[Solution, Flag]:
        """Also says whether the gradient method used up its share of the budget."""
        is_checked = self.criteria.estimates_error
        is_long = trees.size(self.x0) >= _LONG_LEAF * leafwise.count(self.x0)
        is_apart = is_checked and is_long and not staging.has_open_loop(self.problem.first_order)
        stop = Stop.start(self.x0, valid)
        first = _Run(
            x=start.x,
            best=start,
            stop=stop,
            state=self.stepper.start(start.x),
            anchor=trees.each(xp.zeros_like, self.x0),
            first=blank_sample(self.x0) if not is_checked and self.problem.is_constrained else None,
        )
        if is_checked and not is_apart:
            waiting = Progress.after_descent(stop.result, is_candidate=xp.NO)
            first = first._replace(check=Check.start(self.problem, start, waiting))

        run = self._until_ended(self._descend_and_verify, first)
        best, result = self._verified_apart(run) if is_apart else (run.best, run.result)
        return self._solution(run, best, result), self._is_cut_short(run.stop.result)

    def _until_ended(self, step: Callable[[Array, _Run], _Run], first: _Run) -> _Run:
        def shown_step(count: Array, run: _Run) -> _Run:
            run = step(count, run)
            if self.options.progress:
                self.show(run.result, run.stop.evidence.first_norm)
            return run

        return control.while_loop(lambda run: run.result.is_running, shown_step, first)

    def _descend_and_verify(self, count: Array, run: _Run) -> _Run:
        point = self.problem.at(run.x)
        return self._verify(self._descend(count, run, point), point)

    def _descend(self, count: Array, run: _Run, point: Point) -> _Run:
        descends = run.stop.result.is_running
        raw = self.problem.evaluation(point, _step_size(run.state))
        evaluation = raw.measured(is_running=descends)
        x, state, report = self.stepper.step(run.state, count, evaluation)
        first, first_norm = self.problem.first_residual(run.first, count, evaluation)
        confirmations = _CONFIRMATIONS if self.options.method is None else 1
        stop, is_best, is_anchor = stops.check(
            run.stop, run.anchor, evaluation, report, first_norm, confirmations, self.descent_test
        )
        check = run.check
        if check is not None:
            progress = xp.select(descends, self._handed_over(stop.result), check.progress)
            check = check._replace(progress=progress)
        return _Run(
            x=x,
            best=control.replace_if(is_best, point, run.best),
            stop=stop,
            check=check,
            state=state,
            anchor=control.replace_if(is_anchor, run.x, run.anchor),
            first=first,
        )

    def _verify(self, run: _Run, point: Point) -> _Run:
        if run.check is None:
            return run
        # Under `vmap`, all members begin their checks together.
        is_due = ~batching.any_member(run.stop.result.is_running)
        check, best = verification.advance(
            self.problem,
            run.check,
            point=run.best,
            answer=point,
            is_due=is_due,
            step_size=run.stop.best_step_size,
            x0=self.x0,
            criteria=self.criteria,
        )
        x = control.replace_if(is_due, check.question.x, run.x)
        return run._replace(x=x, best=best, check=check)

    def _verified_apart(self, descended: _Run) -> tuple[Point, Result]:
        best = descended.best
        progress = self._handed_over(descended.stop.result)

        def step(count: Array, run: _Run) -> _Run:
            at_question = functools.partial(self.problem.at, run.x)
            return self._verify(run, control.when(count > 0, at_question, lambda: run.best))

        # Inside a branch, the check's state is not allocated until the first loop has ended.
        def verified() -> tuple[Point, Result]:
            check = Check.start(self.problem, best, progress)
            end = self._until_ended(step, _Run(best.x, best, descended.stop, check))
            return end.best, end.result

        return control.when(progress.is_running, verified, lambda: (best, descended.result))

    def _is_cut_short(self, descent: Result) -> Flag:
        has_run_out = descent.status == Status.MAX_EVALS.code
        return has_run_out & ~self.criteria.is_spent(descent.num_evals)

    def _handed_over(self, descent: Result) -> Progress:
        status = descent.status
        is_candidate = (status == Status.CONVERGED.code) | (status == Status.STALLED.code)
        progress = Progress.after_descent(descent, is_candidate | self._is_cut_short(descent))
        return progress._replace(
            error=xp.maximum(descent.error, self.least_error),
            # After a first round that failed, f is known to fall along any flat valley.
            has_fallen=xp.like(descent.error, self.least_error) > 0,
        )

    def _solution(self, run: _Run, best: Point, result: Result) -> Solution:
        step_size = run.stop.best_step_size
        is_misled = self.problem.limits_disturb_prox(best, step_size, self.criteria.goal)
        is_misled &= result.status == Status.CONVERGED.code
        status = xp.where(is_misled, Status.INVALID_ARGUMENT.code, result.status)
        result = result._replace(status=status)
        aux = Descent(best.value, best.gradient, step_size)
        extras = self.stepper.results(run.state, best.x, aux)
        if self.criteria.estimates_error:
            # The check may have moved the point.
            norm = trees.norm(self.problem.residual(best, step_size))
            norm = xp.where(result.num_evals > run.stop.result.num_evals, norm, result.best.norm)
            result = result._replace(best=result.best._replace(norm=norm))
            extras["trace"] = recording.extend_to(extras.get("trace"), result.num_evals, norm)
        return solution_of(best.x, best.aux, result, step_size=step_size, **extras)


def _step_size(state: Any) -> Array:
    """Of the method inside any wrappers."""
    return _step_size(state.inner) if isinstance(state, Wrapped) else state.step_size
