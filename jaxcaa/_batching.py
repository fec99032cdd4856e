"""What `vmap` should do with our loops, where its own rule is slow."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

State = TypeVar("State")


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


def in_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let `vmap` call `function` once, with the batch on trailing axes ("lanes").

    On matrices as small as ours only the batch is long enough to vectorise over, and `vmap`
    would put it first.
    """

    @jax.custom_batching.custom_vmap
    def batchable(*arguments: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments)

    @batchable.def_vmap
    def move_batch_last(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        def to_lanes(leaf: Array, is_batched: bool) -> Array:
            if is_batched:
                return jnp.moveaxis(leaf, 0, -1)
            return jnp.broadcast_to(jnp.asarray(leaf)[..., None], (*jnp.shape(leaf), size))

        result = batchable(*jax.tree.map(to_lanes, list(arguments), list(batched)))
        result = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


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
