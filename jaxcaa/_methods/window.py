"""A sliding window of recent evaluations, and the Gram matrix of their residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcaa import _trees
from jaxcaa._methods import history
from jaxcaa._trees import PyTree
from jaxcaa._xla import entry

EMPTY = -1


class Window(NamedTuple):
    images: PyTree  # F(x_i), and x0 in one more slot
    residuals: PyTree  # each over its scale, so that no product overflows


class Gram(NamedTuple):
    """What the small arrays know of the window, slot by slot."""

    scales: Array
    # Of the scaled residuals. A row is only filled in just before a mix, two at a time.
    products: Array
    steps: Array  # when each slot was written, or EMPTY

    @property
    def diagonal(self) -> Array:
        return jnp.sum(jnp.where(jnp.eye(len(self.steps), dtype=bool), self.products, 0), 0)


def empty_window(x0: PyTree, memory: int) -> Window:
    return Window(history.filled(x0, memory + 1), history.zeros(x0, memory))


def empty_gram(memory: int, dtype: DTypeLike) -> Gram:
    steps = jnp.full(memory, EMPTY, jnp.int32)
    return Gram(jnp.zeros(memory, dtype), jnp.zeros((memory, memory), dtype), steps)


def slot_of(step: Array, memory: int) -> Array:
    """Pairs of steps go by turns to a longer ring of slots and a shorter one.

    The window then reaches further back than one ring would, which saves evaluations. The slot
    depends on the step alone, so a whole batch writes to the same one, in place.
    """
    short = _short_ring(memory)
    if not short:
        return _modulo(step, memory)
    turn, in_long_ring = (step >> 2 << 1) + (step & 1), (step & 2) == 0
    long = memory - short
    return jnp.where(in_long_ring, _modulo(turn, long), long + _modulo(turn, short))


def shortest_stay(memory: int) -> int:
    """The fewest steps after which a slot is written again."""
    return 2 * _short_ring(memory) or memory


def _short_ring(memory: int) -> int:
    return (memory - 1) // 4 * 2


def _modulo(count: Array, size: int) -> Array:
    return jax.lax.rem(jnp.maximum(count, 0), np.int32(size))


def write(window: Window, slot: Array, image: PyTree, residual: PyTree, scale: Array) -> Window:
    factor = _trees.reciprocal(scale)
    scaled = jax.tree.map(lambda leaf: _trees.times(_trees.finite_part(leaf), factor), residual)
    return history.write(window, slot, Window(image, scaled))


def product_rows(window: Window, slots: Any) -> list[Array]:
    """For each slot, the products of its scaled residual with all of them."""
    stacks = window.residuals
    return [_trees.stacked_products(stacks, history.read(stacks, slot)) for slot in slots]


def enter(gram: Gram, step: Array, scale: Array, usable: Array) -> Gram:
    memory = len(gram.steps)
    here = jnp.arange(memory, dtype=jnp.int32) == slot_of(step, memory)
    return gram._replace(
        scales=jnp.where(here, jnp.where(usable, scale, 0), gram.scales),
        steps=jnp.where(here, jnp.where(usable, step, EMPTY), gram.steps),
    )


def with_rows(gram: Gram, slots: Any, rows: list[Array]) -> Gram:
    products = gram.products
    for slot, row in zip(slots, rows, strict=True):
        here = jnp.arange(len(row), dtype=jnp.int32) == slot
        products = jnp.where(
            here[:, None], row[None], jnp.where(here[None], row[:, None], products)
        )
    return gram._replace(products=products)


def holds(gram: Gram, slot: Array) -> Array:
    return entry(gram.steps, slot) != EMPTY


def forget_before(gram: Gram, step: Array) -> Gram:
    return gram._replace(steps=jnp.where(gram.steps < step, EMPTY, gram.steps))


def oldest_slot(gram: Gram) -> Array:
    """The slot of the oldest image, or of x0 if there is none."""
    memory, never = len(gram.steps), jnp.iinfo(jnp.int32).max
    earliest = jnp.min(jnp.where(gram.steps == EMPTY, never, gram.steps))
    return jnp.where(earliest == never, memory, slot_of(earliest, memory))
