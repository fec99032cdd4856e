"""Keep the best point of a solve, and decide when and why it ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._lanes import entry, with_entry
from jaxcaa._methods.method import Outcome, Report
from jaxcaa._placement import on_one_cpu
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution, Trace
from jaxcaa._solve.status import Status
from jaxcaa._trees import PyTree

RUNNING = -1
# A solve has stalled if its residual is within this factor of the rounding level, and has set no
# record for these evaluations plus a quarter of all so far.
_STALL_FACTOR = 128
_STALL_PATIENCE = 20


class Monitor(NamedTuple):
    status: Array
    num_evals: Array
    best: PyTree
    best_aux: Any
    best_norm: Array
    record_norm: Array  # the lowest since the residual peaked
    record_at: Array
    first_norm: Array  # NaN until known
    first_level: Array
    peak_norm: Array
    trace: Trace | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    def solution(self, step_size: Array | None = None) -> Solution:
        return Solution(
            self.best,
            Status(self.status),
            self.num_evals,
            self.best_norm,
            self.best_aux,
            self.trace,
            step_size,
        )


def start(x0: PyTree, aux_shapes: Any, options: Options, valid: Array | bool = True) -> Monitor:
    dtype = _trees.scalar_dtype(x0)
    unknown = jnp.full((), jnp.nan, dtype)
    trace = None
    if options.trace_length:
        blank = jnp.full(options.trace_length, jnp.nan, dtype)
        trace = Trace(blank, blank, blank, jnp.full(len(blank), Outcome.UNUSED.value, jnp.int32))
    return Monitor(
        status=jnp.where(options.in_range() & valid, RUNNING, Status.INVALID_ARGUMENT.code),
        num_evals=jnp.int32(0),
        best=x0,
        best_aux=jax.tree.map(jnp.zeros_like, aux_shapes),
        best_norm=unknown,
        record_norm=unknown,
        record_at=jnp.int32(0),
        first_norm=unknown,
        first_level=unknown,
        peak_norm=jnp.zeros((), dtype),
        trace=trace,
    )


def charge(seen: Monitor, num_evals: Array, norm: Array) -> Monitor:
    """Count evaluations spent at the start, whose residual is `norm`, before the loop."""
    one = jnp.ones_like(norm)
    first = Trace(norm, one, one, jnp.int32(Outcome.PLAIN))
    trace = seen.trace
    if trace is not None:
        spent = jnp.arange(len(trace.outcome), dtype=jnp.int32) < num_evals
        trace = _trees.select(spent, first, trace)
    return seen._replace(num_evals=num_evals, best_norm=norm, trace=trace)


def restart(seen: Monitor, first_norm: Array) -> Monitor:
    """Go on with another map, whose residuals do not compare with those seen so far."""
    return seen._replace(
        status=jnp.int32(RUNNING),
        best_norm=jnp.full_like(first_norm, jnp.nan),
        first_norm=first_norm,
        peak_norm=jnp.zeros_like(first_norm),
    )


def observe(
    seen: Monitor, x: PyTree, aux: Any, report: Report, eligible: Array, options: Options
) -> Monitor:
    """Take in one evaluation. Only an `eligible` point may be the result."""
    norm, num_evals = report.residual_norm, seen.num_evals + 1
    is_first = jnp.isnan(seen.best_norm)
    first_norm = jnp.where(jnp.isnan(seen.first_norm), norm, seen.first_norm)
    peak_norm = jnp.where(report.kept, jnp.maximum(seen.peak_norm, norm), seen.peak_norm)
    level = rounding_level(x, peak_norm)
    first_level = jnp.where(is_first, level, seen.first_level)

    # Far enough out, x + 1 rounds to x. A small residual there says nothing.
    resolved = level <= jnp.maximum(peak_norm / 2, 2 * first_level)
    eligible &= report.kept & resolved
    relative = options.relative_tolerance(x) * first_norm
    if options.atol is None:
        tolerance = jnp.maximum(relative, level)
    else:
        tolerance = relative + jnp.asarray(options.atol, norm.dtype)
    converged = eligible & (norm <= tolerance)
    better = seen.running & (is_first | converged | (eligible & (norm < seen.best_norm)))

    is_record = (
        is_first | (norm > seen.peak_norm) & report.kept | (norm < seen.record_norm) & eligible
    )
    record_at = jnp.where(is_record, num_evals, seen.record_at)
    overdue = num_evals - record_at > _STALL_PATIENCE + num_evals // 4
    # Unless it began there, a residual that never fell is drifting, not lost in rounding.
    noise = _STALL_FACTOR * jnp.maximum(level, _trees.coarsest_eps(x) * first_norm)
    noise = jnp.maximum(jnp.minimum(noise, peak_norm / 8), _STALL_FACTOR * first_level)
    endings = (
        (converged, Status.CONVERGED),
        (report.failed, Status.NONFINITE),
        (report.kept & ~resolved, Status.DIVERGED),
        (eligible & overdue & (norm <= noise), Status.STALLED),
        (num_evals >= jnp.asarray(options.max_evals, jnp.int32), Status.MAX_EVALS),
    )
    status = jnp.int32(RUNNING)
    for holds, ending in reversed(endings):
        status = jnp.where(holds, ending.code, status)

    return Monitor(
        status=jnp.where(seen.running, status, seen.status),
        num_evals=jnp.where(seen.running, num_evals, seen.num_evals),
        best=_replace_if(better, x, seen.best),
        best_aux=_trees.select(better, aux, seen.best_aux),
        best_norm=jnp.where(better, norm, seen.best_norm),
        record_norm=jnp.where(is_record, norm, seen.record_norm),
        record_at=record_at,
        first_norm=first_norm,
        first_level=first_level,
        peak_norm=peak_norm,
        trace=_extend_trace(seen, report),
    )


def rounding_level(x: PyTree, scale: Array) -> Array:
    """`2 eps |x|`, each leaf at its own `eps`; half that in 16 bits, with few to spare.

    Squares are taken relative to `scale`, a residual, so that they only overflow or underflow
    where the comparison with a residual is beyond doubt.
    """
    scale = jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)

    def spacing(leaf: Array) -> Array:
        limits = jnp.finfo(leaf.dtype)
        ulps = 2 if limits.bits > 16 else 1
        return _trees.divide(_trees.widen(leaf), scale) * (ulps * float(limits.eps))

    spacings = jax.tree.map(spacing, x)
    return scale * jnp.sqrt(_trees.inner(spacings, spacings))


def _replace_if(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """A branch saves a pass over memory, but would make an accelerator wait for its host."""
    if on_one_cpu(new):
        return jax.lax.cond(condition, lambda: new, lambda: old)
    return _trees.select(condition, new, old)


def _extend_trace(seen: Monitor, report: Report) -> Trace | None:
    def extend(row: Array, value: Array) -> Array:
        place = jnp.minimum(seen.num_evals, len(row) - 1)
        return with_entry(row, place, jnp.where(seen.running, value, entry(row, place)))

    if seen.trace is None:
        return None
    values = Trace(report.residual_norm, report.C, report.weight_norm, report.outcome)
    return jax.tree.map(extend, seen.trace, values)
