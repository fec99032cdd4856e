"""The map behind `minimize`, solved afresh whenever its step has to shrink."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.method import Report
from jaxcaa._solve import monitor, step_size
from jaxcaa._solve.loop import Evaluation, iterate
from jaxcaa._solve.monitor import Monitor
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._solve.status import Status
from jaxcaa._solve.step_size import Sample
from jaxcaa._trees import PyTree

_NEEDS_NEW_STEP = monitor.RUNNING - 1
_PROBE_EVALS = 2


class _Search(NamedTuple):
    step: Array
    last: Sample  # the last point kept, from which the next round starts
    fresh: Array  # no step has been taken in this round


class GradientStep(NamedTuple):
    first_order: Callable[[PyTree], tuple[Array, PyTree, Any]]
    prox: Callable[[PyTree, Array], PyTree] | None
    objective: Callable[[PyTree], Array] | None
    given_step: Array | None

    def apply(self, x: PyTree, step_size: Array) -> tuple[PyTree, Any]:
        sample, aux = self._sample(x)
        return self._image(sample, step_size), aux

    def solve(self, x0: PyTree, options: Options) -> Solution:
        aux_shapes, step = jax.eval_shape(self.first_order, x0)[2], self.given_step
        if step is None:
            return self._search(x0, monitor.start(x0, aux_shapes, options), options)
        seen = monitor.start(x0, aux_shapes, options, (step > 0) & (step < jnp.inf))
        return self._iterate(x0, step, seen, options)[0].solution(step)

    def _sample(self, x: PyTree) -> tuple[Sample, Any]:
        value, gradient, aux = self.first_order(x)
        return Sample(x, value, gradient), aux

    def _image(self, sample: Sample, step: Array) -> PyTree:
        x = step_size.descend(sample, step)
        return x if self.prox is None else self.prox(x, step)

    def _iterate(
        self, x0: PyTree, step: Array, seen: Monitor, options: Options, **watching: Any
    ) -> tuple[Monitor, Any]:
        def evaluate(x: PyTree) -> Evaluation:
            sample, aux = self._sample(x)
            objective = sample.value if self.prox is None else None
            if self.objective is not None:
                objective = self.objective(x)
            return Evaluation(self._image(sample, step), aux, objective, sample)

        return iterate(evaluate, x0, seen, options, images_only=self.prox is not None, **watching)

    def _search(self, x0: PyTree, seen: Monitor, options: Options) -> Solution:
        budget = jnp.asarray(options.max_evals, jnp.int32)
        start, aux = self._sample(x0)
        step = jax.lax.cond(
            budget >= _PROBE_EVALS,
            lambda: step_size.first_guess(lambda x: self._sample(x)[0], start),
            lambda: jnp.ones_like(start.value),
        )
        step = jnp.where(step > 0, step, 1)

        def residual_norm(sample: Sample, step: Array) -> Array:
            return _trees.norm(_trees.subtract(self._image(sample, step), sample.x))

        def solve_round(carry: tuple[Monitor, _Search]) -> tuple[Monitor, _Search]:
            seen, search = carry
            seen = monitor.restart(seen, residual_norm(start, search.step))
            search = search._replace(fresh=jnp.asarray(True))
            watching = {"watch": _watch_step, "memo": search}
            return self._iterate(search.last.x, search.step, seen, options, **watching)

        seen = monitor.charge(seen, jnp.minimum(budget, _PROBE_EVALS), residual_norm(start, step))
        seen = seen._replace(
            status=jnp.where(seen.running, _NEEDS_NEW_STEP, seen.status), best_aux=aux
        )
        seen, search = jax.lax.while_loop(
            lambda carry: (carry[0].status == _NEEDS_NEW_STEP) & (carry[0].num_evals < budget),
            solve_round,
            (seen, _Search(step, start, jnp.asarray(True))),
        )
        status = jnp.where(seen.status == _NEEDS_NEW_STEP, Status.MAX_EVALS.code, seen.status)
        return seen._replace(status=status).solution(search.step)


def _watch_step(
    search: _Search, evaluation: Evaluation, report: Report, status: Array
) -> tuple[_Search, Array]:
    """End the round if a plain step was too long. Extrapolations have their own guard."""
    shorter = step_size.shortened(search.step, search.last, evaluation.details)
    may_retry = (status == monitor.RUNNING) | (status == Status.NONFINITE.code)
    retry = (
        may_retry & ~search.fresh & ~report.extrapolated & (shorter < search.step) & (shorter > 0)
    )
    last = _trees.select(report.kept & ~retry, evaluation.details, search.last)
    search = _Search(jnp.where(retry, shorter, search.step), last, jnp.asarray(False))
    return search, jnp.where(retry, _NEEDS_NEW_STEP, status)
