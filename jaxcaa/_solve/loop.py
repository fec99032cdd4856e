"""The one loop behind every solve: evaluate, advance the method, take note."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._batching import max_in_batch
from jaxcaa._methods.method import Report
from jaxcaa._one_kernel import one_kernel
from jaxcaa._packing import packer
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
    method, show = options.method, ProgressPrinter()
    flatten, restore = flattener(x0)

    def take_in(carry: _Carry, x: PyTree, evaluation: Evaluation) -> _Carry:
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
        return _Carry(plan, state, after, memo)

    def run(x0: PyTree, seen: Monitor, memo: Any) -> tuple[Monitor, Any]:
        x0, seen = flatten(x0), seen._replace(best=flatten(seen.best))
        start = _Carry(method._first_plan(x0), method._start(x0), seen, memo)
        pack, unpack = _carry_packer(start)

        @one_kernel
        def ask(packed: Any) -> tuple[PyTree, Any]:
            carry = unpack(packed)
            x, state = method._ask(carry.state, carry.plan)
            return x, pack(carry._replace(state=state))

        @one_kernel
        def tell(packed: Any, x: PyTree, evaluation: Evaluation) -> Any:
            return pack(take_in(unpack(packed), x, evaluation))

        def step(packed: Any) -> Any:
            x, packed = ask(packed)
            evaluation = evaluate(restore(x))
            return tell(packed, x, evaluation._replace(fx=flatten(evaluation.fx)))

        end = unpack(
            jax.lax.while_loop(lambda c: max_in_batch(unpack(c).seen.running), step, pack(start))
        )
        return end.seen._replace(best=restore(end.seen.best)), end.memo

    return one_kernel(run)(x0, seen, memo)


def _carry_packer(like: _Carry) -> tuple[Callable[[_Carry], Any], Callable[[Any], _Carry]]:
    """The step count stays out of the pack, where `vmap` would batch it along with the rest."""

    def with_step(carry: _Carry, step: Array | None) -> _Carry:
        return carry._replace(state=carry.state._replace(step=step))

    pack, unpack = packer(with_step(like, None))
    return (
        lambda carry: (carry.state.step, pack(with_step(carry, None))),
        lambda packed: with_step(unpack(packed[1]), packed[0]),
    )


def trace_objective(objective: Any, x0: PyTree, args: tuple[Any, ...]) -> Any:
    if objective is None:
        return None
    dtype = _trees.scalar_dtype(x0)
    return trace_once(
        lambda x: _trees.as_real_scalar(objective(x, *args), dtype, "objective(x, *args)"), x0
    )
