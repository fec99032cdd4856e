"""The decisions of `Adaptive`, made on small arrays alone: keep a point or not, and what next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcaa import _trees
from jaxcaa._methods import guard, window
from jaxcaa._methods.method import Outcome, Report, first_outcome
from jaxcaa._methods.reading import Reading

# C starts here and never shrinks below. It grows and shrinks by the factor.
_SMALLEST_C = 10.0
_C_FACTOR = 8.0
# The share of the promised drop in the residual that earns a larger C.
_GOOD_SHARE = 0.6
# After a rejection or a skip the older pairs mislead, and only these last steps are kept.
_KEPT_AFTER_REJECTION = 5
_KEPT_AFTER_SKIP = 2
# After this many rejections in a row, a map that overshoots gets plain steps again.
_MOST_REJECTIONS = 5
# If mixes raise such a map's residual this often, to above this share of the first, it is too steep
# for full steps. They are then damped by the factor, at most so many times.
_MOST_RISES, _LITTLE_PROGRESS = 3, 0.1
_DAMPING, _MOST_DAMPINGS = 0.25, 4
# An escape from a repelling point may raise the residual by this factor.
_ESCAPE_GROWTH = 4.0
# So many escapes leave any repelling point. A residual that still rises does so in passing waves,
# as on a map that is far from normal, and each extrapolation during one would feed the next.
MOST_ESCAPES = 100
# A *setback* is a plain step that leaves the map's domain, perhaps through an earlier mix. The
# first few rewind the window. The next starts over with the smallest C as a cap, and the last
# starts over as plain iteration, so that the method only fails where plain iteration does.
_REWINDS = 3
LAST_SETBACK = _REWINDS + 2


class Request(NamedTuple):
    """The point that the method asked for last."""

    outcome: Array  # if it is kept
    weight_norm: Array
    promised: Array  # its mixed residual over the last point's, squared; above 1 for an escape
    tight: Array  # whether the bound on its weights was active

    @property
    def is_escape(self) -> Array:
        return self.promised > 1


class Controls(NamedTuple):
    C: Array
    num_accepted: Array
    setbacks: Array
    guard: guard.Guard
    proposal: Request
    overshoots: Array  # plain steps do harm, so every step is a mix
    rejections: Array  # in a row
    rises: Array  # of the residual while the map overshoots, since the damping last changed
    dampings: Array  # how often that was strengthened
    escapes: Array  # that were kept
    horizon: Array  # the window forgets the steps before this


class Orders(NamedTuple):
    norm: Array  # of the new residual
    usable: Array  # whether the new evaluation enters the window
    origin: Array  # the slot of the point that it came from
    base: Array  # the slot of the point to go on from
    was_plain: Array
    mix_due: Array
    damping: Array  # the share of the plain step to take, beside the user's own damping


def start(limits: tuple[Array, Array], dtype: DTypeLike) -> Controls:
    zero, one, no = jnp.int32(0), jnp.ones((), dtype), jnp.asarray(False)
    plain_step = Request(jnp.int32(Outcome.PLAIN), one, one, no)
    C = jnp.clip(_SMALLEST_C * one, *limits)
    return Controls(C, zero, zero, guard.start(dtype), plain_step, no, *[zero] * 5)


def judge(
    control: Controls, step: Array, reading: Reading, memory: int, limits: tuple[Array, Array]
) -> tuple[Controls, Report, Orders]:
    """Take in the evaluation at `control.proposal`. The clue is the window's oldest step."""
    report, norm, oldest = _verdict(control, reading), reading.norm, reading.clues
    on_trial, kept, jumped = report.extrapolated, report.kept, report.kept & reading.jumped
    rejected, lost = on_trial & ~kept, ~on_trial & ~kept
    setbacks = control.setbacks + lost.astype(jnp.int32)
    rejections = jnp.where(rejected, control.rejections + 1, 0)
    overshoots = control.overshoots & ~lost
    overshoots &= rejections < min(_MOST_REJECTIONS, window.shortest_stay(memory) - 1)

    rises, dampings = _adapt_damping(control, norm, kept, overshoots)

    starts_over = lost & ((setbacks > _REWINDS) | (oldest == window.NEVER))
    base = window.slot_of(jnp.where(lost, oldest, step - rejections), memory)
    # With no plain steps between them, rejected points are all that the next mix can learn from.
    usable = kept | overshoots & (report.outcome != Outcome.REJECTED_NONFINITE.value)
    orders = Orders(
        norm=norm,
        usable=usable & ~jumped,
        origin=window.slot_of(step - 1 - control.rejections, memory),
        base=jnp.where(starts_over, memory, base),
        was_plain=kept & ~on_trial,
        mix_due=(step & 1 == 1) | overshoots,
        damping=_DAMPING ** dampings.astype(norm.dtype),
    )

    C = _adapt_C(control, norm, on_trial, kept)
    C = jnp.where(setbacks > _REWINDS, jnp.minimum(C, _SMALLEST_C), C)
    follows = ~on_trial & jnp.isfinite(control.guard.residual_norm)
    moved_on = guard.keep(control.guard, jnp.where(jumped, 0, norm), reading.objective, follows)
    skipped = control.proposal.outcome == Outcome.SKIPPED.value
    horizon = jnp.where(skipped, step - _KEPT_AFTER_SKIP, 0)
    horizon = jnp.where(rejected & ~overshoots, step - _KEPT_AFTER_REJECTION, horizon)
    control = Controls(
        C=jnp.clip(C, *limits),
        num_accepted=control.num_accepted + (on_trial & kept).astype(jnp.int32),
        setbacks=setbacks,
        guard=_trees.select(kept, moved_on, control.guard),
        proposal=start(limits, norm.dtype).proposal,
        overshoots=overshoots,
        rejections=rejections,
        rises=rises,
        dampings=dampings,
        escapes=control.escapes + (kept & control.proposal.is_escape).astype(jnp.int32),
        horizon=jnp.where(dampings == control.dampings, horizon, step - rejections),
    )
    return forget(control, step, lost | jumped), report, orders


