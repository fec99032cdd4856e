"""Loops and branches. A GPU waits for the host at each `cond`, and at each trip of a loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.batching import max_in_batch
from jaxcaa._xla.meshes import vary_like
from jaxcaa._xla.one_kernel import one_kernel
from jaxcaa._xla.packing import Packed, Packer
from jaxcaa._xla.passes import is_long

T = TypeVar("T")


def while_loop(running: Callable[[T], Array], step: Callable[[Array, T], T], state: T) -> T:
    """`state = step(count, state)` while `running(state)`, with `count` from 0.

    Under `vmap` all members step until the last has ended, so `step` must keep the results of
    those that have. In return `count` is not batched, and a history is written in place.
    """

    def run(state: T) -> T:
        packer = Packer(state)

        def goes_on(carry: tuple[Array, Packed]) -> Array:
            return max_in_batch(running(packer.unpack(carry[1])))

        def advance(carry: tuple[Array, Packed]) -> tuple[Array, Packed]:
            after = step(carry[0], packer.unpack(carry[1]))
            return carry[0] + 1, packer.pack(vary_like(after, state))

        start = vary_like(jnp.int32(0), state), packer.pack(state)
        return packer.unpack(jax.lax.while_loop(goes_on, advance, start)[1])

    return one_kernel(run)(vary_like(state, state))


def when(needed: Array, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`work() if needed else otherwise()`, where `work` is right in either case, only dearer.

    Under `vmap`, all members work if one needs to, and none does otherwise.
    """
    return jax.lax.cond(
        max_in_batch(needed),
        lambda: vary_like(work(), needed),
        lambda: vary_like(otherwise(), needed),
    )


def replace_if(condition: Array, new: T, old: T) -> T:
    """`new if condition else old`. On a CPU, a branch saves passes over a long vector."""

    def replace(new: Array, old: Array) -> Array:
        if not is_long(new):
            return jnp.where(condition, new, old)
        return jax.lax.platform_dependent(
            cpu=lambda: jax.lax.cond(condition, lambda: new, lambda: old),
            default=lambda: jnp.where(condition, new, old),
        )

    return jax.tree.map(replace, new, old)


def small(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for decisions on arrays whose size is not that of `x`."""
    return function(*arguments)
