"""Decide, on small arrays, which point of a solve is its best, and when and why it ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.method import Report
from jaxcaa._methods.reading import Sizes, joint_norm
from jaxcaa._solve import accuracy, balance, stalling
from jaxcaa._solve.accuracy import Accuracy
from jaxcaa._solve.options import Options
from jaxcaa._solve.status import Status

RUNNING = -1
# The error that may count as converged where rounding allows no better.
_ROUNDING_ERROR_LIMIT = 0.01


class Best(NamedTuple):
    """Of the best point so far."""

    norm: Array  # of the residual
    merit: Array  # the same, with the leaves weighed
    relative: Array  # as `Accuracy.worst`
    signal: Array  # as `Accuracy.worst_signal`
    is_rounding: Array
    step_size: Array


class First(NamedTuple):
    """Of the start. All are inf until a residual is finite."""

    norm: Array
    relative: Array
    level: Array  # of rounding


class Monitor(NamedTuple):
    status: Array
    num_evals: Array
    error: Array  # of the best point
    best: Best
    first: First
    peak_norm: Array
    passes: Array  # points in a row that have passed the default test
    step_size: Array  # of the map that `minimize` evaluated last; else 1
    balance: balance.Balance
    gauge: accuracy.Gauge
    records: stalling.Records


class _Now(NamedTuple):
    norm: Array  # of the residual
    level: Array  # of rounding, in that norm
    usable: Array  # kept, and finite
    point: Accuracy


class Verdict(NamedTuple):
    is_best: Array
    is_anchor: Array
    reweighed: Array
    norm: Array


def start(like: Array, valid: Array) -> Monitor:
    """`like` has an entry for each leaf."""
    unknown, one = jnp.full((), jnp.inf, like.dtype), jnp.ones((), like.dtype)
    return Monitor(
        status=jnp.where(valid, RUNNING, Status.INVALID_ARGUMENT.code),
        num_evals=jnp.int32(0),
        error=unknown,
        best=Best(unknown, unknown, unknown, unknown, jnp.asarray(False), one),
        first=First(unknown, unknown, unknown),
        peak_norm=jnp.zeros_like(one),
        passes=jnp.int32(0),
        step_size=one,
        balance=balance.start(like),
        gauge=accuracy.start(like),
        records=stalling.start(like.dtype),
    )


def observe(
    before: Monitor, sizes: Sizes, report: Report, passed: Array | None, options: Options
) -> tuple[Monitor, Verdict]:
    """Take in one evaluation. `passed` is the result of the user's own test, if there is one."""
    seen, now = _take_note(_with_step_size(before, report), sizes, report, options)
    by_estimate = passed is None and options.estimates_error
    # Far enough out, x + 1 rounds to x. A small residual there says nothing.
    resolved = now.level <= jnp.maximum(seen.peak_norm / 2, 2 * seen.first.level)
    eligible = now.usable & resolved & (report.eligible | (now.norm == 0))
    if by_estimate:
        converged = eligible & (
            seen.passes >= jnp.where(now.norm == 0, 1, options.method._confirmations)
        )
    elif passed is None:
        converged = eligible & (now.norm <= _tolerance(seen.first, now.level, options))
    else:
        converged = passed & jnp.isfinite(now.norm)

    here = _as_best(seen, sizes, now.point)
    improves = converged | (eligible & (here.merit < seen.best.merit))
    # The start stands in until some point is eligible.
    is_best = improves | (before.num_evals == 0)
    best = _trees.select(
        is_best, here._replace(merit=jnp.where(improves, here.merit, jnp.inf)), seen.best
    )
    stalled = eligible & ~converged & _has_stalled(seen, now.point, options)
    error = _error(seen, jnp.where(stalled, best.signal, best.relative), options)
    good_enough = (error <= options.goal) | best.is_rounding & (error <= _error_limit(options))
    # An entry that becomes -inf while the residual grows has overflowed.
    blown_up = report.kept & ~now.usable & (seen.peak_norm > 2 * seen.first.norm)
    status = _first_status(
        (converged, Status.CONVERGED),
        (report.failed | blown_up, Status.NONFINITE),
        (now.usable & ~resolved, Status.DIVERGED),
        (stalled & good_enough & by_estimate, Status.CONVERGED),
        (stalled, Status.STALLED),
        (seen.num_evals >= jnp.asarray(options.max_evals, jnp.int32), Status.MAX_EVALS),
    )
    error = jnp.where(jnp.isfinite(best.norm), error, jnp.inf)
    seen, reweighed = seen._replace(status=status, error=error, best=best), jnp.asarray(False)
    if by_estimate and sizes.point.ndim:
        seen, reweighed = _reweigh(seen, sizes, now.point, eligible & (status == RUNNING))

    # Under `vmap`, a member that has ended goes on stepping. What it reports must stay.
    running = before.status == RUNNING
    seen = Monitor._make((*_trees.select(running, seen[:4], before[:4]), *seen[4:]))
    return seen, Verdict(running & (is_best | reweighed), now.point.is_anchor, reweighed, now.norm)


