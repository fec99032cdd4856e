"""The sliding window of `Adaptive`: recent evaluations, and a small ledger of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcaa import _trees
from jaxcaa._lanes import entry, with_entry
from jaxcaa._methods import history
from jaxcaa._trees import PyTree
from jaxcaa._weights.gram import Mix, weights_from_gram

# Added to the Gram matrix's diagonal, relative to it, to outweigh its rounding errors.
_RIDGE_ULPS = 8
_EMPTY = -1


class Window(NamedTuple):
    images: PyTree  # F(x_i), and x0 in one more slot
    residuals: PyTree  # each over its scale, so that no product overflows


class Ledger(NamedTuple):
    scales: Array
    products: Array  # of the scaled residuals
    steps: Array  # when each slot was written, or _EMPTY


def empty_window(x0: PyTree, memory: int) -> Window:
    zero = jax.tree.map(lambda leaf: jnp.zeros_like(_trees.widen(leaf)), x0)
    return Window(history.filled(x0, memory + 1), history.filled(zero, memory))


def empty_ledger(memory: int, dtype: DTypeLike) -> Ledger:
    steps = jnp.full(memory, _EMPTY, jnp.int32)
    return Ledger(jnp.zeros(memory, dtype), jnp.zeros((memory, memory), dtype), steps)


def slot_of(step: Array, memory: int) -> Array:
    """Pairs of steps go by turns to a longer ring and a shorter one.

    The window then reaches further back than one ring would, which saves evaluations. The slot
    depends on the step alone, so a whole batch writes to the same one, in place.
    """
    short = (memory - 1) // 4 * 2
    if not short:
        return _modulo(step, memory)
    turn, in_long_ring = (step >> 2 << 1) + (step & 1), (step & 2) == 0
    long = memory - short
    return jnp.where(in_long_ring, _modulo(turn, long), long + _modulo(turn, short))


def _modulo(count: Array, size: int) -> Array:
    """`%`, without its branches for a negative count."""
    return jax.lax.rem(count, np.int32(size))


def record(window: Window, slot: Array, image: PyTree, scaled: PyTree) -> tuple[Window, Array]:
    """Write one evaluation, and return the products of its scaled residual with all of them."""
    window = write(window, slot, image, scaled)
    return window, _trees.stacked_products(*map(jax.tree.leaves, (window.residuals, scaled)))


def write(window: Window, slot: Array, image: PyTree, scaled: PyTree) -> Window:
    return Window._make(history.write(window, slot, Window(image, scaled)))


def enter(ledger: Ledger, step: Array, scale: Array, products: Array, kept: Array) -> Ledger:
    memory = len(ledger.steps)
    slot = slot_of(step, memory)
    here = jnp.arange(memory, dtype=jnp.int32) == slot
    return with_products(ledger, slot, products)._replace(
        scales=jnp.where(here, scale, ledger.scales),
        steps=jnp.where(here, jnp.where(kept, step, _EMPTY), ledger.steps),
    )


def with_products(ledger: Ledger, slot: Array, products: Array) -> Ledger:
    with_row = with_entry(ledger.products, slot, products)
    return ledger._replace(products=with_entry(with_row, slot, products, axis=1))


def holds(ledger: Ledger, slot: Array) -> Array:
    return entry(ledger.steps, slot) != _EMPTY


def forget_before(ledger: Ledger, step: Array) -> Ledger:
    return ledger._replace(steps=jnp.where(ledger.steps < step, _EMPTY, ledger.steps))


def oldest_slot(ledger: Ledger) -> Array:
    """The slot of the oldest image, or of x0 if there is none."""
    memory, never = len(ledger.steps), jnp.iinfo(jnp.int32).max
    earliest = jnp.min(jnp.where(ledger.steps == _EMPTY, never, ledger.steps))
    return jnp.where(earliest == never, memory, slot_of(earliest, memory))


def best_mix(ledger: Ledger, norm: Array, C: Array, eps: float) -> Mix:
    """The weights, and their residual relative to `norm`, that of the newest evaluation."""
    sizes = ledger.scales / norm
    allowed = (ledger.steps != _EMPTY) & (sizes < eps**-2)
    ridge = 1 + _RIDGE_ULPS * eps * np.eye(len(sizes), dtype=sizes.dtype)
    gram = ledger.products * sizes[:, None] * sizes[None] * ridge
    return weights_from_gram(jnp.where(allowed[:, None] & allowed[None], gram, 0), allowed, C)
