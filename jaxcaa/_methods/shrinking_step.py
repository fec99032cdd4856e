"""Run a fixed-point method on the gradient step, and start it afresh when the step must change."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import descent
from jaxcaa._methods.descent import Clues, Minimiser, Sample, bounded
from jaxcaa._methods.guard import objective_limit
from jaxcaa._methods.method import Method, Outcome, Report
from jaxcaa._methods.reading import Evaluation, Reading
from jaxcaa._settings import settings
from jaxcaa._trees import PyTree

# A step s descends while s times the curvature is below 2. We stop short of that.
_MAX_STIFFNESS = 1.8
# The step that the first move suggests is at most this many times the guess that made it.
_LONGEST_FIT = 1e6


class _Store(NamedTuple):
    inner: Any
    last: Sample  # the last point kept
    first: Sample


class _Control(NamedTuple):
    step_size: Array
    inner: Any
    began: Array  # the evaluation at which the inner method started
    value: Array  # of f at the last point kept


class _Orders(NamedTuple):
    inner: Any
    since: Array  # the inner method's own count of evaluations
    kept: Array
    restarts: Array


@settings
class ShrinkingStep(Minimiser):
    inner: Method

    def _in_range(self) -> Array:
        return super()._in_range() & self.inner._in_range()

    def _first_store(self, x0: PyTree) -> _Store:
        return _Store(
            self.inner._first_store(x0), descent.blank_sample(x0), descent.blank_sample(x0)
        )

    def _first_control(self, dtype: Any) -> _Control:
        inner, zero = self.inner._first_control(dtype), jnp.zeros((), dtype)
        return _Control(self._first_step(dtype), inner, jnp.int32(0), zero)

    def _inspect(self, step: Array, store: _Store, control: _Control, found: Evaluation) -> Clues:
        since = step - control.began if self.given_step is None else step
        return descent.compare(found, store.last, store.first)._replace(
            more=(
                _trees.norm(found.x),
                self.inner._inspect(since, store.inner, control.inner, found),
            )
        )

    def _judge(
        self, control: _Control, step: Array, reading: Reading
    ) -> tuple[_Control, Report, _Orders]:
        clues, searches = reading.clues, self.given_step is None
        if reading.objective is None and not self.has_prox:
            reading = reading._replace(objective=clues.value)
        since = step - control.began if searches else step
        inner, report, inner_orders = self.inner._judge(
            control.inner, since, reading._replace(clues=clues.more[1])
        )
        is_plain = ~report.extrapolated
        step_size, finite = clues.step_size, descent.is_finite(reading)
        if searches:
            factor = jnp.where(finite, _excess(clues, control.value, reading.eps), 16)
            step_size = jnp.where(
                (is_plain | report.kept) & (since > 0), step_size / factor, step_size
            )
            # The first move only probes the curvature.
            secant = clues.secant
            fitted = jnp.fmin(
                secant.length * _trees.reciprocal(secant.turn), _LONGEST_FIT * step_size
            )
            step_size = bounded(jnp.where((step == 1) & finite & (fitted > 0), fitted, step_size))
        restarts = (step_size != bounded(clues.step_size)) & searches
        kept = report.kept & ~restarts
        control = _Control(
            step_size=jnp.where(restarts, step_size, clues.step_size),
            inner=_trees.select(restarts, self.inner._first_control(step_size.dtype), inner),
            began=jnp.where(restarts, step + 1, control.began),
            value=jnp.where(kept, clues.value, control.value),
        )
        first_norm = clues.first_norm
        report = report._replace(
            outcome=jnp.where(
                restarts & report.kept, jnp.int32(Outcome.REJECTED_OBJECTIVE), report.outcome
            ),
            # The first step size is guessed from the first gradient.
            failed=report.failed & ~restarts | (step == 0) & ~finite & searches,
            eligible=(is_plain | (not self.has_prox)) & ((step > 1) | (not searches)),
            step_size=clues.step_size,
            first_norm=None
            if first_norm is None
            else jnp.where(step == 0, reading.norm, first_norm),
        )
        return control, report, _Orders(inner_orders, since, kept, restarts)

    def _propose(
        self,
        step: Array,
        store: _Store,
        control: _Control,
        orders: _Orders,
        found: Evaluation,
        weights: Any = None,
    ) -> tuple[PyTree, _Store, _Control]:
        ops, here = _trees.backend(found.x), Sample(found.x, found.details.gradient)
        since = orders.since if self.given_step is None else step
        x_next, inner_store, inner = self.inner._propose(
            since, store.inner, control.inner, orders.inner, found
        )
        last = ops.replace_if(orders.kept, here, store.last)
        first = (
            ops.replace_if(step == 0, here, store.first)
            if found.details.needs_first_norm
            else store.first
        )
        x_next, inner = ops.replace_if(orders.restarts, (last.x, control.inner), (x_next, inner))
        return x_next, _Store(inner_store, last, first), control._replace(inner=inner)


def _excess(clues: Clues, last_value: Array, eps: float) -> Array:
    """By what factor the step is too long for the curvature on the way here; else 1."""
    secant, step_size = clues.secant, clues.step_size
    stiffness = step_size * secant.cosine * secant.turn * _trees.reciprocal(secant.length)
    model = secant.length * (secant.slope + _MAX_STIFFNESS / 2 * secant.length / step_size)
    above_model = clues.value > objective_limit(last_value, eps) + model
    # Values drown in rounding long before gradients do, so they need the gradients' support.
    too_long = (stiffness > _MAX_STIFFNESS) | (above_model & (stiffness > _MAX_STIFFNESS / 2))
    too_long &= secant.length > 64 * eps * clues.more[0]
    return jnp.where(too_long, jnp.clip(stiffness, 2, 16), 1)
