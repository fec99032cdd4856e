"""The one loop behind every solve: evaluate, advance the method, take note."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._batching import max_in_batch
from jaxcaa._methods.method import Report
from jaxcaa._solve import monitor
from jaxcaa._solve.monitor import Monitor
from jaxcaa._solve.options import Options
from jaxcaa._solve.progress import ProgressPrinter
from jaxcaa._solve.staging import trace_once
from jaxcaa._trees import PyTree


class Evaluation(NamedTuple):
    fx: PyTree
    aux: Any = None
    objective: Array | None = None
    details: Any = None  # for the watcher


# (memo, evaluation, report, status) -> (memo, status): it may end the loop early.
Watcher = Callable[[Any, Evaluation, Report, Array], tuple[Any, Array]]


def iterate(
    evaluate: Callable[[PyTree], Evaluation],
    x0: PyTree,
    seen: Monitor,
    options: Options,
    *,
    images_only: bool = False,
    watch: Watcher | None = None,
    memo: Any = None,
) -> tuple[Monitor, Any]:
    """Run until the monitor stops. With `images_only`, an extrapolation is never the result."""
    method, show = options.method, ProgressPrinter()

    def step(carry: Any) -> Any:
        x, state, before, memo = carry
        evaluation = evaluate(x)
        x_next, state, report = method._advance(state, x, evaluation.fx, evaluation.objective)
        eligible = ~report.extrapolated if images_only else jnp.asarray(True)
        if evaluation.objective is not None:
            eligible &= jnp.isfinite(evaluation.objective)
        after = monitor.observe(before, x, evaluation.aux, report, eligible, options)
        if watch is not None:
            new_memo, status = watch(memo, evaluation, report, after.status)
            memo = _trees.select(before.running, new_memo, memo)
            after = after._replace(status=jnp.where(before.running, status, after.status))
        if options.progress:
            show(after)
        return x_next, state, after, memo

    carry = x0, method._start(x0), seen, memo
    _, _, seen, memo = jax.lax.while_loop(lambda c: max_in_batch(c[2].running), step, carry)
    return seen, memo


def trace_objective(objective: Any, x0: PyTree, args: tuple[Any, ...]) -> Any:
    if objective is None:
        return None
    dtype = _trees.scalar_dtype(x0)
    return trace_once(
        lambda x: _trees.as_real_scalar(objective(x, *args), dtype, "objective(x, *args)"), x0
    )
