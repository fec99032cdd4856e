"""The first phase of a solve: heavy-ball steps, with no window and few checks.

For most cheap maps this is the whole solve. It ends in one of two ways. Either a point passes the
stopping test and nothing about it is in doubt, or the method takes over from the best point. So it
need not deal with any hard case, only notice it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._cheap_maps import stuck_entries
from jaxcaa._cheap_maps.cheap_map import CheapMap
from jaxcaa._cheap_maps.pace import Pace, Secant
from jaxcaa._limits import leaving
from jaxcaa._limits.limits import Limits, kept_from_underflow, negligible_beside, unlimited
from jaxcaa._limits.signs import Signs
from jaxcaa._methods.evaluation import RawEvaluation
from jaxcaa._stopping import error, small_entries
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import Earlier, HeadStart
from jaxcaa._stopping.result import Best, Result
from jaxcaa._stopping.status import RUNNING, Status, first_status
from jaxcaa._stopping.stopping_test import Candidate, StoppingTest

# So many first steps have at most this many evaluations.
_SHORT_STEPS = 6
_SHORT = 8


class _Point(NamedTuple):
    x: PyTree
    fx: PyTree
    aux: Any


class _Sizes(NamedTuple):
    norm: Array  # of the residual
    relative: Array  # the residual of the worst leaf
    rounding_level: Array  # the norm of the point's rounding errors
    peaks: Array  # each leaf's largest entry


class _Run(NamedTuple):
    previous: PyTree
    x: PyTree  # the point to evaluate next
    pace: Pace
    signs: Signs
    best: _Point
    best_sizes: _Sizes
    is_stuck: PyTree  # for each entry of the best point; see `stuck_entries.py`
    earlier: Earlier
    num_evals: Count
    has_passed: Flag
    is_running: Flag


def run(
    problem: CheapMap, x0: PyTree, blank_aux: Any, valid: Flag, degree: int, test: StoppingTest
) -> HeadStart:
    zero = trees.zero(x0)
    first = _Run(
        previous=x0,
        x=x0,
        pace=Pace.start(zero),
        signs=Signs.of_start(x0, has_meaning=not problem.is_linear),
        best=_Point(x=x0, fx=x0, aux=blank_aux),
        best_sizes=_Sizes(
            norm=zero + np.inf,
            relative=zero + np.inf,
            rounding_level=zero,
            peaks=leafwise.zeros(x0),
        ),
        is_stuck=stuck_entries.start(x0),
        earlier=Earlier.nothing(x0),
        num_evals=np.int32(0),
        has_passed=np.False_,
        is_running=valid,
    )
    step = functools.partial(_step, problem, degree, test)
    last = control.while_loop(lambda run: run.is_running, step, first)
    return _conclude(problem, last, x0, valid, test)


def _step(problem: CheapMap, degree: int, test: StoppingTest, count: Array, run: _Run) -> _Run:
    """Several evaluations, of which the last is checked."""
    length = _length(count, degree)
    previous, x = _unchecked_steps(problem, run, length - 1)
    evaluation = problem.evaluate(x)
    num_evals = xp.where(run.is_running, run.num_evals + length, run.num_evals)
    checked, secant = _check(problem, run, count, evaluation, test)

    pace, decision = run.pace.after(count, secant, length, num_evals)
    old_image = problem.plain_step(run.best.x, run.best.fx)
    image = xp.select(decision.goes_back, old_image, problem.plain_step(x, evaluation.fx))
    origin = xp.select(pace.s > 0, previous, old_image)
    guard = run._replace(signs=checked.signs)
    # The method needs most of the budget if this phase turns out to be of no use.
    is_spent = num_evals + degree > xp.like(num_evals, test.criteria.max_evals) // 4
    return checked._replace(
        previous=x,
        x=_beyond(problem, guard, image, origin, pace.s**2 + decision.jump),
        pace=pace,
        num_evals=num_evals,
        is_running=run.is_running & ~checked.has_passed & ~decision.gives_up & ~is_spent,
    )


def _unchecked_steps(problem: CheapMap, run: _Run, number: Array) -> tuple[PyTree, PyTree]:
    """The last two points."""

    def advance(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        previous, x = pair
        return x, _beyond(problem, run, problem.plain_step(x), previous, run.pace.s**2)

    previous, x = control.repeat(number, advance, (run.previous, run.x))
    if problem.is_linear:
        return previous, x
    return previous, kept_from_underflow(x, run.x, negligible_beside(run.best_sizes.peaks, x))


def _check(
    problem: CheapMap, run: _Run, count: Array, evaluation: RawEvaluation, test: StoppingTest
) -> tuple[_Run, Secant]:
    """Whether the point is the best so far, and whether it is the answer."""
    criteria = test.criteria
    sizes, secant, gain = _measure(evaluation, run, criteria)
    is_usable = run.is_running & xp.isfinite(sizes.norm)
    earlier = xp.select((count == 0) & is_usable, Earlier.of_start(*sizes), run.earlier)
    gain = xp.where((count > 0) & is_usable, gain, 0.0)
    earlier = earlier._replace(gain=xp.maximum(earlier.gain, gain))
    passes = is_usable & test.passes(_candidate(evaluation, sizes, earlier))
    is_best = passes | run.is_running & ((count == 0) | (sizes.norm < run.best_sizes.norm))
    best_sizes = xp.select(is_best, sizes, run.best_sizes)

    # Whether extrapolation has gone where plain steps cannot.
    is_stuck = run.is_stuck
    signs = run.signs
    if not problem.is_linear:
        harmless = stuck_entries.harmless_distance(sizes.peaks, criteria)
        harmless = xp.where(run.pace.has_extrapolated, harmless, np.inf)
        limits = problem.limits or unlimited(evaluation.x)
        now = stuck_entries.after_move(is_stuck, evaluation, run.best.x, limits, harmless)
        is_stuck = control.replace_if(is_best, now, is_stuck)
        is_due = is_usable & signs.has_limits
        signs = control.update_if(is_due, lambda signs: signs.after_image(evaluation.fx), signs)

    checked = run._replace(
        signs=signs,
        best=control.replace_if(
            is_best, _Point(evaluation.x, evaluation.fx, evaluation.aux), run.best
        ),
        best_sizes=best_sizes,
        is_stuck=is_stuck,
        earlier=earlier._replace(peaks=xp.maximum(earlier.peaks, best_sizes.peaks)),
        has_passed=run.has_passed | passes,
    )
    return checked, secant


def _beyond(problem: CheapMap, run: _Run, image: PyTree, origin: PyTree, factor: Array) -> PyTree:
    """`image + factor * (image - origin)`, or `image` if that is outside the limits."""
    point = trees.add(image, trees.scale(trees.change(image, origin), factor))
    if problem.is_linear:
        return point

    def inside() -> PyTree:
        least = negligible_beside(run.best_sizes.peaks, image)
        return _limits(problem, run).or_plain_step(point, image, least)

    has_limits = run.signs.has_limits | (problem.limits is not None)
    return control.spare_unless(run.is_running & has_limits & (factor != 0), inside, lambda: point)


def _length(count: Array, degree: int) -> Array:
    """The start is checked by itself, and the next steps are short for the sake of easy maps."""
    length = xp.where(count <= _SHORT_STEPS, np.int32(min(_SHORT, degree)), np.int32(degree))
    return xp.where(count == 0, np.int32(1), length)


def _limits(problem: CheapMap, run: _Run) -> Limits:
    return run.signs.limits(problem.limits or unlimited(run.x))


def _measure(
    evaluation: RawEvaluation, run: _Run, criteria: Criteria
) -> tuple[_Sizes, Secant, Array]:
    """Also the secant from the best point, and the gain along it."""
    point = trees.each(trees.finite_part, evaluation.x)
    best = run.best
    change = trees.subtract(evaluation.residual, trees.change(best.fx, best.x))
    move = trees.change(evaluation.x, best.x)
    (residuals, changes, peaks, moves), norms = leafwise.magnitudes(
        evaluation.residual, change, point, move, normed=3
    )
    units = error.units_of(peaks, residuals, xp.maximum(run.earlier.peaks, peaks), criteria)
    sizes = _Sizes(
        # An entry that has overflowed between two checks has no residual to show it.
        norm=xp.where(xp.largest(moves) == np.inf, np.inf, leafwise.joint_norm(norms[0])),
        relative=xp.largest(residuals / units),
        rounding_level=criteria.rounding_level(norms[2]),
        peaks=peaks,
    )
    secant = Secant(old=run.best_sizes.norm, new=sizes.norm, change=leafwise.joint_norm(norms[1]))
    # At least the sum of both residuals. Their difference would vanish where the map is level.
    responses = 2 * residuals + changes
    return sizes, secant, error.gain_along(moves, responses, units, criteria)


def _candidate(evaluation: RawEvaluation, sizes: _Sizes, earlier: Earlier) -> Candidate:
    return Candidate(
        # Far enough out, x + 1 rounds to x, and a small residual says nothing.
        is_eligible=sizes.rounding_level <= earlier.resolution,
        norm=sizes.norm,
        scaled_norm=sizes.norm,
        relative=sizes.relative,
        rounding_level=sizes.rounding_level,
        first_norm=earlier.first_norm,
        gain=earlier.gain,
        passed=evaluation.passed,
    )


def _conclude(
    problem: CheapMap, run: _Run, x0: PyTree, valid: Flag, test: StoppingTest
) -> HeadStart:
    criteria = test.criteria
    x, fx, aux = run.best
    sizes = run.best_sizes
    converged = run.has_passed
    if test.estimates_error and not problem.is_linear:
        converged &= ~_has_doubtful_entry(RawEvaluation(x, fx), x0, _limits(problem, run), criteria)
    num_evals = run.num_evals
    earlier = run.earlier
    if not problem.is_linear:
        harmless = stuck_entries.harmless_distance(sizes.peaks, criteria)
        has_probed, has_overrun = stuck_entries.probe(problem, run.is_stuck, x, x0, harmless)
        num_evals = xp.where(has_probed, num_evals + 1, num_evals)
        converged &= ~has_overrun
        x = xp.select(has_overrun, x0, x)
        # A move through a range of fixed points says nothing of the gain at the answer.
        earlier = earlier._replace(gain=xp.where(has_overrun, 0.0, earlier.gain))

    estimate = error.estimate(run.earlier.gain, sizes.relative, criteria)
    estimate = error.with_unseen(estimate, sizes.relative, run.earlier.first_relative, criteria)
    status = first_status(
        (~valid, Status.INVALID_ARGUMENT),
        (converged, Status.CONVERGED),
        (xp.isnan(sizes.norm), Status.NONFINITE),
        (criteria.is_spent(num_evals), Status.MAX_EVALS),
        otherwise=RUNNING,
    )
    result = Result(
        status=status,
        num_evals=num_evals,
        error=xp.where(xp.isfinite(sizes.norm), estimate, np.inf),
        best=Best(
            norm=sizes.norm,
            scaled_norm=sizes.norm,
            relative=sizes.relative,
            signal=sizes.relative,
            is_rounding=np.False_,
        ),
    )
    return HeadStart(x, aux, result, earlier)


def _has_doubtful_entry(
    evaluation: RawEvaluation, x0: PyTree, limits: Limits, criteria: Criteria
) -> Array:
    """Whether some entry is too small for the norms to vouch for it."""
    no_growth = trees.each(xp.zeros_like, evaluation.x)
    growth = leaving.growth_rates(limits, evaluation.x, evaluation.fx, no_growth, is_first=np.True_)
    is_doubtful = leaving.fastest(limits, growth) > 0
    if criteria.size > leafwise.count(x0):
        unjudged = small_entries.start(x0)
        _, is_unsettled = small_entries.judge(unjudged, evaluation, evaluation.x, x0, criteria)
        is_doubtful |= is_unsettled
    return is_doubtful
