"""Inner products with a history that is too long for a CPU's cache, in as few passes as possible.

XLA runs a product with one vector at the speed of memory, but one with two takes over twice as
long, and it copies a stacked vector before it sums over it. A reduction with several results does
neither: they share one pass.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import history
from jaxcaa._placement import on_one_cpu

# Elements in one vector of a long history.
_LONG = 2**17
# Terms that are added up one after another, which bounds the rounding error.
_BLOCK = 256
# Beyond this many, a core runs out of registers.
_SUMS_AT_ONCE = 10


def applies_to(leaves: Sequence[Array]) -> bool:
    return on_one_cpu(leaves) and any(map(_is_long, leaves))


def products_with(stacks: Sequence[Array], slots: Sequence[Array]) -> Array:
    """A row for each slot: the inner products of its vector with all the stacked ones."""
    blocked, rest = _split(stacks)
    total = jnp.stack([_trees.stacked_products(rest, history.read(rest, slot)) for slot in slots])
    for stack in blocked:
        recent = [history.read(stack, slot) for slot in slots]
        sums = _sums([stack[i] * vector for i in range(len(stack)) for vector in recent])
        total += sums.reshape(-1, len(slots)).T.astype(total.dtype)
    return total


def inner(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """`_trees.inner`, for leaves that are computed from stacked vectors."""
    blocked, rest = zip(
        *(_split([leaf[None] for leaf in side]) for side in (first, second)), strict=True
    )
    total = _trees.inner(*rest)
    for a, b in zip(*blocked, strict=True):
        # The second sum is only there to make a reduction with several results.
        total += _sums([a[0] * b[0], b[0]])[0].astype(total.dtype)
    return total


def _is_long(leaf: Array) -> bool:
    return leaf.size >= _LONG and not jnp.iscomplexobj(leaf)


def _split(stacks: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """The whole blocks of the long stacks, and all the rest."""
    blocked, rest = [], []
    for stack in stacks:
        if _is_long(stack[0]):
            flat = stack.reshape(len(stack), -1)
            end = flat.shape[1] // _BLOCK * _BLOCK
            blocked.append(flat[:, :end].reshape(len(stack), -1, _BLOCK))
            stack = flat[:, end:]
        rest.append(stack)
    return blocked, rest


def _sums(arrays: Sequence[Array]) -> Array:
    by_block: list[Array] = []
    for first in range(0, len(arrays), _SUMS_AT_ONCE):
        group = arrays[first : first + _SUMS_AT_ONCE]
        zeros = [jnp.zeros((), array.dtype) for array in group]
        by_block += jax.lax.reduce(group, zeros, lambda a, b: list(map(jnp.add, a, b)), [1])
    return jnp.sum(jnp.stack(by_block), 1)
