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


def to_state(step: Array, window: Window, control: Control) -> AdaptiveState:
    *proposal, tight = control.proposal
    flags = tight.astype(jnp.int32) + 2 * control.overshoots.astype(jnp.int32)
    return AdaptiveState._make(
        (step, *control[:5], *proposal, flags + 4 * control.rejections, window)
    )


def from_state(state: AdaptiveState) -> tuple[Array, Window, Control]:
    proposal = Proposal(state.outcome, state.weight_norm, state.promised, state.flags & 1 == 1)
    control = Control._make((*state[1:6], proposal, state.flags & 2 == 2, state.flags >> 2))
    return state.step, state.window, control
