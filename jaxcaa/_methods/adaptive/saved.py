"""Between the stepper's state and the one that users hold and save, whose layout is fixed."""

import jax.numpy as jnp
from jax import Array

from jaxcaa._methods.adaptive.acceptance import Average, Envelope
from jaxcaa._methods.adaptive.pacing import Pacing
from jaxcaa._methods.adaptive.recovery import Setbacks, Turns
from jaxcaa._methods.adaptive.state import Proposal, State
from jaxcaa._methods.adaptive.window import EMPTY
from jaxcaa._released.states import AdaptiveState, Flags, Guard

# Added to the flag `overshoots` since 0.4. The damping is saved in the flags too, as
# `4 ** -dampings * 2 ** (-rises / 8)`, which is also near enough for what earlier releases saved.
_UNDAMPED_WINDOW = 2


def to_saved(count: Array, state: State) -> AdaptiveState:
    proposal = state.proposal
    level = jnp.clip(jnp.round(-8 * jnp.log2(proposal.damping)), 0, 255).astype(jnp.int32)
    flags = Flags(
        tight=proposal.tight,
        overshoots=jnp.int32(proposal.overshoots) + _UNDAMPED_WINDOW,
        rejections=state.rejections,
        rises=level % 16,
        dampings=level // 16,
        escapes=state.escapes,
    )
    guard = Guard(
        residual_norm=state.base_norm,
        # Each leaf is an array of its own, so that the state can be donated.
        first_norm=jnp.copy(state.envelope.first_norm),
        slowest_rate=jnp.copy(state.envelope.slowest_rate),
        plain_steps=jnp.copy(state.envelope.plain_steps),
        objective=state.average.value,
        slack=state.average.slack,
    )
    return AdaptiveState(
        step=count,
        C=state.C,
        num_accepted=state.setbacks.num_accepted,
        setbacks=state.setbacks.number,
        guard=guard,
        gram=state.gram,
        outcome=proposal.outcome,
        weight_norm=jnp.copy(proposal.weight_norm),
        promised=proposal.promised,
        flags=flags.packed(),
        window=state.window,
    )


def from_saved(saved: AdaptiveState) -> State:
    flags, guard = Flags.unpacked(saved.flags), saved.guard
    first_norm = jnp.where(jnp.isinf(guard.first_norm), 0, guard.first_norm)
    damping = 2 ** (-(16 * flags.dampings + flags.rises).astype(saved.C.dtype) / 8)
    tight, overshoots = flags.tight > 0, flags.overshoots & 1 > 0
    proposal = Proposal(
        saved.outcome, saved.weight_norm, saved.promised, tight, overshoots, damping, None
    )
    # Up to 0.3 the images were stored with the damping in them, which would now count twice.
    is_stale = (flags.overshoots < _UNDAMPED_WINDOW) & (flags.dampings > 0)
    # Earlier releases reset the count at a restart, which left the old steps in the future.
    is_stale = is_stale | (saved.gram.steps > saved.step)
    gram = saved.gram._replace(steps=jnp.where(is_stale, EMPTY, saved.gram.steps))
    return State(
        saved.window,
        gram,
        proposal,
        guard.residual_norm,
        flags.rejections,
        saved.C,
        Envelope(first_norm, guard.slowest_rate, guard.plain_steps),
        Average(guard.objective, guard.slack),
        Setbacks(saved.setbacks, saved.num_accepted),
        # Ask and tell has no stopping test and no history, so these two never change.
        Turns(),
        Pacing(0, saved.C),
        flags.escapes,
    )
