"""The first half of a step: what became of the last point, and what follows from that."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive import acceptance, jumps, overshoot, pacing, repelling, window
from jaxcaa._methods.adaptive.configuration import Configuration
from jaxcaa._methods.adaptive.pacing import Pace
from jaxcaa._methods.adaptive.recovery import Setbacks, Turns
from jaxcaa._methods.adaptive.state import Inputs, Proposal, State
from jaxcaa._methods.stepper import CODES, Outcome, Report, ends_cycle, first_outcome, is_kept

# A plain step that raises the residual by this factor is examined at once: the next may overflow.
_SHARP_RISE = 2
# Near a limit the map bends most. After a rejection there, only so many last steps are kept.
_KEPT_NEAR_LIMITS = 5


class Position(NamedTuple):
    """Where the method stands, once it has judged an evaluation."""

    base_slot: Array
    base: Array  # its count, or a negative number for x0
    origin: Array  # the count of the point that the last step went from
    is_at_base: Flag  # the evaluation was kept
    was_plain: Flag  # and it was a plain step
    may_mix: Flag
    follows_history: Flag


class Judgement(NamedTuple):
    state: State  # with the evaluation in it, and a plain step as its proposal
    position: Position
    needs_weights: Flag  # for a mix, or for a damped plain step, which is formed as one
    crosses_a_jump: Flag
    report: Report


class _Verdict(NamedTuple):
    outcome: Count
    is_kept: Flag
    was_plain: Flag  # a plain step, and kept
    is_rejected_mix: Flag
    rejections: Count  # in a row
    base_norm: Array


class _Recovery(NamedTuple):
    setbacks: Setbacks
    turns: Turns
    damping: Array
    from_start: Flag  # the next point is x0
    has_crossed: Flag  # a jump of the map
    restarts: Flag  # nothing that was learned so far holds
    may_mix: Flag
    has_failed: Flag


def judge(config: Configuration, state: State, inputs: Inputs) -> Judgement:
    count = inputs.count
    evaluation = inputs.evaluation
    last = state.proposal
    norm = evaluation.scaled_norm

    verdict = _verdict(state, inputs)
    recovery = _recovery(state, inputs, verdict)
    overshoots = _still_overshoots(config, last, verdict, recovery)
    pace = _pace(config, state, inputs, verdict)
    escapes, forget_before = _forgetting(state, inputs, verdict, recovery)
    # Without plain steps, the window can only learn from rejected points.
    is_usable = _is_usable(last, verdict, learns_from_rejections=overshoots | pace.has_history)

    slot = window.slot_of(count, config.memory)
    image = config.damping.image_to_store(evaluation, last)
    renewed_damping = config.damping.for_new_window(recovery.damping)
    window_damping = xp.select(recovery.restarts, renewed_damping, last.window_damping)
    follows_plain_step = ~last.is_mix & (state.base_norm != np.inf)
    judged = State(
        window=window.write(state.window, slot, image, evaluation.sketch, norm),
        gram=window.enter(state.gram, count, slot, norm, is_usable, forget_before),
        proposal=Proposal.plain(overshoots, recovery.damping, window_damping),
        base_norm=xp.where(recovery.restarts, np.inf, verdict.base_norm),
        rejections=verdict.rejections,
        C=_next_bound(config, state, inputs, verdict),
        envelope=state.envelope.after(
            xp.where(evaluation.is_finite, norm, 0.0), state.base_norm, verdict.was_plain
        ),
        average=state.average.after(evaluation.objective, verdict.is_kept, follows_plain_step),
        setbacks=recovery.setbacks,
        turns=recovery.turns,
        pacing=pace.pacing,
        escapes=escapes,
    )

    skips_plain_step = overshoots | pace.skips_plain_step
    has_risen_sharply = verdict.was_plain & (norm > _SHARP_RISE * state.base_norm)
    is_mix_due = ends_cycle(count, config.period) | skips_plain_step | has_risen_sharply
    may_mix = is_mix_due & recovery.may_mix & (verdict.was_plain | skips_plain_step)
    return Judgement(
        state=judged,
        position=_position(config, state, count, verdict, recovery, may_mix, pace),
        needs_weights=is_mix_due | (recovery.damping < 1),
        crosses_a_jump=jumps.is_due(
            state,
            inputs,
            was_plain=verdict.was_plain & recovery.may_mix,
            overshoots=overshoots,
            rejections=verdict.rejections,
            damps_images=last.window_damping is not None,
        ),
        report=_report(state, count, verdict, recovery),
    )


def _verdict(state: State, inputs: Inputs) -> _Verdict:
    is_mix = state.proposal.is_mix
    outcome = control.cpu_fusion_barrier(_outcome(state, inputs))
    kept = is_kept(outcome)
    is_rejected_mix = is_mix & ~kept
    return _Verdict(
        outcome=outcome,
        is_kept=kept,
        was_plain=kept & ~is_mix,
        is_rejected_mix=is_rejected_mix,
        rejections=xp.where(is_rejected_mix, state.rejections + 1, 0),
        base_norm=xp.where(kept, inputs.evaluation.scaled_norm, state.base_norm),
    )


def _outcome(state: State, inputs: Inputs) -> Count:
    evaluation = inputs.evaluation
    region = inputs.region
    last = state.proposal
    is_mix = last.is_mix
    if evaluation.objective is None and not xp.possibly(is_mix | ~evaluation.is_finite):
        return last.outcome

    may_be_our_fault = state.setbacks.may_be_our_fault(is_mix)
    # An entry that becomes infinite while the residual grows has overflowed.
    overflows = (state.base_norm > 2 * state.envelope.first_norm) & (state.base_norm < np.inf)
    is_outside = ~evaluation.is_finite & (may_be_our_fault | overflows | ~evaluation.jumped)
    if evaluation.objective is not None:
        # A start outside the objective's domain is the user's business: plain steps may enter.
        is_outside |= ~evaluation.is_in_domain & may_be_our_fault

    is_large = state.envelope.excludes(
        evaluation.scaled_norm, state.base_norm, last.is_escape, trees.finest_eps(evaluation.x)
    )
    # A stride that takes an entry away from its limit promises no bound on the residual.
    is_large &= ~last.leaves_a_limit
    is_higher = state.average.excludes(evaluation.objective, trees.coarsest_eps(evaluation.x))
    is_irreversible = np.False_ if region is None else region.is_irreversible
    return first_outcome(
        (is_outside, Outcome.REJECTED_NONFINITE),
        (is_mix & is_large, Outcome.REJECTED_RESIDUAL),
        (is_mix & is_higher, Outcome.REJECTED_OBJECTIVE),
        (is_mix & is_irreversible, Outcome.REJECTED_IRREVERSIBLE),
        otherwise=last.outcome,
    )


def _recovery(state: State, inputs: Inputs, verdict: _Verdict) -> _Recovery:
    count = inputs.count
    last = state.proposal
    is_lost = ~last.is_mix & ~verdict.is_kept
    setbacks, damping, has_failed = state.setbacks.after(
        count, last.is_mix, verdict.is_kept, last.damping
    )
    turns, turn_begins = state.turns.after(
        count, last.overshoots & ~is_lost, state.base_norm, state.envelope.first_norm
    )
    from_start = is_lost | turn_begins
    has_crossed = verdict.is_kept & last.is_crossing
    return _Recovery(
        setbacks=setbacks,
        turns=turns,
        damping=xp.where(turn_begins | has_crossed, 1.0, damping),
        from_start=from_start,
        has_crossed=has_crossed,
        restarts=from_start | has_crossed | (verdict.is_kept & inputs.evaluation.jumped),
        may_mix=setbacks.allow_mixing & (count >= turns.until),
        has_failed=has_failed,
    )


def _most_rejections(config: Configuration) -> int:
    """In a row, with no plain step between them: the base must stay in the window."""
    return config.memory - 1


def _still_overshoots(
    config: Configuration, last: Proposal, verdict: _Verdict, recovery: _Recovery
) -> Flag:
    has_tries_left = verdict.rejections < min(overshoot.MOST_REJECTIONS, _most_rejections(config))
    return last.overshoots & ~recovery.from_start & ~recovery.has_crossed & has_tries_left


def _pace(config: Configuration, state: State, inputs: Inputs, verdict: _Verdict) -> Pace:
    count = inputs.count
    prediction = inputs.prediction
    if prediction is None and not config.mixes_always:
        return Pace(state.pacing)
    last = state.proposal
    norm = verdict.base_norm
    was_skipped = verdict.outcome == CODES[Outcome.SKIPPED]
    may_skip = pacing.may_skip_plain_step(count, norm, state.envelope.first_norm)
    if prediction is None:
        may_skip &= verdict.is_kept & (count > 0)
        return state.pacing.with_own_residual(norm, was_skipped, may_skip)

    # The history describes the map as the user damps it, and no other.
    is_undamped = last.window_damping is None or last.window_damping == 1
    return state.pacing.with_history(
        norm,
        is_given=prediction.is_given & is_undamped,
        has_missed=~verdict.is_kept | was_skipped,
        has_gained=last.is_mix & (norm < state.base_norm),
        may_skip=may_skip,
        most_misses=_most_rejections(config),
    )


def _forgetting(
    state: State, inputs: Inputs, verdict: _Verdict, recovery: _Recovery
) -> tuple[Count, Count]:
    """The number of escapes, and the count before which the window forgets all."""
    count = inputs.count
    region = inputs.region
    last = state.proposal
    escapes, starts_anew = repelling.counted(
        state.escapes,
        verdict.is_kept & last.is_escape,
        region,
        trees.finest_eps(inputs.evaluation.x),
    )
    # After a stride away from a limit, the earlier points would draw the next mix back to it.
    starts_anew |= verdict.is_kept & last.leaves_a_limit
    forget_before = xp.where(starts_anew, count, 0)
    if region is not None:
        is_stale = region.has_limits & verdict.is_rejected_mix & ~last.overshoots
        forget_before = xp.where(is_stale, count - _KEPT_NEAR_LIMITS, forget_before)
    return escapes, xp.where(recovery.restarts, count + 1, forget_before)


def _is_usable(last: Proposal, verdict: _Verdict, learns_from_rejections: Flag) -> Flag:
    """Whether a mix may use the evaluation."""
    is_finite = verdict.outcome != CODES[Outcome.REJECTED_NONFINITE]
    return (verdict.is_kept | (learns_from_rejections & is_finite)) & ~last.is_crossing


def _next_bound(config: Configuration, state: State, inputs: Inputs, verdict: _Verdict) -> Array:
    if not xp.possibly(~verdict.was_plain):
        return state.C
    last = state.proposal
    C = acceptance.next_bound(
        state.C,
        kept=verdict.is_kept,
        achieved=inputs.evaluation.scaled_norm * trees.reciprocal(state.base_norm),
        predicted_reduction=last.predicted_reduction,
        weight_norm=last.weight_norm,
        tight=last.tight,
    )
    C = config.within_range(C)
    return C if inputs.region is None else xp.where(inputs.region.may_be_exact, state.C, C)


def _position(
    config: Configuration,
    state: State,
    count: Array,
    verdict: _Verdict,
    recovery: _Recovery,
    may_mix: Flag,
    pace: Pace,
) -> Position:
    base_slot = window.slot_of(count, config.memory, age=verdict.rejections)
    return Position(
        base_slot=xp.where(recovery.from_start, config.memory, base_slot),
        base=xp.where(recovery.from_start, -1, count - verdict.rejections),
        origin=count - 1 - xp.where(state.proposal.is_mix, 0, state.rejections),
        is_at_base=verdict.is_kept,
        was_plain=verdict.was_plain,
        may_mix=may_mix,
        follows_history=pace.follows_history,
    )


def _report(state: State, count: Array, verdict: _Verdict, recovery: _Recovery) -> Report:
    last = state.proposal
    # A turn of plain steps retraces the way from x0, which sets no records and is no stall.
    is_retracing = count < recovery.turns.until
    return Report(
        outcome=verdict.outcome,
        failed=recovery.has_failed,
        C=state.C,
        weight_norm=last.weight_norm,
        extrapolated=last.is_mix,
        is_smooth=last.is_smooth | is_retracing,
    )
