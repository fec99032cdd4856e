"""The state of `Adaptive` as users hold and save it. Its leaves are those of release 0.1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._methods.control import Control, Proposal
from jaxcaa._methods.guard import Guard
from jaxcaa._methods.window import Gram, Window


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
    # `tight + 2 * overshoots + 4 * rejections`. Release 0.1 saved the first alone.
    flags: Array
    window: Window


def to_state(step: Array, store: tuple[Window, Gram], control: Control) -> AdaptiveState:
    (window, gram), (*proposal, tight) = store, control.proposal
    flags = tight.astype(jnp.int32) + 2 * control.overshoots.astype(jnp.int32)
    flags += 4 * control.rejections
    return AdaptiveState._make((step, *control[:4], gram, *proposal, flags, window))


def from_state(state: AdaptiveState) -> tuple[Array, tuple[Window, Gram], Control]:
    proposal = Proposal(state.outcome, state.weight_norm, state.promised, state.flags & 1 == 1)
    overshoots, rejections = state.flags & 2 == 2, state.flags >> 2
    control = Control._make((*state[1:5], proposal, overshoots, rejections, jnp.int32(0)))
    return state.step, (state.window, state.gram), control
