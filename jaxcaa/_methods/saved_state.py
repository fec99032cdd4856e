"""The state of `Adaptive` as users hold and save it. Its leaves are those of release 0.1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._methods.control import Controls, Request
from jaxcaa._methods.guard import Guard
from jaxcaa._methods.window import Gram, Window

_BITS = 4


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
    # Six counts, `_BITS` bits apart; the last has all the rest. Release 0.1 saved the lowest alone.
    flags: Array
    window: Window


def to_state(step: Array, store: tuple[Window, Gram], control: Controls) -> AdaptiveState:
    (window, gram), (*proposal, tight) = store, control.proposal
    counts = tight, control.overshoots, control.rejections, control.rises, control.dampings
    flags = sum(count.astype(jnp.int32) << _BITS * i for i, count in enumerate(counts))
    flags += control.escapes << _BITS * 5
    return AdaptiveState._make((step, *control[:4], gram, *proposal, flags, window))


def from_state(state: AdaptiveState) -> tuple[Array, tuple[Window, Gram], Controls]:
    tight, overshoots, *counts = (state.flags >> _BITS * i & 2**_BITS - 1 for i in range(5))
    proposal = Request(state.outcome, state.weight_norm, state.promised, tight > 0)
    escapes, horizon = state.flags >> _BITS * 5, jnp.int32(0)
    control = Controls._make((*state[1:5], proposal, overshoots > 0, *counts, escapes, horizon))
    return state.step, (state.window, state.gram), control
