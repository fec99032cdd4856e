"""What `vmap` should do with our loops, where its own rule is slow."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.groups import map_over_groups, rough_order
from jaxcaa._arrays.meshes import may_reshape, vary_like
from jaxcaa._arrays.xp import Flag

State = TypeVar("State")

# From this many entries on, XLA hands a reduction to a library, which is slow on short axes.
_LIBRARY_SIZE = 4096
# On a CPU, lanes go in groups that stay in the first cache, and wait only for their own slowest.
_MOST_LANES = 32


@jax.custom_batching.custom_vmap
def max_in_batch(value: Array) -> Array:
    """`value`; under `vmap`, the largest over all members, as one unbatched value.

    A loop that runs on this keeps its counter unbatched, so `cond` still skips work and buffers
    are still written in place. The loop must itself hold the members that have finished.
    """
    return value


@max_in_batch.def_vmap
def _max_over_members(size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return max_in_batch(jnp.max(value) if size else jnp.zeros((), value.dtype)), False


def any_member(condition: Flag) -> Any:
    """`condition`; under `vmap`, whether it holds for any member."""
    return max_in_batch(condition) if isinstance(condition, Array) else condition


def one_by_one(function: Callable[..., Any], below: float = _LIBRARY_SIZE) -> Callable[..., Any]:
    """Let `vmap` on a CPU take members in turn, so that none waits or leaves the cache.

    Only if each of a member's arrays has fewer entries than `below`.
    """

    def together(batch: Any) -> Any:
        return jax.vmap(function)(*batch)

    def rule(batchable: Callable[..., Any], size: int, batch: Any) -> Any:
        def in_turn(batch: Any) -> Any:
            return jax.lax.map(lambda member: batchable(*member), batch)

        if not may_reshape(batch) or _largest_member(batch) >= below:
            return together(batch)
        return jax.lax.platform_dependent(batch, cpu=in_turn, default=together)

    return _with_rule(function, rule)


def while_in_lanes(
    running: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """A while loop that leaves each lane as it was when its own condition failed."""

    def step_running_lanes(state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, running(state)), step(state), state)

    body = step_running_lanes if jnp.ndim(running(state)) else step
    return jax.lax.while_loop(lambda s: jnp.any(running(s)), body, vary_like(state, state))


def in_lanes(
    function: Callable[..., Any], summed: int | None = None, order_by: int | None = None
) -> Callable[..., Any]:
    """Let `vmap` call `function` with the batch on trailing axes ("lanes").

    On matrices as small as ours only the batch is long enough to vectorise over, and `vmap`
    would put it first. `summed` is the size of the largest array that one member sums over.
    Without it, the whole batch goes at once.
    Members that are alike in the scalar argument number `order_by` should take alike long.
    """
    lanes = min(max((_LIBRARY_SIZE - 1) // (summed or 1) // 4 * 4, 4), _MOST_LANES)

    def with_broadcasting(*arguments: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    def rule(batchable: Callable[..., Any], size: int, batch: Any) -> Any:
        def at_once(batch: Any) -> Any:
            result = batchable(*jax.tree.map(_with_batch_last, batch))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

        def by_groups(batch: Any) -> Any:
            order = jnp.arange(size, dtype=jnp.int32)
            if order_by is not None and batch[order_by].ndim == 1:
                order = rough_order(batch[order_by])
            return map_over_groups(at_once, order, lanes, batch)

        if summed is None or not may_reshape(batch) or size <= lanes:
            return at_once(batch)
        return jax.lax.platform_dependent(batch, cpu=by_groups, default=at_once)

    return _with_rule(with_broadcasting, rule)


def _with_batch_last(leaf: Array) -> Array:
    """Flattened on the way, or a CPU would keep the order in memory and read across it."""
    leaf = jnp.moveaxis(leaf, 0, -1)
    if leaf.ndim == 1 or not may_reshape(leaf):
        return leaf
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.optimization_barrier(leaf.ravel()).reshape(leaf.shape),
        default=lambda: leaf,
    )


def _with_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`rule(batchable, size, batch)` gets every argument batched along its first axis."""

    @jax.custom_batching.custom_vmap
    def batchable(*arguments: Any) -> Any:
        # `jit` keeps constants inside, where an outer `cond` cannot batch them.
        return jax.jit(function)(*arguments)

    @batchable.def_vmap
    def apply_rule(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def with_batch(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        result = rule(batchable, size, jax.tree.map(with_batch, list(arguments), list(batched)))
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def _largest_member(batch: Any) -> int:
    return max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(batch))
