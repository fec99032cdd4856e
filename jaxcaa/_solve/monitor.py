"""Decide, on small arrays, which point of a solve is its best, and when and why it ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.method import Report
from jaxcaa._methods.reading import Sizes, joint_norm
from jaxcaa._solve import accuracy, stalling
from jaxcaa._solve.accuracy import Accuracy
from jaxcaa._solve.options import Options
from jaxcaa._solve.status import Status

RUNNING = -1
# The error that may count as converged where rounding allows no better.
_ROUNDING_ERROR_LIMIT = 0.01
# The leaves are weighed anew if one is this much less accurate than the one that sets the norm.
_IMBALANCE = 16


class Best(NamedTuple):
    """Of the best point so far."""

    norm: Array  # of the residual
    merit: Array  # the same, with the leaves weighed
    relative: Array  # as `Accuracy.worst`
    signal: Array  # as `Accuracy.worst_signal`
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
    weights: Array  # of the leaves, in the norm that picks the best point and guides the method
    gauge: accuracy.Gauge
    records: stalling.Records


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
        best=Best(unknown, unknown, unknown, unknown, one),
        first=First(unknown, unknown, unknown),
        peak_norm=jnp.zeros_like(one),
        passes=jnp.int32(0),
        step_size=one,
        weights=jnp.ones_like(like),
        gauge=accuracy.start(like),
        records=stalling.start(like.dtype),
    )


def observe(
    before: Monitor, sizes: Sizes, report: Report, passed: Array | None, options: Options
) -> tuple[Monitor, Verdict]:
    """Take in one evaluation. `passed` is the result of the user's own test, if there is one."""
    seen, eps = _with_step_size(before, report), options.eps
    norm, merit = (joint_norm(w * sizes.residual_norm) for w in (1, seen.weights))
    level = joint_norm(options.rounding(norm.dtype) * sizes.point_norm)
    usable = report.kept & jnp.isfinite(norm)
    gauge, point = accuracy.observe(seen.gauge, sizes, usable, eps)
    is_first = usable & jnp.isinf(seen.first.norm)
    first = _trees.select(is_first, First(norm, point.worst, level), seen.first)
    if report.first_norm is not None:
        first = first._replace(norm=report.first_norm)
    peak_norm = jnp.maximum(seen.peak_norm, jnp.where(usable, norm, 0))
    # Moves of a few ulps go on for ever along a direction that the map leaves free.
    drift = jnp.where(point.worst > options.floor, jnp.sum(sizes.drift), 0)
    records = stalling.observe(seen.records, merit, drift, usable, point.is_anchor)
    seen = seen._replace(num_evals=seen.num_evals + 1, first=first, gauge=gauge, records=records)

    # Far enough out, x + 1 rounds to x. A small residual there says nothing.
    resolved = level <= jnp.maximum(peak_norm / 2, 2 * first.level)
    eligible = usable & resolved & (report.eligible | (norm == 0))
    accurate = _is_accurate(seen, point, norm, level, options)
    passes = jnp.where(usable, jnp.where(accurate, seen.passes + 1, 0), seen.passes)
    if passed is not None:
        converged = passed & jnp.isfinite(norm)
    elif options.estimates_error:
        converged = eligible & accurate & ((passes >= options.method._confirmations) | (norm == 0))
    else:
        converged = eligible & (norm <= _tolerance(first, level, options))

    improves = converged | (eligible & (merit < seen.best.merit))
    is_best = (before.status == RUNNING) & (improves | (before.num_evals == 0))
    here = Best(
        norm, jnp.where(improves, merit, jnp.inf), point.worst, point.worst_signal, seen.step_size
    )
    best = _trees.select(is_best, here, seen.best)
    stalled, good_enough = _has_stalled(seen, best, options)
    good_enough &= stalled & ~converged & (passed is None) & options.estimates_error
    # An entry that becomes -inf while the residual grows has overflowed.
    blown_up = report.kept & ~usable & (peak_norm > 2 * first.norm)
    status = _first_status(
        (converged, Status.CONVERGED),
        (report.failed | blown_up, Status.NONFINITE),
        (usable & ~resolved, Status.DIVERGED),
        (good_enough, Status.CONVERGED),
        (stalled, Status.STALLED),
        (seen.num_evals >= jnp.asarray(options.max_evals, jnp.int32), Status.MAX_EVALS),
    )
    error = accuracy.error(gauge, jnp.where(good_enough, best.signal, best.relative), eps)
    error = jnp.where(jnp.isfinite(best.norm), error, jnp.inf)
    seen = seen._replace(status=status, error=error, best=best, peak_norm=peak_norm, passes=passes)
    reweighed = jnp.asarray(False)
    if seen.weights.ndim and passed is None and options.estimates_error:
        seen, reweighed = _reweigh(seen, sizes, point, eligible & (status == RUNNING), options)
    # Under `vmap`, a member that has ended goes on stepping. What it reports must stay.
    ended = Monitor._make((*before[:4], *seen[4:]))
    after = _trees.select(before.status == RUNNING, seen, ended)
    return after, Verdict(
        is_best | reweighed & (before.status == RUNNING), point.is_anchor, reweighed, norm
    )


