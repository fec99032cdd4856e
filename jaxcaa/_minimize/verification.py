"""Check a candidate minimum with Newton's step, and take such steps while they find a way down.

A gradient method sees the stiffest directions first, and may take the point for a minimum once they
are solved. Newton's step shows the error of every entry in its own units, and also a saddle.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._minimize.descent import VALUE_ULPS
from jaxcaa._minimize.gradient_step import GradientStep, Local, Point
from jaxcaa._minimize.newton_step import NewtonStep, newton_step
from jaxcaa._solve import recording
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.error import ZERO
from jaxcaa._stopping.monitor import RUNNING
from jaxcaa._stopping.status import Status, first_status
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# A step that fails is divided by this, and the next may be this many times the last that did not.
_FACTOR = 4.0
# Where f no longer shows progress, the steps must shrink by this factor to go on.
_SHRINKING = 0.8
# An entry near zero is measured against this share of its size at the start.
_NEAR_ZERO = 0.01
# An entry's own relative error may be this many times the goal for its leaf.
_ENTRY_MARGIN = 10
# A flat valley is tried from the size of the entries down to this share of it.
_SHORTEST_PROBE = 0.01


class _State(NamedTuple):
    point: Point
    status: Any
    count: Any
    error: Any  # as `Solution.error_estimate`
    last_length: Array  # of Newton's step, relative to the entries
    has_fallen: Any  # f, by more than rounding, since the check began
    reach: Array  # how far the next move may go, in that measure


class _Verdict(NamedTuple):
    error: Array  # as `Solution.error_estimate`
    passed: Array
    close_enough: Array  # should nothing more be gained, as rounding may cause


class _Trial(NamedTuple):
    share: Array  # of the move
    point: Point
    count: Any
    accepted: Any
    fell: Any  # by more than rounding


def verified(
    problem: GradientStep, solution: Solution, is_candidate: Any, x0: PyTree, criteria: Criteria
) -> Solution:
    """The `aux` of `solution` is the `Point` at its value, without that value itself."""
    ops, step_size = trees.backend(x0), xp.asarray(solution.step_size)

    def advance(_: Array, state: _State) -> _State:
        sizes = _sizes(state.point.x, x0, _NEAR_ZERO)
        local = problem.near(state.point, step_size, sizes)
        after = _advance(local, state, x0, criteria, solution.status)
        return xp.select(state.status == RUNNING, after, state)

    one, status = xp.like(step_size, 1), xp.where(is_candidate, RUNNING, solution.status.code)
    point = solution.aux._replace(x=solution.value)
    first = _State(
        point, status, solution.num_evals, solution.error_estimate, one * np.inf, np.False_, one
    )
    end = ops.while_loop(lambda state: state.status == RUNNING, advance, ops.as_arrays(first))
    norm = trees.norm(problem.evaluation(end.point, step_size).residual)
    norm = xp.where(is_candidate, norm, solution.residual_norm)
    return dataclasses.replace(
        solution,
        value=end.point.x,
        status=Status(end.status),
        num_evals=end.count,
        residual_norm=norm,
        aux=end.point._replace(x=None),
        trace=recording.extend_to(solution.trace, end.count, norm),
        error_estimate=end.error,
    )


def _advance(
    local: Local, state: _State, x0: PyTree, criteria: Criteria, unchecked: Status
) -> _State:
    """One check, and a move if it finds one. Where no check is possible, `unchecked` stands."""
    point, running = state.point, state.status == RUNNING
    budget, sizes = xp.like(state.count, criteria.max_evals), _sizes(point.x, x0, 1.0)
    left = xp.where(running, budget - state.count, 0)
    newton = newton_step(local, sizes, left // local.product_cost)
    step = local.move(newton.step)
    length, verdict = _relative(step, sizes), _judge(step, newton, point.x, x0, criteria)
    passed, searches = verdict.passed, running & newton.is_known & newton.is_complete

    move = _with_escape(step, newton, local.project, sizes)
    distance, count = _relative(move, sizes), state.count + local.product_cost * newton.products
    share = xp.where(searches, xp.minimum(state.reach * trees.reciprocal(distance), 1.0), 0.0)
    # A move this short could not bring an entry to its goal. A point that has passed still gets
    # one try, which settles entries that are far smaller than their start.
    least = xp.minimum(xp.where(passed, 1.0, criteria.goal * trees.reciprocal(distance)), 0.5)
    trial = _search(local.reach, point, move, share, least, count, budget)
    goes_on = trial.accepted & (trial.fell | (length < _SHRINKING * state.last_length))

    # Newton's step cannot tell how far a flat valley falls, so try.
    valley = local.project(newton.along_flat)
    extent = _relative(valley, sizes)
    probes = searches & (extent > 0) & (passed | ~goes_on)
    valley, share = trees.scale(valley, trees.reciprocal(extent)), xp.like(extent, probes)
    least, margin = xp.like(extent, _SHORTEST_PROBE), _level_margin(local, point, newton, criteria)
    probe = _search(local.reach, point, valley, share, least, trial.count, budget, margin)
    trial = xp.select(probe.accepted, probe, trial._replace(count=probe.count))
    passed, goes_on = passed & ~probe.accepted, goes_on | probe.accepted

    out_of_budget = ~newton.is_complete | (~passed & ~trial.accepted & (trial.count >= budget))
    # A valley that is flat to within rounding may be all minima, and in float64 it will be. In
    # less, if f has been falling, it more likely goes on to fall too gently to show.
    is_unresolved = (extent > 0) & state.has_fallen & (criteria.eps > 1e-10)
    status = first_status(
        (out_of_budget, Status.MAX_EVALS),
        (~newton.is_known, unchecked),
        (goes_on & ~passed, Status(np.int32(RUNNING))),
        ((passed | verdict.close_enough) & ~is_unresolved, Status.CONVERGED),
        otherwise=Status.STALLED,
    )
    moves = goes_on | (passed & trial.accepted)
    # Where the least value is zero, even the last small corrections remove much of f.
    is_polish = verdict.error <= _ENTRY_MARGIN * criteria.goal
    is_polish &= abs(trial.point.value) < 0.9 * abs(point.value)
    return _State(
        point=trees.backend(x0).replace_if(moves, trial.point, point),
        status=status,
        count=trial.count,
        error=xp.where(newton.is_known, xp.maximum(verdict.error, criteria.eps), state.error),
        last_length=length,
        has_fallen=state.has_fallen | (goes_on & trial.fell & ~is_polish),
        reach=xp.maximum(_FACTOR * trial.share * distance, 1.0),
    )


def _judge(step: PyTree, newton: NewtonStep, x: PyTree, x0: PyTree, criteria: Criteria) -> _Verdict:
    """Take Newton's step for the error of `x`."""
    error, entry_error = _leaf_error(step, x, x0), _relative(step, _sizes(x, x0, _NEAR_ZERO))
    passed = (error <= criteria.goal) & (entry_error <= _ENTRY_MARGIN * criteria.goal)
    passed |= trees.largest(step) <= _zero_level(x0)
    is_saddle = trees.largest(newton.downhill) > 0
    felt = _unless_near_zero(step, x, newton.influence, criteria.goal)
    close_enough = _relative(felt, _sizes(x, x0, 1.0)) <= criteria.error_limit
    return _Verdict(error, passed & ~is_saddle, close_enough)


