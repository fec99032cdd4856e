"""The sliding window of `Adaptive`: recent evaluations, and the best mix of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import history
from jaxcaa._trees import PyTree
from jaxcaa._weights.gram import Mix, weights_from_gram

# Added to the Gram matrix's diagonal, relative to it, to outweigh its rounding errors.
_RIDGE_ULPS = 8
_EMPTY = -1


class Window(NamedTuple):
    images: PyTree  # F(x_i), and x0 in one more slot
    residuals: PyTree  # each over its scale, so that no product overflows
    scales: Array
    products: Array  # of the scaled residuals
    steps: Array  # when each slot was written, or _EMPTY


def empty(x0: PyTree, memory: int) -> Window:
    dtype = _trees.scalar_dtype(x0)
    return Window(
        images=history.filled(x0, memory + 1),
        residuals=history.filled(jax.tree.map(lambda x: jnp.zeros_like(_trees.widen(x)), x0), memory),
        scales=jnp.zeros(memory, dtype),
        products=jnp.zeros((memory, memory), dtype),
        steps=jnp.full(memory, _EMPTY, jnp.int32),
    )


def slot_of(step: Array, memory: int) -> Array:
    """Pairs of steps go by turns to a longer ring and a shorter one.

    The window then reaches further back than one ring would, which saves evaluations. The slot
    depends on the step alone, so a whole batch writes to the same one, in place.
    """
    short = (memory - 1) // 4 * 2
    if not short:
        return step % memory
    turn, in_long_ring = (step >> 2 << 1) + (step & 1), (step & 2) == 0
    return jnp.where(in_long_ring, turn % (memory - short), memory - short + turn % short)


def record(
    window: Window, slot: Array, image: PyTree, residual: PyTree, scale: Array
) -> tuple[Window, Array]:
    """Write one evaluation, and return its residual's norm, which should be near `scale`."""
    here = _is_slot(window, slot)
    scaled = jax.tree.map(lambda leaf: _trees.divide(leaf, scale), residual)
    residuals = history.write(window.residuals, slot, scaled)
    row = _trees.stacked_products(jax.tree.leaves(residuals), jax.tree.leaves(scaled))
    products = jnp.where(here[:, None], row[None], window.products)
    window = window._replace(
        images=history.write(window.images, slot, image),
        residuals=residuals,
        scales=jnp.where(here, scale, window.scales),
        products=jnp.where(here[None], row[:, None], products),
    )
    return window, scale * jnp.sqrt(row[slot])


def admit(window: Window, slot: Array, step: Array, kept: Array, horizon: Array) -> Window:
    """Let the evaluation just written count if it is `kept`, and none from before `horizon`."""
    steps = jnp.where(_is_slot(window, slot), jnp.where(kept, step, _EMPTY), window.steps)
    return window._replace(steps=jnp.where(steps < horizon, _EMPTY, steps))


def oldest_slot(window: Window, slot: Array) -> Array:
    """The oldest image but the one in `slot`, or x0 if there is none."""
    memory = len(window.steps)
    unusable = (window.steps == _EMPTY) | _is_slot(window, slot)
    earliest = jnp.min(jnp.where(unusable, jnp.iinfo(jnp.int32).max, window.steps))
    return jnp.where(earliest == jnp.iinfo(jnp.int32).max, memory, slot_of(earliest, memory))


def best_mix(window: Window, norm: Array, C: Array) -> Mix:
    """The weights, and their residual relative to `norm`, that of the newest evaluation."""
    eps = _trees.coarsest_eps(window.residuals)
    sizes = window.scales / norm
    allowed = (window.steps != _EMPTY) & (sizes < eps**-2)
    ridge = 1 + _RIDGE_ULPS * eps * np.eye(len(sizes), dtype=sizes.dtype)
    gram = window.products * sizes[:, None] * sizes[None] * ridge
    return weights_from_gram(jnp.where(allowed[:, None] & allowed[None], gram, 0), allowed, C)


def _is_slot(window: Window, slot: Array) -> Array:
    return jnp.arange(len(window.steps), dtype=jnp.int32) == slot
