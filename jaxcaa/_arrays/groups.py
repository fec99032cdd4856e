"""Let `vmap` on a CPU take the members of a batch a group at a time.

A group stays in the cache, and waits only for its own slowest member.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.meshes import may_reshape, zeros_of_type

# XLA hands a reduction of more entries to threads and libraries, which are up to 15 times as slow
# if its axes are short. Fewer members than the second number leave the vector units idle.
_LONGEST_REDUCTION = 4095
_FEWEST_MEMBERS = 16


def largest_for(reduction: float) -> int:
    """The largest group that suits a function which reduces so many entries: a power of two."""
    return 2 ** int(math.log2(max(_LONGEST_REDUCTION / max(reduction, 1), _FEWEST_MEMBERS)))


def in_groups(
    solve: Callable[..., Any],
    group: int | None,
    *arguments: Any,
    triage: Callable[..., tuple[Array, Any]] | None = None,
) -> Any:
    """`solve(*arguments)`, which must have no side effects. `group` is None for the whole batch.

    `triage(*arguments)` gives a positive rank and a result. Members of like rank share a group.
    If the rank is inf, the result is what `solve` would return, and the member is skipped.
    """
    if group is None or not may_reshape(arguments):
        return solve(*arguments)
    jitted = jax.jit(solve)
    traced: Any = jitted.trace(*arguments)

    # Unless there is a large batch, this stand-in never runs, so the solve is staged only once.
    @jax.custom_batching.custom_vmap
    def grouped(*arguments: Any) -> Any:
        return jax.tree.unflatten(traced.out_tree, map(zeros_of_type, traced.jaxpr.out_avals))

    @jax.custom_batching.custom_vmap
    def is_large_batch(*arguments: Any) -> Array:
        return jnp.asarray(False)

    def is_worth_it(size: int, arguments: Any) -> bool:
        return may_reshape(arguments) and size > 2 * group

    @is_large_batch.def_vmap
    def on_a_cpu(size: int, batched: Any, *arguments: Any) -> tuple[Array, bool]:
        is_large = is_worth_it(size, arguments)
        return jax.lax.platform_dependent(cpu=lambda: is_large, default=lambda: False), False

    @grouped.def_vmap
    def solve_groups(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        own = {i: leaves[i] for i, is_batched in enumerate(jax.tree.leaves(batched)) if is_batched}

        def for_members(function: Callable[..., Any]) -> Callable[[Any], Any]:
            def for_one(own: dict[int, Array]) -> Any:
                whole = (own.get(i, shared) for i, shared in enumerate(leaves))
                return function(*jax.tree.unflatten(structure, whole))

            return jax.vmap(for_one)

        if not is_worth_it(size, arguments):
            result = for_members(grouped.fun)(own)
        elif triage is None:
            length = math.ceil(size / math.ceil(size / group))
            order = jnp.arange(size, dtype=jnp.int32)
            result = map_over_groups(for_members(jitted), order, length, own)
        else:
            ranks, result = for_members(triage)(own)
            result = _by_rank(for_members(jitted), ranks, group, own, result)
        return result, jax.tree.map(lambda _: True, result)

    # The solve itself stays outside the batching rule, where `checkify` can see it.
    return jax.lax.cond(is_large_batch(*arguments), grouped, jitted, *arguments)


def map_over_groups(function: Callable[[Any], Any], order: Array, length: int, batch: Any) -> Any:
    """Apply `function` to one group of members after another."""
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    results = jax.lax.map(lambda group: function(_take(batch, group)), _split(order, length))
    return _take(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), results), places)


def rough_order(keys: Array) -> Array:
    """Of positive numbers. With each index in the low bits of its key, the sort is far faster."""
    spare = (len(keys) - 1).bit_length()
    bits = jax.lax.bitcast_convert_type(keys.astype(jnp.float32), jnp.int32) >> spare << spare
    return jnp.sort(bits | jnp.arange(len(keys), dtype=jnp.int32)) & (2**spare - 1)


def _by_rank(
    function: Callable[[Any], Any], ranks: Array, length: int, batch: Any, results: Any
) -> Any:
    """`results`, with those of `function` for the members whose rank is finite."""
    members = jnp.sum(ranks < jnp.inf, dtype=jnp.int32)
    unsorted = functools.partial(jnp.arange, len(ranks), dtype=jnp.int32)
    order = jax.lax.cond(members > 0, lambda: rough_order(ranks), unsorted)
    groups = _split(order, length)

    def replace(index: Array, results: Any) -> Any:
        group = groups[index]
        found = function(_take(batch, group))
        return jax.tree.map(
            lambda all, new: all.at[group].set(new, mode="promise_in_bounds"), results, found
        )

    return jax.lax.fori_loop(0, -(-members // length), replace, results)


def _split(order: Array, length: int) -> Array:
    """A row for each group. The last is filled with repeats."""
    return jnp.pad(order, (0, -len(order) % length), "edge").reshape(-1, length)


def _take(batch: Any, members: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.at[members].get(mode="promise_in_bounds"), batch)
