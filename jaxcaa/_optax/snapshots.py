"""Sum up each period of training as one pair, a point and a residual, and mix the recent pairs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays import stacks, trees
from jaxcaa._arrays.indexing import entry
from jaxcaa._arrays.sketch import saved_sketch
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive import window
from jaxcaa._methods.adaptive.mixture import Mixture, best_mixture

_PRIMES = 127, 251, 509, 1021, 2039
# One step in so many is sampled, and so is the last of each period.
_SAMPLED_EVERY = 32


class Period(NamedTuple):
    """Running means. Over an epoch, most of the noise of mini-batches cancels in them."""

    # `optax.tree.get` finds fields by name, so these must differ from the inner optimiser's.
    mean_params: PyTree
    mean_grads: PyTree
    mean_updates: PyTree  # until the period ends, its first point instead
    squared_grad_norm: Array
    usable: Array


class Sketches(NamedTuple):
    """In place of whole residuals."""

    buckets: Array


def empty_window(params: PyTree, memory: int, sketches: bool) -> window.Window:
    """Sketches take at most the room of two copies of the parameters, unless those are tiny."""
    size = trees.size(params)
    length = max([prime for prime in _PRIMES if memory * prime <= 2 * size], default=_PRIMES[0])
    if not sketches or size <= length:
        return window.empty_window(params, memory)
    buckets = jnp.zeros((memory, length), trees.scalar_dtype(params))
    return window.Window(stacks.filled(params, memory), Sketches(buckets))


def empty_period(params: PyTree) -> Period:
    # Separate arrays, so that the state can be donated.
    params, grads, updates = (jax.tree.map(jnp.zeros_like, params) for _ in range(3))
    return Period(
        params, grads, updates, jnp.zeros((), trees.scalar_dtype(params)), jnp.asarray(True)
    )


def is_sampled(position: Array, every: Array) -> Array:
    """Only the gradient's mean needs every step of a period, for its noise to cancel."""
    return (position % _SAMPLED_EVERY == 0) | (position == every - 1)


def extend(period: Period, step: Period, params: PyTree, position: Array, every: Array) -> Period:
    """Add a sampled step, which goes from `params` to `step.mean_params`."""
    samples = (position + _SAMPLED_EVERY - 1) // _SAMPLED_EVERY

    def mean_update(held: Array, update: Array, before: Array, after: Array) -> Array:
        first = jnp.where(position == 0, before, held)
        mean = jnp.where(every == 1, update, (after - first) / every.astype(first.dtype))
        return jnp.where(position == every - 1, mean, first)

    moves = period.mean_updates, step.mean_updates, params, step.mean_params
    return Period(
        _mean(period.mean_params, step.mean_params, samples),
        _mean(period.mean_grads, step.mean_grads, position),
        jax.tree.map(mean_update, *moves),
        _mean(period.squared_grad_norm, step.squared_grad_norm, samples),
        step.usable & (period.usable | (position == 0)),
    )


def with_gradient(period: Period, grads: PyTree, position: Array) -> Period:
    """Add a step that is not sampled."""
    return period._replace(mean_grads=_mean(period.mean_grads, grads, position))


def _mean(old: PyTree, new: PyTree, earlier: Array) -> PyTree:
    """From the mean of so many `earlier` values, and one more."""

    def of_leaf(old: Array, new: Array) -> Array:
        return jnp.where(earlier == 0, new, old + (new - old) / (earlier + 1).astype(old.dtype))

    return jax.tree.map(of_leaf, old, new)


def record(
    recent: window.Window,
    gram: window.Gram,
    number: Array,
    period: Period,
    ends: Array,
    by_gradient: Array,
) -> tuple[window.Window, window.Gram]:
    """Write period `number` to the window: always, to save a branch. It counts once it `ends`.

    The gradient is the better residual: unlike the update of momentum or Adam, it depends on the
    point alone. Frozen entries are left out, as their gradient will not vanish.
    """
    residual = jax.tree.map(
        lambda g, u: jnp.where(by_gradient & (u != 0), g, u), period.mean_grads, period.mean_updates
    )
    if isinstance(recent.residuals, Sketches):
        residual = Sketches(saved_sketch(residual, recent.residuals.buckets.shape[1]))
    scale, slot = trees.largest(residual), window.slot_of(number, len(gram.steps))
    usable = ends & period.usable & (scale > 0) & jnp.isfinite(scale)
    recent = window.write(recent, slot, period.mean_params, residual, scale)
    return recent, window.enter(gram, number, slot, scale, usable)


def extrapolate(
    recent: window.Window, gram: window.Gram, number: Array, C: Array
) -> tuple[PyTree, window.Gram, Mixture, Array]:
    """The best mix up to period `number`, and whether it promises a smaller residual."""
    rows, slot = window.last_rows(recent, number, 2), window.slot_of(number, len(gram.steps))
    gram = window.with_rows(gram, number, rows)
    norm = entry(gram.scales, slot) * jnp.sqrt(entry(rows[1], slot))
    at_base = (jnp.arange(len(gram.steps), dtype=slot.dtype) == slot).astype(norm.dtype)
    mix = best_mixture(gram, number, at_base, norm, C, trees.coarsest_eps(recent.images), None)
    newest = stacks.read(recent.images, slot)
    x_e = trees.add(newest, stacks.offset_of_mix(recent.images, mix.c, newest))
    return x_e, gram, mix, (entry(gram.steps, slot) != window.EMPTY) & (mix.promised < 1)