def _search(
    reach: Callable[[PyTree], tuple[Point, Array]],
    start: Point,
    move: PyTree,
    share: Array,
    least: Array,
    count: Array,
    budget: Array,
    margin: Any = 0.0,
) -> _Trial:
    """Shorten `move` until the objective falls by `margin`. With a `share` of 0, try nothing."""
    ops, eps = trees.backend(start.x), trees.coarsest_eps(start.x)

    def goes_on(trial: _Trial) -> Array:
        return ~trial.accepted & (trial.share > least) & (trial.count < budget)

    def attempt(_: Array, trial: _Trial) -> _Trial:
        point, penalty_rise = reach(trees.scale(move, trial.share))
        moved = trees.subtract(point.x, start.x)
        slopes = trees.inner(trees.add(start.gradient, point.gradient), moved) / 2
        change, noise = point.value - start.value, VALUE_ULPS * eps * abs(start.value)
        # Values drown in rounding long before slopes do.
        rise = xp.where(abs(change) <= noise, slopes, change) + penalty_rise
        accepted = (rise < -margin) & xp.isfinite(slopes) & xp.isfinite(change)
        share = xp.where(accepted, trial.share, trial.share / _FACTOR)
        after = _Trial(share, point, trial.count + 1, accepted, rise < -noise)
        return xp.select(goes_on(trial), after, trial)

    first = _Trial(share, start, count, np.False_, np.False_)
    return ops.while_loop(goes_on, attempt, ops.as_arrays(first))