def _tolerance(first: First, level: Array, options: Options) -> Array:
    relative = options.relative_tolerance(level.dtype) * jnp.where(
        jnp.isinf(first.norm), 0, first.norm
    )
    if options.atol is None:
        return jnp.maximum(relative, level)
    return relative + jnp.asarray(options.atol, level.dtype)


def _is_accurate(
    seen: Monitor, point: Accuracy, norm: Array, level: Array, options: Options
) -> Array:
    """The default test."""
    error = accuracy.error(seen.gauge, point.worst, options.eps)
    # The gain is a bound from below. A residual that is small, and has fallen, leaves a margin.
    rtol, first = options.relative_tolerance(norm.dtype), seen.first
    from_warm_start = (first.relative <= rtol) & (4 * point.worst <= first.relative)
    fallen = (norm <= _tolerance(first, level, options)) | from_warm_start
    within_goal = (error <= options.goal) & (point.worst <= rtol) & fallen
    return within_goal | ((point.worst <= options.floor) & (error <= _error_limit(options)))


def _has_stalled(seen: Monitor, best: Best, options: Options) -> tuple[Array, Array]:
    """Also whether the best point would then be as accurate as the default test promises."""
    wave = jnp.minimum(options.size, jnp.asarray(options.max_evals, jnp.int32) // 2)
    stalled = stalling.has_stalled(seen.records, best.signal, seen.num_evals, wave, options.eps)
    by_rounding = best.signal <= accuracy.NOISE_ULPS * options.eps
    limit = jnp.where(by_rounding, _error_limit(options), options.goal)
    error = accuracy.error(seen.gauge, best.signal, options.eps)
    return stalled & jnp.isfinite(best.merit), error <= limit.astype(error.dtype)


def _error_limit(options: Options) -> float:
    # In 16 bits, the spacing of the numbers is itself near the limit.
    return max(_ROUNDING_ERROR_LIMIT, 4 * options.eps)


def _reweigh(
    seen: Monitor, sizes: Sizes, point: Accuracy, may: Array, options: Options
) -> tuple[Monitor, Array]:
    """Once the leaf that sets the norm is done, its noise would hide those in smaller units."""
    shares = seen.weights * sizes.residual
    loudest = jnp.max(jnp.where(shares == jnp.max(shares), point.by_leaf, 0))
    # A leaf at rest still drowns the others as soon as a mix stirs its last digits.
    drowned = jnp.max(shares) <= _IMBALANCE * options.eps * jnp.max(seen.weights * sizes.point)
    done = accuracy.error(seen.gauge, loudest, options.eps) <= options.goal
    hidden = point.worst > _IMBALANCE * jnp.maximum(jnp.where(drowned, 0, loudest), options.eps)
    needed = (
        may & hidden & (drowned | done & (loudest <= options.relative_tolerance(loudest.dtype)))
    )
    # A leaf that has been exactly zero so far has no units yet.
    units = jnp.where(sizes.point + sizes.residual > 0, point.units, jnp.max(point.units))
    weights = jnp.maximum(jnp.min(units) / units, _trees.limits(units.dtype)[1] ** 0.5)
    merit = joint_norm(weights * jnp.where(needed, sizes.residual_norm, 0))
    best = Best(
        joint_norm(sizes.residual_norm), merit, point.worst, point.worst_signal, seen.step_size
    )
    fresh = seen._replace(weights=weights, best=best, records=stalling.start(units.dtype))
    return _trees.select(needed, fresh, seen), needed


def _with_step_size(seen: Monitor, report: Report) -> Monitor:
    """The residuals of `minimize` are in proportion to its step, so earlier ones change with it."""
    if report.step_size is None:
        return seen
    ratio = report.step_size / seen.step_size

    def scaled(values: Any, *names: str) -> Any:
        return values._replace(**{name: ratio * getattr(values, name) for name in names})

    return scaled(seen, "peak_norm")._replace(
        step_size=report.step_size,
        best=scaled(seen.best, "merit"),
        first=scaled(seen.first, "norm", "relative"),
        gauge=scaled(seen.gauge, "anchor_residuals"),
        records=scaled(seen.records, "highest", "lowest"),
    )


def _first_status(*cases: tuple[Array, Status]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, ending in reversed(cases):
        status = jnp.where(holds, ending.code, status)
    return status
