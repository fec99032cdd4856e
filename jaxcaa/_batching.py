"""What `vmap` should do with our loops, where its own rule is slow."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._one_kernel import one_kernel
from jaxcaa._placement import on_mesh

State = TypeVar("State")

# On a CPU, lanes go in groups that stay in the first cache, and wait only for their own slowest.
_MOST_LANES = 32
_NUMBERS_PER_GROUP = 2048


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


def in_lanes(function: Callable[..., Any], numbers: int = 0) -> Callable[..., Any]:
    """Let `vmap` call `function` once, with the batch on trailing axes ("lanes").

    On matrices as small as ours only the batch is long enough to vectorise over, and `vmap`
    would put it first.
    """

    @jax.custom_batching.custom_vmap
    def batchable(*arguments: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            # `jit` keeps constants inside, where an outer `cond` cannot batch them.
            return jax.jit(one_kernel(function))(*arguments)

    @batchable.def_vmap
    def move_batch_last(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def with_batch(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        def at_once(arguments: Any) -> Any:
            result = batchable(*jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), arguments))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

        batch = jax.tree.map(with_batch, list(arguments), list(batched))
        most = numbers or 2 * max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(batch))
        lanes = min(max(4095 // most // 4 * 4, 4), _MOST_LANES)
        if size <= lanes or on_mesh(batch):
            result = at_once(batch)
        else:
            by_groups = functools.partial(_in_groups, at_once, size, lanes)
            result = jax.lax.platform_dependent(batch, cpu=by_groups, default=at_once)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def _in_groups(function: Callable[[Any], Any], size: int, lanes: int, batch: Any) -> Any:
    """Apply `function` to one group of members after another. The last is filled with repeats."""
    groups = -(-size // lanes)

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (groups * lanes - size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(groups, lanes, *leaf.shape[1:])

    results = jax.lax.map(function, jax.tree.map(split, batch))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], results)


def while_in_lanes(
    running: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """A while loop that leaves each lane as it was when its own condition failed."""

    def step_running_lanes(state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, running(state)), step(state), state)

    body = step_running_lanes if jnp.ndim(running(state)) else step
    return jax.lax.while_loop(lambda state: jnp.any(running(state)), body, state)


def row_index(like: Array) -> Array:
    """The index along the first axis, shaped to broadcast against `like`."""
    return jax.lax.broadcasted_iota(jnp.int32, (len(like),) + (1,) * (like.ndim - 1), 0)


def first_largest(values: Array) -> Array:
    """A mask of the first largest entry along the first axis."""
    # Two plain reductions vectorise across lanes; argmax does not.
    index = row_index(values)
    return index == jnp.min(jnp.where(values == jnp.max(values, 0), index, len(values)), 0)
