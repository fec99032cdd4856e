"""Loops and branches: Python's where the condition is NumPy's, and else JAX's.

A GPU launches a kernel for every array that enters or leaves a loop or a branch. On a cheap map,
three dozen scalars cost more than all the arithmetic, so there they travel in one vector. A CPU is
faster without that. The program passes both forms, and XLA drops the one that is never read, so
each body is staged once for all platforms.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcaa._arrays import xp
from jaxcaa._arrays.batching import max_in_batch
from jaxcaa._arrays.meshes import on_the_host, vary_like
from jaxcaa._arrays.passes import is_long
from jaxcaa._arrays.xp import Flag

T = TypeVar("T")

_VECTOR_TYPES = tuple(map(np.dtype, (bool, np.int32, np.float32, np.float64)))


def while_loop(running: Callable[[T], Any], step: Callable[[Array, T], T], state: T) -> T:
    """`state = step(count, state)` while `running(state)`, with `count` from 0.

    Under `vmap` all members step until the last has ended, so `step` must keep the results of
    those that have. In return `count` is not batched, and a window is written in place.
    """
    count: Any = np.int32(0)
    if type(running(state)) is np.bool_ and not has_tracers(state):
        while running(state):
            state = step(count, state)
            count = count + 1
        return state

    def body(carry: Any) -> Any:
        return carry[0] + 1, _send(vary_like(step(carry[0], _receive(carry[1])), state))

    first = vary_like(jnp.int32(0), state), _send(vary_like(as_arrays(state), state))
    end = lax.while_loop(lambda carry: max_in_batch(running(_receive(carry[1]))), body, first)
    return _receive(end[1])


def repeat(times: Any, step: Callable[[T], T], state: T) -> T:
    """`step`, so many `times`. Under `vmap`, as often as any member needs it."""
    if xp.is_numpy(times) and not has_tracers(state):
        for _ in range(times):
            state = step(state)
        return state
    first = vary_like(as_arrays(state), state)
    return lax.fori_loop(0, max_in_batch(times), lambda _, s: vary_like(step(s), state), first)


def when(needed: Flag, work: Callable[..., T], otherwise: Callable[..., T], *inputs: Any) -> T:
    """`work(*inputs) if needed else otherwise(*inputs)`. `work` must be right in either case.

    Under `vmap`, all members work if one needs to.
    """
    if type(needed) is np.bool_:
        return work(*inputs) if needed else otherwise(*inputs)

    def branch(side: Callable[..., T], sent: Any) -> Any:
        return _send(vary_like(as_arrays(side(*_receive(sent))), needed))

    branches = (functools.partial(branch, side) for side in (work, otherwise))
    return _receive(lax.cond(max_in_batch(needed), *branches, _send(inputs)))


def update_if(condition: Flag, update: Callable[[T], T], state: T) -> T:
    """`update(state) if condition else state`, for each member of a batch."""
    return when(condition, lambda s: xp.select(condition, update(s), s), lambda s: s, state)


def rarely_update(condition: Flag, update: Callable[[T], T], state: T) -> T:
    """`update_if`, for work that few steps need. Profiles and counts know it by its scope."""
    if type(condition) is np.bool_:
        return update(state) if condition else state

    def work(state: T) -> T:
        # Without a barrier, a GPU would run a branch of entrywise work and sums at every step.
        return xp.select(fusion_barrier(condition), update(state), state)

    with jax.named_scope("rare"):
        return when(condition, work, lambda state: state, state)


def spare_unless(needed: Flag, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`when`, for work that costs a GPU less than a branch does."""
    if type(needed) is np.bool_:
        return work() if needed else otherwise()
    always = lax.platform_dependent(cpu=lambda: False, default=lambda: True)
    sides = (lambda side=side: vary_like(as_arrays(side()), needed) for side in (work, otherwise))
    return lax.cond(max_in_batch(needed) | always, *sides)


def replace_if(condition: Flag, new: T, old: T) -> T:
    """`new if condition else old`. On a CPU, a branch saves passes over a long vector."""
    if xp.is_numpy(condition):
        return new if condition else old

    def replace(new: Array, old: Array) -> Array:
        if not is_long(new):
            return jnp.where(condition, new, old)
        return replace_all_if(condition, new, old)

    return jax.tree.map(replace, new, old)


def replace_all_if(condition: Flag, new: T, old: T) -> T:
    """The same with one branch for all leaves, so that a CPU compiles no kernel for each."""
    return lax.platform_dependent(
        cpu=lambda: lax.cond(condition, lambda: new, lambda: old),
        default=lambda: xp.select(condition, new, old),
    )


def fusion_barrier(values: T) -> T:
    """Else XLA computes them anew for each use, and on a GPU copies the state that they rest on."""
    return lax.optimization_barrier(values) if has_tracers(values) else values


def cpu_fusion_barrier(values: T) -> T:
    """The same for a CPU alone, where a kernel costs less than it does on a GPU."""
    if xp.is_numpy(values[0] if isinstance(values, tuple) else values):
        return values
    return lax.platform_dependent(values, cpu=fusion_barrier, default=lambda values: values)


def in_jax(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for small arrays and code that only JAX can run."""
    if not xp.is_numpy(jax.tree.leaves(arguments)[0]):
        return function(*arguments)
    with on_the_host(), jax.disable_jit(False):
        return jax.tree.map(lambda leaf: np.array(leaf)[()], _jitted(function)(*arguments))


_jitted = functools.cache(jax.jit)


def as_arrays(tree: T) -> T:
    return jax.tree.map(jnp.asarray, tree)


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_scalar(leaf: Array) -> bool:
    return not leaf.ndim and leaf.dtype in _VECTOR_TYPES


def _send(tree: Any) -> tuple[Any, Array | None]:
    tree = as_arrays(tree)
    scalars = list(filter(_is_scalar, jax.tree.leaves(tree)))
    return tree, _to_vector(vary_like(scalars, scalars)) if len(scalars) > 1 else None


def _receive(sent: tuple[Any, Array | None]) -> Any:
    tree, vector = sent
    if vector is None:
        return tree
    scalars = vary_like(list(filter(_is_scalar, jax.tree.leaves(tree))), vector)
    received = iter(_from_vector(vector, scalars))
    return jax.tree.map(lambda leaf: next(received) if _is_scalar(leaf) else leaf, tree)


@jax.jit
def _to_vector(scalars: list[Array]) -> Array:
    # A float64 holds each of the others exactly. So does an int32, a float32 by its bits.
    size = len(scalars)
    is_wide = any(scalar.dtype == np.float64 for scalar in scalars)
    dtype = np.dtype(np.float64 if is_wide else np.int32)

    def stacked() -> Array:
        # Unlike `jnp.stack`, a choice between them is fused with what computes them.
        rows = (lax.broadcast(_recast(scalar, dtype), [size]) for scalar in scalars)
        return lax.select_n(lax.iota(np.int32, size), *rows)

    def unused() -> Array:
        return vary_like(jnp.zeros(size, dtype), scalars)

    return lax.platform_dependent(cpu=unused, default=stacked)


@jax.jit
def _from_vector(vector: Array, scalars: list[Array]) -> list[Array]:
    def unstacked() -> list[Array]:
        return [_recast(a, b.dtype) for a, b in zip(jnp.unstack(vector), scalars, strict=True)]

    return lax.platform_dependent(cpu=lambda: scalars, default=unstacked)


def _recast(scalar: Array, dtype: Any) -> Array:
    if {scalar.dtype.name, dtype.name} == {"float32", "int32"}:
        return lax.bitcast_convert_type(scalar, dtype)
    return lax.convert_element_type(scalar, dtype)
