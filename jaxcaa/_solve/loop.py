"""The one loop behind every solve: evaluate, advance the method, take note."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._batching import max_in_batch
from jaxcaa._kernels import one_kernel
from jaxcaa._methods.long_adaptive import suited_to
from jaxcaa._methods.method import Report
from jaxcaa._packing import Packed, Packer
from jaxcaa._solve import monitor
from jaxcaa._solve.flattening import flattener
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


class _Carry(NamedTuple):
    plan: Any
    state: Any
    seen: Monitor
    memo: Any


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
    method, show = suited_to(x0, options.method), ProgressPrinter()
    flatten, restore = flattener(x0)

    def ask(carry: _Carry) -> tuple[_Carry, PyTree]:
        x, state = method._ask(carry.state, carry.plan)
        return carry._replace(state=state), x

    def tell(carry: _Carry, x: PyTree, evaluation: Evaluation) -> tuple[_Carry, None]:
        _, state, before, memo = carry
        plan, state, report = method._tell(state, x, evaluation.fx, evaluation.objective)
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
        return _Carry(plan, state, after, memo), None

    def run(x0: PyTree, seen: Monitor, memo: Any) -> tuple[Monitor, Any]:
        x0, seen = flatten(x0), seen._replace(best=flatten(seen.best))
        start = _Carry(method._first_plan(x0), method._start(x0), seen, memo)
        packer = Packer(_without_step(start), _trees.scalar_dtype(x0))

        def on_packed(function: Callable[..., tuple[_Carry, Any]]) -> Callable[..., Any]:
            def kernel(step: Array, packed: Packed, *arguments: Any) -> Any:
                before = packer.unpack(packed)
                state = before.state._replace(step=step)
                after, result = function(before._replace(state=state), *arguments)
                return after.state.step, packer.update(packed, before, _without_step(after)), result

            return one_kernel(kernel)

        def step(looped: tuple[Array, Packed]) -> tuple[Array, Packed]:
            *asked, x = on_packed(ask)(*looped)
            evaluation = evaluate(restore(x))
            return on_packed(tell)(*asked, x, evaluation._replace(fx=flatten(evaluation.fx)))[:2]

        _, packed = jax.lax.while_loop(
            lambda looped: max_in_batch(packer.unpack(looped[1]).seen.running),
            step,
            (start.state.step, packer.pack(_without_step(start))),
        )
        end = packer.unpack(packed)
        return end.seen._replace(best=restore(end.seen.best)), end.memo

    return one_kernel(run)(x0, seen, memo)


def _without_step(carry: _Carry) -> _Carry:
    """The step count stays out of the pack, where `vmap` would batch it along with the rest."""
    return carry._replace(state=carry.state._replace(step=None))


def trace_objective(objective: Any, x0: PyTree, args: tuple[Any, ...]) -> Any:
    if objective is None:
        return None
    dtype = _trees.scalar_dtype(x0)
    return trace_once(
        lambda x: _trees.as_real_scalar(objective(x, *args), dtype, "objective(x, *args)"), x0
    )
