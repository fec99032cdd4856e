"""The second half of a step: find the mix, and decide how much of it to take."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive import overshoot, repelling, strides, window
from jaxcaa._methods.adaptive.configuration import Configuration
from jaxcaa._methods.adaptive.damping import Move, Next, Weights
from jaxcaa._methods.adaptive.direction import Direction
from jaxcaa._methods.adaptive.judging import Position
from jaxcaa._methods.adaptive.mixture import OLD_AGE, Mixture, best_mixture
from jaxcaa._methods.adaptive.repelling import Choice
from jaxcaa._methods.adaptive.state import Inputs, Proposal, State
from jaxcaa._methods.adaptive.window import LastStep
from jaxcaa._methods.guidance import Mixing
from jaxcaa._methods.stepper import Outcome, first_outcome

# Noise would change by about its own size in a step, so a smaller share shows a signal.
_SMOOTH = 0.3


class _Plan(NamedTuple):
    mix: Mixture
    is_wanted: Flag
    overshoots: Flag
    damping: Array
    is_stride: Flag = np.False_
    follows_history: Flag = np.False_


class _Taken(NamedTuple):
    share: Array  # of the way from the plain step to the mix; negative for an escape
    weight_norm: Array  # if that is not 0
    length: Array  # of the way to the whole mix, over that of the residual
    forget_before_if_skipped: Array | int


def propose(config: Configuration, state: State, inputs: Inputs, position: Position) -> Next:
    """`state` has been judged, so its proposal is the plain step that the mix may replace."""
    state, last_step = _with_last_step(config, state, inputs, position)

    plan = _least_squares(config, state, inputs, last_step)
    plan = _stride_if_constant(plan, config, state, inputs, last_step)
    plan = _with_history(plan, inputs, position.follows_history & last_step.may_mix)
    move = _move(plan, config, state, inputs, position, last_step)
    taken = _unless_repelling(plan, move, config, state, inputs, position, last_step)
    x = _within_region(plan, move, taken.share, config, state, inputs, last_step)

    is_skipped = plan.is_wanted & (taken.share == 0)
    proposed = Next(
        x=x,
        gram=window.forget(state.gram, xp.where(is_skipped, taken.forget_before_if_skipped, 0)),
        proposal=_as_proposal(plan, taken, config, state, last_step),
    )
    return config.damping.settled(
        proposed, state, inputs, last_step, position.is_at_base, plan.damping
    )


def _with_last_step(
    config: Configuration, state: State, inputs: Inputs, position: Position
) -> tuple[State, LastStep]:
    """Complete the Gram matrix, which lacks the evaluations since the last mix."""
    rows = window.last_rows(state.window, inputs.count, config.period)
    gram = window.with_rows(state.gram, inputs.count, rows)
    last_step = window.last_step(
        gram,
        products=rows[-1],
        count=inputs.count,
        evaluation=inputs.evaluation,
        base_norm=state.base_norm,
        is_sketched=state.proposal.window_damping is not None,
        base=position.base,
        origin=position.origin,
        may_mix=position.may_mix,
        was_plain=position.was_plain,
    )
    return state._replace(gram=gram), last_step


def _least_squares(
    config: Configuration, state: State, inputs: Inputs, last_step: LastStep
) -> _Plan:
    plain = state.proposal
    # A window that is longer than x solves a linear map exactly, which a ridge would spoil.
    is_curved = plain.overshoots if config.memory <= config.unknowns else np.False_
    mix = best_mixture(
        state.gram,
        step=inputs.count,
        at_base=last_step.at_base,
        norm=last_step.base_norm,
        C=state.C,
        eps=trees.finest_eps(inputs.evaluation.x),
        max_C=config.max_C,
        more_ridge=overshoot.curvature_ridge(state.gram, is_curved, state.envelope.first_norm),
        old_age=min(config.unknowns + 1, OLD_AGE),
    )
    overshoots, damping = overshoot.after_step(last_step, plain.overshoots, plain.damping)
    is_wanted = last_step.may_mix & (mix.predicted_reduction < 1)
    return _Plan(mix, is_wanted, overshoots, damping)


def _stride_if_constant(
    plan: _Plan, config: Configuration, state: State, inputs: Inputs, last_step: LastStep
) -> _Plan:
    eps = trees.finest_eps(inputs.evaluation.x)
    mix, is_stride = strides.in_place_of(
        plan.mix, last_step, inputs.count, state.C, config.max_C, eps, inputs.region
    )
    return plan._replace(mix=mix, is_wanted=plan.is_wanted | is_stride, is_stride=is_stride)


def _with_history(plan: _Plan, inputs: Inputs, follows_history: Flag) -> _Plan:
    if inputs.prediction is None:
        return plan
    return plan._replace(
        is_wanted=plan.is_wanted | follows_history,
        damping=xp.where(follows_history, 1.0, plan.damping),
        follows_history=follows_history,
    )


def _move(
    plan: _Plan,
    config: Configuration,
    state: State,
    inputs: Inputs,
    position: Position,
    last_step: LastStep,
) -> Move:
    c = plan.mix.c
    weights = Weights(c, last_step.at_base, position.base_slot)
    move = config.damping.move(state, inputs.evaluation, weights, plan.damping)
    if inputs.prediction is None:
        return move
    predicted = inputs.prediction.for_mix(c * xp.like(state.C, plan.follows_history))
    return move._replace(offset=trees.add(move.offset, predicted))


def _unless_repelling(
    plan: _Plan,
    move: Move,
    config: Configuration,
    state: State,
    inputs: Inputs,
    position: Position,
    last_step: LastStep,
) -> _Taken:
    direction = _direction(move, config, state, inputs, last_step)
    is_backwards = position.is_at_base & (direction.along <= -move.step_length)
    is_backwards |= (
        last_step.was_plain & ~plan.overshoots & repelling.is_hidden(plan.mix, direction)
    )
    choice = _choice(plan, config, state, inputs, last_step)
    share = xp.where(is_backwards, choice.backwards, xp.like(state.C, choice.forwards))
    return _Taken(
        share=control.cpu_fusion_barrier(share),
        weight_norm=xp.where(is_backwards, choice.backwards_norm, plan.mix.weight_norm),
        length=direction.length,
        forget_before_if_skipped=choice.forget_before_if_skipped,
    )


def _direction(
    move: Move, config: Configuration, state: State, inputs: Inputs, last_step: LastStep
) -> Direction:
    last_residual = None
    if config.sketch_size is None and not config.allow_repelling:
        last_residual = window.residual_before(state.window, state.gram, inputs.count, last_step)
    return config.direction_of(move.offset, move.plain_step, inputs.evaluation, last_residual)


def _choice(
    plan: _Plan, config: Configuration, state: State, inputs: Inputs, last_step: LastStep
) -> Choice:
    if config.allow_repelling:
        return repelling.allowing(plan.mix, plan.is_wanted, plan.overshoots)
    return repelling.avoiding(
        plan.mix,
        wanted=plan.is_wanted,
        overshoots=plan.overshoots,
        step=last_step,
        count=inputs.count,
        C=state.C,
        escapes=state.escapes,
        region=inputs.region,
    )


def _within_region(
    plan: _Plan,
    move: Move,
    share: Array,
    config: Configuration,
    state: State,
    inputs: Inputs,
    last_step: LastStep,
) -> PyTree:
    x = trees.extrapolated(move.plain_step, trees.scale(move.offset, share))
    if inputs.region is None:
        return x
    mixing = Mixing(
        gram=state.gram,
        images=move.images,
        image=move.plain_step,
        at_base=last_step.at_base,
        is_least_squares=(share > 0) & ~plan.is_stride,
        step=inputs.count,
        C=state.C,
        is_predicted=plan.follows_history,
        is_long=config.sketch_size is not None,
    )
    return inputs.region.confine(mixing, x)


def _as_proposal(
    plan: _Plan, taken: _Taken, config: Configuration, state: State, last_step: LastStep
) -> Proposal:
    share = taken.share
    is_taken = share != 0
    predicted_reduction = xp.where(is_taken, plan.mix.predicted_reduction, 1.0)
    length = taken.length / xp.like(state.C, config.damping.users_damping)
    damping_after_mix = overshoot.after_move(plan.overshoots, plan.damping, length)
    return Proposal(
        outcome=first_outcome((is_taken, Outcome.ACCEPTED), (plan.is_wanted, Outcome.SKIPPED)),
        weight_norm=xp.where(is_taken, taken.weight_norm, 1.0),
        predicted_reduction=xp.where(share < 0, (1 - share) ** 2, predicted_reduction),
        tight=is_taken & plan.mix.tight,
        overshoots=plan.overshoots,
        damping=xp.where(share > 0, damping_after_mix, plan.damping),
        window_damping=state.proposal.window_damping,
        is_smooth=last_step.was_plain & (last_step.change < _SMOOTH * plan.damping),
    )