def forget(control: Controls, step: Array, condition: Array) -> Controls:
    """If `condition`, the residuals so far say nothing about the next."""
    last = control.guard
    fresh = guard.start(control.C.dtype)._replace(objective=last.objective, slack=last.slack)
    return control._replace(
        guard=_trees.select(condition, fresh, last),
        horizon=jnp.where(condition, step + 1, control.horizon),
    )


def _verdict(control: Controls, reading: Reading) -> Report:
    last, proposal, norm = control.guard, control.proposal, reading.norm
    on_trial = proposal.outcome == Outcome.ACCEPTED.value
    we_may_be_at_fault = on_trial | (control.num_accepted > 0) & (control.setbacks < LAST_SETBACK)
    broken = ~jnp.isfinite(norm) & (we_may_be_at_fault | ~reading.jumped)
    left_domain = too_high = jnp.asarray(False)
    if reading.objective is not None:
        # A start outside the objective's domain is the user's business: plain steps may enter it.
        left_domain = ~jnp.isfinite(reading.objective) & we_may_be_at_fault
        highest = guard.objective_limit(last.objective, reading.eps) + last.slack
        too_high = reading.objective > highest
    limit = guard.residual_limit(last)
    limit = jnp.where(proposal.is_escape, _ESCAPE_GROWTH * last.residual_norm, limit)
    outcome = first_outcome(
        (broken | left_domain, Outcome.REJECTED_NONFINITE),
        (on_trial & (norm > limit), Outcome.REJECTED_RESIDUAL),
        (on_trial & too_high, Outcome.REJECTED_OBJECTIVE),
        (on_trial, Outcome.ACCEPTED),
        (proposal.outcome == Outcome.SKIPPED.value, Outcome.SKIPPED),
    )
    return Report(
        outcome, control.C, proposal.weight_norm, on_trial, failed=broken & ~we_may_be_at_fault
    )


def _adapt_damping(
    control: Controls, norm: Array, kept: Array, overshoots: Array
) -> tuple[Array, Array]:
    """The new `rises` and `dampings`. Both lapse when plain steps resume."""
    last = control.guard
    is_rise = (norm > last.residual_norm) & (norm > _LITTLE_PROGRESS * last.first_norm)
    rises = jnp.minimum(control.rises + is_rise.astype(jnp.int32), _MOST_RISES)
    damps = kept & (rises == _MOST_RISES) & (control.dampings < _MOST_DAMPINGS)
    dampings = control.dampings + damps.astype(jnp.int32)
    return jnp.where(overshoots & ~damps, rises, 0), jnp.where(overshoots, dampings, 0)


def _adapt_C(control: Controls, norm: Array, on_trial: Array, kept: Array) -> Array:
    """`C` is a trust radius."""
    C, proposal = control.C, control.proposal
    achieved = norm * _trees.reciprocal(control.guard.residual_norm)
    good = 1 - achieved > _GOOD_SHARE * (1 - jnp.sqrt(jnp.abs(proposal.promised)))
    # A stride promises only that the residual stays as it is.
    good |= (proposal.promised == 1) & (achieved < 1.01)
    grown = jnp.where(on_trial & proposal.tight & good, C * _C_FACTOR, C)
    shrunk = jnp.maximum(_SMALLEST_C, jnp.fmin(C, proposal.weight_norm) / _C_FACTOR)
    return jnp.where(kept, grown, shrunk)
