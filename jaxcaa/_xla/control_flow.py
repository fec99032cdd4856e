"""Loops and branches. A GPU waits for the host at each `cond`, and at each trip of a loop."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._xla.batching import max_in_batch
from jaxcaa._xla.meshes import vary_like
from jaxcaa._xla.one_kernel import one_kernel
from jaxcaa._xla.packing import hold
from jaxcaa._xla.passes import is_long

T = TypeVar("T")


def while_loop(running: Callable[[T], Array], step: Callable[[Array, T], T], state: T) -> T:
    """`state = step(count, state)` while `running(state)`, with `count` from 0.

    Under `vmap` all members step until the last has ended, so `step` must keep the results of
    those that have. In return `count` is not batched, and a history is written in place.
    """

    # Traced once, for both platforms.
    advance = jax.jit(lambda count, state: vary_like(step(count, state), state))

    def run(pack: Callable[[T], Any], unpack: Callable[[Any], T], state: T) -> T:
        _, end = jax.lax.while_loop(
            lambda carry: max_in_batch(running(unpack(carry[1]))),
            lambda carry: (carry[0] + 1, pack(advance(carry[0], unpack(carry[1])))),
            (vary_like(jnp.int32(0), state), pack(state)),
        )
        return unpack(end)

    state = vary_like(state, state)
    # `vmap` refuses a choice of platform round a step that has side effects.
    if advance.trace(vary_like(jnp.int32(0), state), state).jaxpr.effects:
        return run(lambda tree: tree, lambda tree: tree, state)
    return one_kernel(functools.partial(_by_platform, run))(state)


def _by_platform(run: Callable[..., T], *operands: Any) -> T:
    return jax.lax.platform_dependent(
        *operands,
        cpu=functools.partial(run, lambda tree: tree, lambda tree: tree),
        default=functools.partial(run, hold, lambda held: held.value),
    )


def when(needed: Array, work: Callable[..., T], otherwise: Callable[..., T], *numbers: Any) -> T:
    """`work(*numbers) if needed else otherwise(*numbers)`. `work` is always right, only dearer.

    Under `vmap`, all members work if one needs to, and none does otherwise.
    """

    sides = [
        jax.jit(lambda numbers, side=side: vary_like(side(*numbers), needed))
        for side in (work, otherwise)
    ]

    def run(pack: Callable[[Any], Any], unpack: Callable[[Any], Any], numbers: Any) -> T:
        packed = (lambda held, side=side: pack(side(unpack(held))) for side in sides)
        return unpack(jax.lax.cond(max_in_batch(needed), *packed, pack(numbers)))

    return _by_platform(run, numbers)


def spare_unless(
    needed: Array, work: Callable[..., T], otherwise: Callable[..., T], *numbers: Any
) -> T:
    """`when`, for work that costs a GPU less than the wait at a branch."""
    work = jax.jit(work)
    return jax.lax.platform_dependent(
        *numbers, cpu=functools.partial(when, needed, work, otherwise), default=work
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


def computed_once(values: T) -> T:
    """Else XLA computes them anew for each use, and on a GPU copies the state that they rest on."""
    return jax.lax.optimization_barrier(values)


def stored_once(array: Array) -> Array:
    """Else a CPU stores a copy for each shape in which it is read. A GPU need store none."""
    return jax.lax.platform_dependent(array, cpu=computed_once, default=lambda array: array)


def in_jax(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. It marks code that the NumPy loop must compile."""
    return function(*arguments)


def as_arrays(tree: T) -> T:
    return jax.tree.map(jnp.asarray, tree)
