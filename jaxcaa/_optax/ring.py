"""Sum up each period of training as a *snapshot*: its mean point and its mean residual.

The gradient is the better residual: unlike the update of momentum or Adam, it depends on the point
alone. But weight decay or a projection moves the optimiser's goal away from a zero gradient, and
the residual is then the update. Over an epoch, most of the noise of mini-batches cancels in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import indexing, stacks, trees, xp
from jaxcaa._arrays.sketch import saved_sketch
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive import window

_PRIMES = 127, 251, 509, 1021, 2039
# One step in so many is sampled, and so is the last of each period.
_SAMPLED_EVERY = 32


def is_sampled(position: Array, every: Array) -> Array:
    """Only the residual's mean needs every step of a period, for its noise to cancel."""
    return (position % _SAMPLED_EVERY == 0) | (position == every - 1)


class Period(NamedTuple):
    """The one that is under way. Its mean point lies in the slot of the next snapshot."""

    # Its mean residual. Between periods that is not needed, and this is where the inner optimiser
    # alone would have gone.
    held: PyTree
    squared_grad_norm: Array  # the mean
    highest_loss: Array
    is_usable: Flag

    @classmethod
    def empty(cls, params: PyTree) -> "Period":
        zero = trees.zero(params)
        return cls(
            held=trees.wide_zeros(params),
            squared_grad_norm=zero,
            highest_loss=zero,
            is_usable=np.True_,
        )

    def with_step(self, residual: PyTree, loss: Array | None, position: Array) -> "Period":
        highest = self.highest_loss
        if loss is not None:
            highest = jnp.where(position == 0, loss, jnp.maximum(highest, loss))
        return self._replace(held=running_mean(self.held, residual, position), highest_loss=highest)


def earlier_samples(position: Array) -> Array:
    return (position + _SAMPLED_EVERY - 1) // _SAMPLED_EVERY


def running_mean(old: PyTree, new: PyTree, earlier: Array) -> PyTree:
    """From the mean of so many `earlier` values, and one more."""

    def of_leaf(old: Array, new: Array) -> Array:
        step = trees.change(new, old) / (earlier + 1).astype(old.dtype)
        return jnp.where(earlier == 0, new, old + step)

    return jax.tree.map(of_leaf, old, new)


class Sketches(NamedTuple):
    """In place of whole residuals."""

    buckets: Array


class Snapshots(NamedTuple):
    """A ring of the last few."""

    points: PyTree
    residuals: PyTree  # each over its scale in `gram`
    gram: window.Gram
    number: Count  # taken so far

    @classmethod
    def empty(cls, params: PyTree, memory: int, sketch: bool) -> "Snapshots":
        """Sketches take at most the room of two copies of the parameters, unless those are tiny."""
        size = trees.size(params)
        length = max([prime for prime in _PRIMES if memory * prime <= 2 * size], default=_PRIMES[0])
        if sketch and size > length:
            residuals = Sketches(jnp.zeros((memory, length), trees.scalar_dtype(params)))
        else:
            residuals = stacks.zeros(params, memory)
        return cls(
            points=stacks.filled(params, memory),
            residuals=residuals,
            gram=window.empty_gram(params, memory),
            number=np.int32(0),
        )

    @property
    def memory(self) -> int:
        return len(self.gram.steps)

    @property
    def are_sketched(self) -> bool:
        return isinstance(self.residuals, Sketches)

    def slot(self, age: int = 0) -> Array:
        """Of the newest snapshot, or of one that is older by `age`. -1 gives that of the next."""
        return window.slot_of(self.number - 1, self.memory, age)

    def point(self, age: int = 0) -> PyTree:
        return stacks.read(self.points, self.slot(age))

    def residual(self, age: int = 0) -> PyTree:
        scale = indexing.entry(self.gram.scales, self.slot(age))
        return trees.scale(stacks.read(self.residuals, self.slot(age)), scale)

    def with_next(self, point: PyTree, residual: PyTree, is_usable: Array) -> "Snapshots":
        """It is written in any case, which saves a branch, but counts only if it `is_usable`."""
        if self.are_sketched:
            residual = Sketches(saved_sketch(residual, self.residuals.buckets.shape[1]))
        scale = trees.largest(residual)
        slot = self.slot(-1)
        is_usable &= xp.isfinite(scale)
        ring = window.Window(images=self.points, residuals=self.residuals)
        points, residuals = window.write(ring, slot, point, residual, scale)
        return Snapshots(
            points=points,
            residuals=residuals,
            gram=window.enter(self.gram, self.number, slot, scale, is_usable),
            number=jnp.where(is_usable, self.number + 1, self.number),
        )

    def without_mixing(self, condition: Flag) -> "Snapshots":
        """If `condition`, no mix may use the snapshots so far."""
        return self._replace(gram=window.forget(self.gram, jnp.where(condition, self.number, 0)))
