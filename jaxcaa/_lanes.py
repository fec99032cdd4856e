"""Operations on small arrays that may carry a batch on trailing axes ("lanes")."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _xla

State = TypeVar("State")


def while_in_lanes(
    running: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """A while loop that leaves each lane as it was when its own condition failed."""

    def step_running_lanes(state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, running(state)), step(state), state)

    body = step_running_lanes if jnp.ndim(running(state)) else step
    return jax.lax.while_loop(lambda s: jnp.any(running(s)), body, _xla.vary_like(state, state))


def row_index(like: Array) -> Array:
    """The index along the first axis, shaped to broadcast against `like`."""
    return jax.lax.broadcasted_iota(jnp.int32, (len(like),) + (1,) * (like.ndim - 1), 0)


def first_largest(values: Array) -> Array:
    """A mask of the first largest entry along the first axis."""
    # Two plain reductions vectorise across lanes; argmax does not.
    index = row_index(values).astype(values.dtype)
    return index == jnp.min(jnp.where(values == jnp.max(values, 0), index, len(values)), 0)
