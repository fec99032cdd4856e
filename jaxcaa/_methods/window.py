"""A sliding window of recent evaluations, and the Gram matrix of their residuals."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import history
from jaxcaa._trees import PyTree
from jaxcaa._xla import entry, look_up

EMPTY, NEVER = -1, 2**31 - 1


class Window(NamedTuple):
    images: PyTree  # F(x_i), and x0 in one more slot
    residuals: PyTree  # each over its scale, so that no product overflows


class Gram(NamedTuple):
    """What the small arrays know of the window, slot by slot."""

    scales: Array
    # Of the scaled residuals. A row is only filled in just before a mix, two at a time.
    products: Array
    steps: Array  # when each slot was written, or EMPTY


def empty_window(x0: PyTree, memory: int) -> Window:
    return Window(history.filled(x0, memory + 1), history.zeros(x0, memory))


def empty_gram(x0: PyTree, memory: int) -> Gram:
    xp, dtype = _trees.backend(x0).xp, _trees.scalar_dtype(x0)
    steps = xp.full(memory, EMPTY, np.int32)
    return Gram(xp.zeros(memory, dtype), xp.zeros((memory, memory), dtype), steps)


def slot_of(step: Array, memory: int) -> Array:
    """It depends on the step alone, so a whole batch writes to the same one, in place."""
    schedule = _schedule(memory)
    if isinstance(step, int):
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
    factor = _trees.reciprocal(scale)
    scaled = _trees.each(lambda leaf: _trees.times(_trees.finite_part(leaf), factor), residual)
    return Window(
        history.write(window.images, slot, image), history.write(window.residuals, slot, scaled)
    )


def last_rows(window: Window, step: Array) -> list[Array]:
    """The products of the residual before `step`, and of that at `step`, with all of them."""
    stacks = window.residuals
    memory = len(jax.tree.leaves(stacks)[0])
    slots = slot_of(step - 1, memory), slot_of(step, memory)
    by_leaf = [
        _trees.backend(stack).products_within(stack, slots) for stack in jax.tree.leaves(stacks)
    ]
    return [_trees.total(rows, stacks) for rows in zip(*by_leaf, strict=True)]


def enter(
    gram: Gram, step: Array, slot: Array, scale: Array, usable: Array, horizon: Any = 0
) -> Gram:
    """Also forget all steps before `horizon`, and any that a restart has left in the future."""
    xp = _trees.backend(gram.steps).xp
    here = xp.arange(len(gram.steps), dtype=np.int32) == slot
    steps = xp.where(here, xp.where(usable, step, EMPTY), gram.steps)
    return gram._replace(
        scales=xp.where(here, xp.where(usable, scale, 0), gram.scales),
        steps=xp.where((steps < horizon) | (steps > step), EMPTY, steps),
    )


def with_rows(gram: Gram, step: Array, rows: list[Array]) -> Gram:
    xp, products, memory = _trees.backend(gram.steps).xp, gram.products, len(gram.steps)
    for when, row in zip((step - 1, step), rows, strict=True):
        here = xp.arange(memory, dtype=np.int32) == slot_of(when, memory)
        products = xp.where(here[:, None], row[None], xp.where(here[None], row[:, None], products))
    return gram._replace(products=products)


def holds(gram: Gram, slot: Array) -> Array:
    return entry(gram.steps, slot) != EMPTY


def oldest_step(gram: Gram, overwritten: Array) -> Array:
    """Of those that stay once the slot `overwritten` is; `NEVER` if there is none."""
    xp = _trees.backend(gram.steps).xp
    gone = (gram.steps == EMPTY) | (xp.arange(len(gram.steps), dtype=np.int32) == overwritten)
    return xp.where(gone, NEVER, gram.steps).min()