def _level_margin(local: Local, point: Point, newton: NewtonStep, criteria: Criteria) -> Array:
    """How far f may fall in a move along a level valley, even where its least value is zero.

    The terms are the rounding of f, the rounding of x, and the point's height above the floor.
    """
    by_rounding_x = newton.stiffness * (2 * criteria.eps) ** 2
    above_floor = 2 * abs(trees.inner(local.gradient, local.move(newton.step)))
    return criteria.eps**0.5 * abs(point.value) + by_rounding_x + above_floor


def _with_escape(step: PyTree, newton: NewtonStep, project: Any, sizes: PyTree) -> PyTree:
    """At a saddle, also move some entry by its own size."""
    downhill = project(newton.downhill)
    length = _relative(downhill, sizes)
    return trees.add(
        step, trees.scale(downhill, xp.where(length > 0, trees.reciprocal(length), 0.0))
    )


def _zero_level(x0: PyTree) -> Array:
    return ZERO * xp.minimum(trees.largest(x0), 1.0)


def _unless_near_zero(step: PyTree, x: PyTree, influence: PyTree, goal: float) -> PyTree:
    """Without the entries that are small by chance, not by their units, and suit their leaf's goal.

    After a warm start, only the curvature tells the two apart.
    """

    def without(step: Array, leaf: Array, influence: Array) -> Array:
        is_near_zero = (influence < _NEAR_ZERO) & (abs(step) <= goal * trees.largest(leaf))
        return xp.where(is_near_zero, 0, step)

    return trees.each(without, step, x, influence)


def _leaf_size(leaf: Array, start: Array) -> Array:
    """Of a leaf that has all but vanished, only the start tells the units."""
    first = trees.largest(start)
    least = _NEAR_ZERO**2 * xp.where(first > 0, xp.minimum(first, 1.0), xp.like(first, 1))
    return xp.where(trees.largest(leaf) > ZERO**0.5 * least, trees.largest(leaf), least)


def _sizes(x: PyTree, x0: PyTree, share: float) -> PyTree:
    """The size of each entry: its own, or if that is less, a share of what it was at the start."""

    def size(leaf: Array, start: Array) -> Array:
        own, first = abs(trees.widen(leaf)), abs(trees.widen(start))
        whole = xp.like(own, _leaf_size(leaf, start))
        hint = xp.where(first > 0, xp.minimum(first, whole), whole)
        return xp.maximum(own, share * hint).astype(trees.widen(leaf).dtype)

    return trees.each(size, x, x0)


def _relative(move: PyTree, sizes: PyTree) -> Array:
    return trees.largest(trees.each(lambda a, size: trees.widen(a) / size, move, sizes))


def _leaf_error(step: PyTree, x: PyTree, x0: PyTree) -> Array:
    errors = jax.tree.map(lambda s, *leaf: trees.largest(s) / _leaf_size(*leaf), step, x, x0)
    return xp.largest(trees.per_leaf(jax.tree.leaves(errors), x))
