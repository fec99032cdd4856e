"""The decisions of `Adaptive`, made on small arrays alone: keep a point or not, and what next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcaa import _trees
from jaxcaa._methods import guard, radius, window
from jaxcaa._methods.method import Outcome, Report, first_outcome

# After a rejection or a skip the older pairs mislead, and only these last steps are kept.
_KEPT_STEPS = 5
# A kept extrapolation can lead plain steps out of the map's domain later on. The first few such
# setbacks rewind the window. The next starts over with the initial C as a cap, and the last
# starts over as plain iteration, so that the method only fails where plain iteration does.
_REWINDS = 3
_LAST_SETBACK = _REWINDS + 2


class Proposal(NamedTuple):
    """The point that the method asked for last."""

    outcome: Array  # if it is kept
    weight_norm: Array
    promised: Array  # its mixed residual over the last point's, squared
    tight: Array


class Control(NamedTuple):
    C: Array
    num_accepted: Array
    setbacks: Array
    guard: guard.Guard
    ledger: window.Ledger


def plain_step(dtype: DTypeLike) -> Proposal:
    one = jnp.ones((), dtype)
    return Proposal(jnp.int32(Outcome.PLAIN), one, one, jnp.int32(0))


def start(memory: int, limits: tuple[Array, Array]) -> Control:
    zero, dtype = jnp.int32(0), limits[0].dtype
    C = jnp.clip(jnp.asarray(radius.INITIAL, dtype), *limits)
    return Control(C, zero, zero, guard.start(dtype), window.empty_ledger(memory, dtype))


def decide(
    control: Control,
    proposal: Proposal,
    step: Array,
    scale: Array,
    products: Array,
    objective: Array | None,
    limits: tuple[Array, Array],
    eps: float,
) -> tuple[Control, Report, Array]:
    """Take in the evaluation at `proposal`, whose residual is known by `scale` and `products`.

    Also returns the slot of the image to go on from, short of an extrapolation.
    """
    memory = len(products)
    slot = window.slot_of(step, memory)
    norm = scale * jnp.sqrt(products[slot])
    report = _judge(control, proposal, norm, objective, eps)
    on_trial, kept = report.extrapolated, report.kept
    rejected, lost = on_trial & ~kept, ~on_trial & ~kept
    setbacks = jnp.where(lost, control.setbacks + 1, control.setbacks)

    ledger = window.enter(control.ledger, step, scale, products, kept)
    retreat = jnp.where(setbacks > _REWINDS, memory, window.oldest_slot(ledger))
    source = jnp.where(kept, slot, jnp.where(lost, retreat, window.slot_of(step - 1, memory)))
    misled = rejected | (proposal.outcome == Outcome.SKIPPED.value)
    horizon = jnp.where(lost, step, jnp.where(misled, step - _KEPT_STEPS, 0))

    achieved = norm / control.guard.residual_norm
    adapted = radius.adapt(
        control.C, proposal.weight_norm, proposal.tight > 0, proposal.promised, achieved, ~kept
    )
    C = jnp.where(on_trial | lost, adapted, control.C)
    C = jnp.where(setbacks > _REWINDS, jnp.minimum(C, radius.INITIAL), C)
    moved_on = guard.keep(control.guard, norm, objective, ~on_trial & (step > 0))
    # After a retreat the last norm says nothing about the next.
    stayed = control.guard._replace(
        residual_norm=jnp.where(lost, jnp.inf, control.guard.residual_norm)
    )
    control = Control(
        C=jnp.clip(C, *limits),
        num_accepted=control.num_accepted + (on_trial & kept).astype(jnp.int32),
        setbacks=setbacks,
        guard=_trees.select(kept, moved_on, stayed),
        ledger=window.forget_before(ledger, horizon),
    )
    return control, report, source


def may_extrapolate(control: Control, newest_slot: Array) -> Array:
    return window.holds(control.ledger, newest_slot) & (control.setbacks < _LAST_SETBACK)


def _judge(
    control: Control, proposal: Proposal, norm: Array, objective: Array | None, eps: float
) -> Report:
    last = control.guard
    on_trial = proposal.outcome == Outcome.ACCEPTED.value
    we_may_be_at_fault = (control.num_accepted > 0) & (control.setbacks < _LAST_SETBACK)
    left_domain = too_high = jnp.asarray(False)
    if objective is not None:
        # A start outside the objective's domain is the user's business: plain steps may enter it.
        left_domain = ~jnp.isfinite(objective) & (on_trial | we_may_be_at_fault)
        too_high = objective > guard.objective_limit(last.objective, eps, last.objective_noise)
    outcome = first_outcome(
        (~jnp.isfinite(norm) | left_domain, Outcome.REJECTED_NONFINITE),
        (on_trial & (norm > guard.residual_limit(last)), Outcome.REJECTED_RESIDUAL),
        (on_trial & too_high, Outcome.REJECTED_OBJECTIVE),
        (on_trial, Outcome.ACCEPTED),
        (proposal.outcome == Outcome.SKIPPED.value, Outcome.SKIPPED),
    )
    failed = ~jnp.isfinite(norm) & ~on_trial & ~we_may_be_at_fault
    return Report(norm, control.C, proposal.weight_norm, outcome, on_trial, failed)
