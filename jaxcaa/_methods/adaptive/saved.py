"""Between the stepper's state and the one that users hold and save, whose layout is fixed."""

import jax.numpy as jnp
from jax import Array

from jaxcaa._methods.adaptive.domain import Domain
from jaxcaa._methods.adaptive.envelope import Envelope
from jaxcaa._methods.adaptive.objective import Objective
from jaxcaa._methods.adaptive.radius import Radius
from jaxcaa._methods.adaptive.repelling import Repelling
from jaxcaa._methods.adaptive.safeguard import Proposal
from jaxcaa._methods.adaptive.state import Safeguards, State
from jaxcaa._methods.adaptive.window import EMPTY
from jaxcaa._released.states import AdaptiveState, Flags, Guard

# Added to the flag `overshoots` since 0.4. The damping is saved in the flags too, as
# `4 ** -dampings * 2 ** (-rises / 8)`, which is also near enough for what earlier releases saved.
_UNDAMPED_WINDOW = 2


def to_saved(count: Array, state: State) -> AdaptiveState:
    guards, proposal = state.safeguards, state.proposal
    level = jnp.clip(jnp.round(-8 * jnp.log2(proposal.damping)), 0, 255).astype(jnp.int32)
    flags = Flags(
        tight=proposal.tight,
        overshoots=jnp.int32(proposal.overshoots) + _UNDAMPED_WINDOW,
        rejections=state.rejections,
        rises=level % 16,
        dampings=level // 16,
        escapes=guards.repelling.escapes,
    )
    guard = Guard(
        residual_norm=state.base_norm,
        # Each leaf is an array of its own, so that the state can be donated.
        first_norm=jnp.copy(guards.envelope.first_norm),
        slowest_rate=jnp.copy(guards.envelope.slowest_rate),
        plain_steps=jnp.copy(guards.envelope.plain_steps),
        objective=guards.objective.value,
        slack=guards.objective.slack,
    )
    return AdaptiveState(
        step=count,
        C=guards.radius.C,
        num_accepted=guards.domain.num_accepted,
        setbacks=guards.domain.setbacks,
        guard=guard,
        gram=state.gram,
        outcome=proposal.outcome,
        weight_norm=jnp.copy(proposal.weight_norm),
        promised=proposal.promised,
        flags=flags.packed(),
        window=state.window,
    )


def from_saved(saved: AdaptiveState, method: object) -> State:
    """A safeguard that the layout has no room for starts afresh at every step."""
    flags, guard = Flags.unpacked(saved.flags), saved.guard
    first_norm = jnp.where(jnp.isinf(guard.first_norm), 0, guard.first_norm)
    safeguards = Safeguards.start(method, jnp.zeros_like(saved.C))._replace(
        domain=Domain(saved.num_accepted, saved.setbacks),
        envelope=Envelope(first_norm, guard.slowest_rate, guard.plain_steps),
        objective=Objective(guard.objective, guard.slack),
        repelling=Repelling(flags.escapes),
        radius=Radius(saved.C),
    )
    damping = 2 ** (-(16 * flags.dampings + flags.rises).astype(saved.C.dtype) / 8)
    tight, overshoots = flags.tight > 0, flags.overshoots & 1 > 0
    proposal = Proposal(
        saved.outcome, saved.weight_norm, saved.promised, tight, overshoots, damping, None
    )
    # Up to 0.3 the images were stored with the damping in them, which would now count twice.
    is_stale = (flags.overshoots < _UNDAMPED_WINDOW) & (flags.dampings > 0)
    gram = saved.gram._replace(steps=jnp.where(is_stale, EMPTY, saved.gram.steps))
    return State(saved.window, gram, proposal, guard.residual_norm, flags.rejections, safeguards)