def _take_note(
    seen: Monitor, sizes: Sizes, report: Report, options: Options
) -> tuple[Monitor, _Now]:
    norm = joint_norm(sizes.residual_norm)
    level = joint_norm(options.rounding(norm.dtype) * sizes.point_norm)
    usable = report.kept & jnp.isfinite(norm)
    must_anchor, rounded = stalling.wants_anchor(seen.records), options.method._rounds_residual
    gauge, point = accuracy.observe(seen.gauge, sizes, usable, must_anchor, options.eps, rounded)
    is_first = usable & jnp.isinf(seen.first.norm)
    first = _trees.select(is_first, First(norm, point.worst, level), seen.first)
    if report.first_norm is not None:
        first = first._replace(norm=report.first_norm)
    # Moves of a few ulps go on for ever along a direction that the map leaves free.
    moves = jnp.where(usable & (point.worst > options.floor), sizes.move_norm, 0)
    drift, merit = joint_norm(seen.balance.weights * moves), _as_best(seen, sizes, point).merit
    seen = seen._replace(
        num_evals=seen.num_evals + 1,
        first=first,
        peak_norm=jnp.maximum(seen.peak_norm, jnp.where(usable, norm, 0)),
        gauge=gauge,
        records=stalling.observe(seen.records, merit, drift, usable, point.is_anchor),
    )
    now = _Now(norm, level, usable, point)
    passes = jnp.where(_is_accurate(seen, now, options), seen.passes + 1, 0)
    return seen._replace(passes=jnp.where(usable, passes, seen.passes)), now


def _as_best(seen: Monitor, sizes: Sizes, point: Accuracy) -> Best:
    norm, merit = (joint_norm(w * sizes.residual_norm) for w in (1, seen.balance.weights))
    return Best(norm, merit, point.worst, point.worst_signal, point.is_rounding, seen.step_size)


def _tolerance(first: First, level: Array, options: Options) -> Array:
    """On the residual's norm."""
    first_norm = jnp.where(jnp.isinf(first.norm), 0, first.norm)
    relative = options.relative_tolerance(level.dtype) * first_norm
    if options.atol is None:
        return jnp.maximum(relative, level)
    return relative + jnp.asarray(options.atol, level.dtype)


def _is_accurate(seen: Monitor, now: _Now, options: Options) -> Array:
    """The default test."""
    relative, first = now.point.worst, seen.first
    error, rtol = _error(seen, relative, options), options.relative_tolerance(relative.dtype)
    # The gain is a bound from below. A residual that is small, and has fallen, leaves a margin.
    from_warm_start = (first.relative <= rtol) & (4 * relative <= first.relative)
    fallen = (now.norm <= _tolerance(first, now.level, options)) | from_warm_start
    at_floor = relative <= _floor(options)
    return (error <= options.goal) & (relative <= rtol) & fallen | at_floor & (
        error <= _error_limit(options)
    )


def _error(seen: Monitor, relative: Array, options: Options) -> Array:
    return accuracy.error(seen.gauge, relative, _floor(options), options.eps)


def _floor(options: Options) -> float:
    """`F(x) - x` is rounded to the ulps of `x`. A gradient is not."""
    return options.floor if options.method._rounds_residual else 0


def _error_limit(options: Options) -> float:
    # In 16 bits, the spacing of the numbers is itself near the limit.
    return max(_ROUNDING_ERROR_LIMIT, 8 * options.eps)


def _has_stalled(seen: Monitor, point: Accuracy, options: Options) -> Array:
    wave = jnp.minimum(options.size, jnp.asarray(options.max_evals, jnp.int32) // 2)
    return stalling.has_stalled(seen.records, point.worst_signal, seen.num_evals, wave, options.eps)


def _reweigh(seen: Monitor, sizes: Sizes, point: Accuracy, may: Array) -> tuple[Monitor, Array]:
    """In a new norm, the present point is the best, and the records start over."""
    revised, changed = balance.revise(seen.balance, point, may, stalling.is_idle(seen.records))
    fresh = seen._replace(balance=revised, records=stalling.start(seen.error.dtype))
    fresh = fresh._replace(best=_as_best(fresh, sizes, point))
    return _trees.select(changed, fresh, seen._replace(balance=revised)), changed


def _with_step_size(seen: Monitor, report: Report) -> Monitor:
    """The residuals of `minimize` are in proportion to its step, so earlier ones change with it.

    The gain changes inversely, so that a shorter step does not make the error seem smaller.
    """
    if report.step_size is None:
        return seen
    ratio = report.step_size / seen.step_size

    def scaled(values: Any, *names: str) -> Any:
        return values._replace(**{name: ratio * getattr(values, name) for name in names})

    return seen._replace(
        step_size=report.step_size,
        best=scaled(seen.best, "merit", "relative", "signal"),
        first=scaled(seen.first, "norm", "relative"),
        gauge=scaled(seen.gauge, "anchor_residuals")._replace(gain=seen.gauge.gain / ratio),
        records=scaled(seen.records, "last", "highest", "lowest"),
    )


def _first_status(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, ending in reversed(cases):
        status = jnp.where(holds, ending.code, status)
    return status
