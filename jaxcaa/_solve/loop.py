"""The one loop behind every solve: evaluate, advance the method, take note."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._batching import max_in_batch
from jaxcaa._methods.method import Report
from jaxcaa._packing import packer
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

    # The step count stays out of the pack, where `vmap` would batch it along with the rest.
    state = method._start(x0)
    pack, unpack = packer((x0, state._replace(step=None), seen, memo))

    def packed_step(carry: Any) -> Any:
        x, state, seen, memo = unpack(carry[1])
        x, state, seen, memo = step((x, state._replace(step=carry[0]), seen, memo))
        return state.step, pack((x, state._replace(step=None), seen, memo))

    carry = state.step, pack((x0, state._replace(step=None), seen, memo))
    _, end = jax.lax.while_loop(lambda c: max_in_batch(unpack(c[1])[2].running), packed_step, carry)
    return unpack(end)[2:]


def trace_objective(objective: Any, x0: PyTree, args: tuple[Any, ...]) -> Any:
    if objective is None:
        return None
    dtype = _trees.scalar_dtype(x0)
    return trace_once(
        lambda x: _trees.as_real_scalar(objective(x, *args), dtype, "objective(x, *args)"), x0
    )
