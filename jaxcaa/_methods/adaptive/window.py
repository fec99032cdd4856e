"""A sliding window of recent evaluations, and the Gram matrix of their residuals."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import passes, stacks, trees, xp
from jaxcaa._arrays.indexing import replaced
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.evaluation import Evaluation

EMPTY = -1


class Window(NamedTuple):
    images: PyTree  # F(x_i), and x0 in one more slot
    residuals: PyTree  # or their sketches; each over its scale, so that no product overflows


class Gram(NamedTuple):
    """What the small arrays know of the window, slot by slot."""

    scales: Array
    products: Array  # of the scaled residuals. A row is filled in just before a mix.
    steps: Array  # when each slot was written; -1 if it is empty


def empty_window(x0: PyTree, memory: int, sketch_size: int | None = None) -> Window:
    library = trees.library(x0)
    dtype = trees.scalar_dtype(x0)
    short = x0 if sketch_size is None else library.zeros(sketch_size, dtype)
    return Window(stacks.filled(x0, memory + 1), stacks.zeros(short, memory))


def empty_gram(x0: PyTree, memory: int) -> Gram:
    library = trees.library(x0)
    dtype = trees.scalar_dtype(x0)
    steps = library.full(memory, EMPTY, np.int32)
    return Gram(
        scales=library.zeros(memory, dtype),
        products=library.zeros((memory, memory), dtype),
        steps=steps,
    )


def start_of(window: Window) -> PyTree:
    return stacks.read(window.images, len(trees.leaves(window.images)[0]) - 1)


def slot_of(step: Count, memory: int, age: Any = 0) -> Array:
    """Of the evaluation `age` steps before `step`.

    It depends on the step alone, so a whole batch writes to the same one, in place.
    """
    return (step - age) % memory


def write(window: Window, slot: Array, image: PyTree, residual: PyTree, scale: Array) -> Window:
    factor = xp.where(xp.isfinite(scale), trees.reciprocal(scale), 0.0)
    scaled = trees.each(lambda leaf: trees.times(trees.finite_part(leaf), factor), residual)
    return Window(
        stacks.write(window.images, slot, image), stacks.write(window.residuals, slot, scaled)
    )


def last_rows(window: Window, step: Count, count: int) -> list[Array]:
    """The products of each of the last `count` residuals, up to `step`, with all of them."""
    residuals = trees.leaves(window.residuals)
    slots = [slot_of(step, len(residuals[0]), age) for age in reversed(range(count))]
    by_array = (passes.products_within(stack, slots) for stack in residuals)
    return [trees.total(rows, window.residuals) for rows in zip(*by_array, strict=True)]


def enter(
    gram: Gram,
    step: Count,
    slot: Array,
    scale: Array,
    usable: Flag,
    forget_before: Any = np.int32(0),
) -> Gram:
    """Also forget all steps before `forget_before`."""
    scales = replaced(gram.scales, slot, xp.where(usable & xp.isfinite(scale), scale, 0.0))
    steps = replaced(gram.steps, slot, xp.where(usable, step, EMPTY))
    return forget(Gram(scales, gram.products, steps), forget_before)


def with_rows(gram: Gram, step: Count, rows: list[Array]) -> Gram:
    products = gram.products
    for age, row in enumerate(reversed(rows)):
        products = stacks.write(products, slot_of(step, len(row), age), row)
    return Gram(gram.scales, products, gram.steps)


def forget(gram: Gram, forget_before: Array) -> Gram:
    """Without the steps before `forget_before`."""
    if not xp.possibly(forget_before > 0):
        return gram
    return Gram(gram.scales, gram.products, xp.where(gram.steps < forget_before, EMPTY, gram.steps))


class LastStep(NamedTuple):
    """What the last step, from an *origin* to the newest point, says about the map."""

    at_base: Array  # as weights: the last point kept, alone
    at_origin: Array
    may_mix: Flag  # that is due, and the base is in the window
    base_norm: Array  # of its residual, as the window measures it; 0 unless it may mix
    was_plain: Flag
    growth: Array  # of the residual's norm, if the step was plain; else 0
    cosine: Array  # between the residuals before and after it
    change: Array  # the norm of their difference, over that of the first; 1 if it is unknown


def last_step(
    gram: Gram,
    products: Array,
    count: Array,
    evaluation: Evaluation,
    base_norm: Array,
    is_sketched: bool,
    base: Array,
    origin: Array,
    may_mix: Flag,
    was_plain: Flag,
) -> LastStep:
    """From the newest residual's `products` with all in the window, and two counts."""
    held = gram.steps != EMPTY
    at_base, at_origin = (xp.like(base_norm, held & (gram.steps == i)) for i in (base, origin))
    has_base, origin_norm, cosine = passes.sums(
        at_base, at_origin * gram.scales, at_origin * products
    )
    may_mix = may_mix & (has_base > 0)
    norm = xp.where(may_mix, base_norm, 0.0)
    if is_sketched:
        # The window holds residuals at unit length, but a sketch may be far shorter.
        lengths = xp.sqrt(xp.where(held, gram.products.diagonal(), 0))
        picks = at_base, at_origin, xp.like(norm, gram.steps == count)
        of_base, of_origin, of_last = passes.sums(*(at * lengths for at in picks))
        norm = norm * of_base
        cosine = cosine * trees.reciprocal(of_origin * of_last)

    is_pair = (origin_norm > 0) & evaluation.is_finite
    growth = xp.where(is_pair, evaluation.scaled_norm, 0.0) * trees.reciprocal(origin_norm)
    cosine = xp.where(is_pair, cosine, 0.0)
    was_plain = was_plain & may_mix & is_pair
    change = xp.sqrt(abs((growth - 1) ** 2 + 2 * growth * (1 - cosine)))
    return LastStep(
        at_base=at_base,
        at_origin=at_origin,
        may_mix=may_mix,
        base_norm=norm,
        was_plain=was_plain,
        growth=xp.where(was_plain, growth, 0.0),
        cosine=cosine,
        change=change,
    )


def residual_before(window: Window, gram: Gram, count: Array, step: LastStep) -> PyTree:
    """That of the evaluation before the newest, if the last step went from there; else zeros."""
    slot = slot_of(count, len(gram.steps), age=1)
    length = stacks.read(step.at_origin * gram.scales, slot)
    return trees.scale(stacks.read(window.residuals, slot), length)
