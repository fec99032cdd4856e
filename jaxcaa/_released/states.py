"""The layouts of states as they were released. Users save them, so nothing here may change."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.trees import PyTree

_BITS = 4


class Window(NamedTuple):
    images: PyTree  # F(x_i), and x0 in one more slot
    residuals: PyTree  # or their sketches; each over its scale, so that no product overflows


class Gram(NamedTuple):
    """What the small arrays know of the window, slot by slot."""

    scales: Array
    products: Array  # of the scaled residuals. A row is filled in just before a mix.
    steps: Array  # when each slot was written; -1 if it is empty


class Guard(NamedTuple):
    residual_norm: Array
    first_norm: Array
    slowest_rate: Array
    plain_steps: Array
    objective: Array
    slack: Array


class AdaptiveState(NamedTuple):
    step: Array
    C: Array
    num_accepted: Array
    setbacks: Array
    guard: Guard
    gram: Gram
    outcome: Array
    weight_norm: Array
    promised: Array
    flags: Array
    window: Window


class History(NamedTuple):
    """What earlier solves have learned of the map's Jacobian. Make one with `empty_history`."""

    moves: PyTree  # a stack of vectors like x
    tests: Array | None  # for each, the row that finds its weight in a residual's sketch
    scales: Array  # of the leaves in that sketch
    doubt: Array  # above 0 if the last solve found its own history worse than none


class Flags(NamedTuple):
    """Saved in one integer, four bits apart; the last has all the rest. 0.1 had only the first."""

    tight: Array
    overshoots: Array
    rejections: Array
    rises: Array
    dampings: Array
    escapes: Array

    def packed(self) -> Array:
        return jnp.asarray(sum(jnp.int32(count) << _BITS * i for i, count in enumerate(self)))

    @classmethod
    def unpacked(cls, bits: Array) -> "Flags":
        *low, rest = (bits >> _BITS * i for i in range(len(cls._fields)))
        return cls._make((*(count & 2**_BITS - 1 for count in low), rest))
