"""Sum up each period of training as one pair, a point and a residual, and mix the recent pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import history, window
from jaxcaa._trees import PyTree
from jaxcaa._weights.gram import Mix


class Period(NamedTuple):
    """Running means. Over an epoch, most of the noise of mini-batches cancels in them."""

    params: PyTree
    grads: PyTree
    updates: PyTree
    squared_grad_norm: Array
    usable: Array


def empty_period(params: PyTree) -> Period:
    # Separate arrays, so that the state can be donated.
    params, grads, updates = (jax.tree.map(jnp.zeros_like, params) for _ in range(3))
    return Period(
        params, grads, updates, jnp.zeros((), _trees.scalar_dtype(params)), jnp.asarray(True)
    )


def extend(period: Period, step: Period, position: Array) -> Period:
    """Add the step at `position` in the period; at 0, start a new period."""

    def mean(old: Array, new: Array) -> Array:
        return jnp.where(position == 0, new, old + (new - old) / (position + 1).astype(old.dtype))

    usable = step.usable & (period.usable | (position == 0))
    return Period._make((*jax.tree.map(mean, period[:-1], step[:-1]), usable))


def record(
    recent: window.Window, ledger: window.Ledger, number: Array, period: Period, by_gradient: Array
) -> tuple[window.Window, window.Ledger]:
    """Enter period `number` in the window.

    The gradient is the better residual: unlike the update of momentum or Adam, it depends on the
    point alone. Frozen entries are left out, as their gradient will not vanish.
    """
    residual = jax.tree.map(
        lambda g, u: jnp.where(by_gradient & (u != 0), g, u), period.grads, period.updates
    )
    scale = _trees.binary_scale(residual)
    scaled = _trees.divide(residual, scale)
    slot = window.slot_of(number, len(ledger.steps))
    recent, products = window.record(recent, slot, period.params, scaled)
    usable = period.usable & (products[slot] > 0)
    return recent, window.enter(ledger, number, scale, products, usable)


def extrapolate(
    recent: window.Window, ledger: window.Ledger, number: Array, C: Array
) -> tuple[PyTree, Mix, Array]:
    """The best mix up to period `number`, and whether it promises a smaller residual."""
    slot = window.slot_of(number, len(ledger.steps))
    norm = ledger.scales[slot] * jnp.sqrt(ledger.products[slot, slot])
    mix = window.best_mix(ledger, norm, C, _trees.coarsest_eps(recent.residuals))
    promising = (ledger.steps[slot] == number) & (mix.squared_residual < 1)
    return history.mix(recent.images, mix.c, slot), mix, promising
