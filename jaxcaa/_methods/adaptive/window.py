"""A sliding window of recent evaluations, and the Gram matrix of their residuals."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._released.states import Gram, Window
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.trees import PyTree
from jaxcaa._xla import look_up

EMPTY = -1


def empty_window(x0: PyTree, memory: int, sketch_size: int | None = None) -> Window:
    library, dtype = trees.backend(x0).xp, trees.scalar_dtype(x0)
    short = x0 if sketch_size is None else library.zeros(sketch_size, dtype)
    return Window(stacks.filled(x0, memory + 1), stacks.zeros(short, memory))


def empty_gram(x0: PyTree, memory: int) -> Gram:
    library, dtype = trees.backend(x0).xp, trees.scalar_dtype(x0)
    steps = library.full(memory, EMPTY, np.int32)
    return Gram(library.zeros(memory, dtype), library.zeros((memory, memory), dtype), steps)


def slot_of(step: Array, memory: int) -> Array:
    """It depends on the step alone, so a whole batch writes to the same one, in place."""
    schedule = _schedule(memory)
    if isinstance(step, np.integer):
        return schedule[abs(step) % len(schedule)]
    place = jax.lax.rem(abs(step), np.int32(len(schedule)))
    return look_up(schedule, place)


def shortest_stay(memory: int) -> int:
    """The fewest steps after which a slot is written again."""
    return 2 * _short_ring(memory) or memory


def _short_ring(memory: int) -> int:
    return (memory - 1) // 4 * 2


@functools.cache
def _schedule(memory: int) -> Any:
    """Pairs of steps go by turns to a longer ring of slots and a shorter one.

    The window then reaches further back than one ring would, which saves evaluations.
    """
    short = _short_ring(memory)
    if not short:
        return np.arange(memory, dtype=np.int32)
    long = memory - short
    steps = np.arange(2 * math.lcm(short, long), dtype=np.int32)
    turns = steps // 4 * 2 + steps % 2
    return np.where(steps % 4 < 2, turns % long, long + turns % short)


def write(window: Window, slot: Array, image: PyTree, residual: PyTree, scale: Array) -> Window:
    factor = xp.where(xp.isfinite(scale), trees.reciprocal(scale), 0.0)
    scaled = trees.each(lambda leaf: trees.times(trees.finite_part(leaf), factor), residual)
    return Window(
        stacks.write(window.images, slot, image), stacks.write(window.residuals, slot, scaled)
    )


def last_rows(window: Window, step: Array, count: int) -> list[Array]:
    """The products of each of the last `count` residuals, up to `step`, with all of them."""
    residuals = trees.leaves(window.residuals)
    slots = [slot_of(step - age, len(residuals[0])) for age in reversed(range(count))]
    by_leaf = [trees.backend(stack).products_within(stack, slots) for stack in residuals]
    return [trees.total(rows, window.residuals) for rows in zip(*by_leaf, strict=True)]


def enter(
    gram: Gram, step: Array, slot: Array, scale: Array, usable: Array, horizon: Any = 0
) -> Gram:
    """Also forget all steps before `horizon`, and any that a restart has left in the future."""
    here = xp.indices(gram.steps) == slot
    steps = xp.where(here, xp.where(usable, step, EMPTY), gram.steps)
    return Gram(
        xp.where(here, xp.where(usable & xp.isfinite(scale), scale, 0.0), gram.scales),
        gram.products,
        xp.where((steps < horizon) | (steps > step), EMPTY, steps),
    )


def with_rows(gram: Gram, step: Array, rows: list[Array]) -> Gram:
    products = gram.products
    for age, row in enumerate(reversed(rows)):
        products = stacks.write(products, slot_of(step - age, len(row)), row)
    return Gram(gram.scales, products, gram.steps)
