"""Between the stepper's state and the one that users hold and save, whose layout is fixed."""

import jax.numpy as jnp
from jax import Array

from jaxcaa._methods.adaptive.domain import Domain
from jaxcaa._methods.adaptive.envelope import Envelope
from jaxcaa._methods.adaptive.objective import Objective
from jaxcaa._methods.adaptive.overshoot import Overshoot
from jaxcaa._methods.adaptive.radius import Radius
from jaxcaa._methods.adaptive.repelling import Repelling
from jaxcaa._methods.adaptive.safeguard import Proposal
from jaxcaa._methods.adaptive.stepper import Safeguards, State
from jaxcaa._released.states import AdaptiveState, Flags, Guard


def to_saved(count: Array, state: State) -> AdaptiveState:
    guards, proposal = state.safeguards, state.proposal
    flags = Flags(
        tight=proposal.tight,
        overshoots=proposal.overshoots,
        rejections=state.rejections,
        rises=guards.overshoot.rises,
        dampings=guards.overshoot.dampings,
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
        overshoot=Overshoot(flags.rises, flags.dampings),
        repelling=Repelling(flags.escapes),
        radius=Radius(saved.C),
    )
    proposal = Proposal(
        saved.outcome, saved.weight_norm, saved.promised, flags.tight > 0, flags.overshoots > 0
    )
    return State(
        saved.window, saved.gram, proposal, guard.residual_norm, flags.rejections, safeguards
    )
