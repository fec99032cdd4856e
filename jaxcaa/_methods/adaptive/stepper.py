"""One step of `Adaptive`: judge the evaluation, store it, and propose the next point."""

from typing import Any

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive import window
from jaxcaa._methods.adaptive.damping import damped
from jaxcaa._methods.adaptive.envelope import Envelope
from jaxcaa._methods.adaptive.planning import Position
from jaxcaa._methods.adaptive.proposing import Proposed, propose
from jaxcaa._methods.adaptive.safeguard import Proposal, Trial
from jaxcaa._methods.adaptive.state import Safeguards, State
from jaxcaa._methods.evaluation import Evaluation, Lesson
from jaxcaa._methods.stepper import Outcome, Report, Stepper, first_outcome, is_kept
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.trees import PyTree

# A plain step that raises the residual by this factor is examined at once: the next may overflow.
_SHARP_RISE = 2


class AdaptiveStepper(Stepper):
    def __init__(self, method: Any, memory: int, period: int, sketch_size: int | None) -> None:
        self.method, self.memory, self.window_size = method, memory, memory
        self.period, self.sketch_size = period, sketch_size

    def start(self, x0: PyTree) -> State:
        zero = trees.backend(x0).xp.zeros((), trees.scalar_dtype(x0))[()]
        return State(
            window.empty_window(x0, self.memory, self.sketch_size),
            window.empty_gram(x0, self.memory),
            Proposal.plain(np.False_, zero + 1, None if self.sketch_size is None else zero + 1),
            xp.like(zero, np.inf),
            np.int32(0),
            Safeguards.start(self.method, zero),
        )

    def step(self, state: State, count: Array, found: Evaluation) -> tuple[PyTree, State, Report]:
        trial, safeguards = self._judge(state, count, found)
        was_plain, rose = (
            trial.kept & ~trial.is_mix,
            found.scaled_norm > _SHARP_RISE * state.base_norm,
        )
        is_eager = trial.overshoots if trial.is_eager is None else trial.overshoots | trial.is_eager
        is_turn = (count % self.period == self.period - 1) | is_eager | (was_plain & rose)
        before = count - 1 - xp.where(trial.is_mix, 0, state.rejections)
        position = Position(
            base=xp.where(trial.base < 0, self.memory, window.slot_of(trial.base, self.memory)),
            origin=window.slot_of(before, self.memory),
            may_mix=is_turn & trial.may_mix & (was_plain | is_eager),
            was_plain=was_plain,
            is_at_base=trial.kept,
            is_advised=trial.is_advised,
        )
        stored = self._store(state, trial, safeguards)

        def mix(position: Position, plain: Proposal) -> Proposed:
            state = stored._replace(proposal=plain)
            return propose(self.method, self.period, state, count, found, position)

        def plain_step(position: Position, plain: Proposal) -> Proposed:
            return Proposed(stacks.read(stored.window.images, position.base), stored.gram, plain)

        # A damped plain step is formed as a mix is.
        ops, is_due = trees.backend(found.x), is_turn | (trial.damping < 1)
        proposed = ops.when(is_due, mix, plain_step, position, stored.proposal)
        report = Report(
            trial.outcome,
            trial.failed,
            state.safeguards.radius.C,
            state.proposal.weight_norm,
            trial.is_mix,
            is_smooth=state.proposal.is_smooth,
        )
        return proposed.x, stored._replace(gram=proposed.gram, proposal=proposed.proposal), report

    def lesson(self, found: Evaluation) -> Lesson:
        return Lesson(damped(found, xp.like(found.norm, self.method.damping)), found.residual)

    def is_guarded(self, state: State) -> Any:
        is_mix = state.proposal.outcome == Outcome.ACCEPTED.value
        return state.safeguards.domain.may_be_our_fault(is_mix)

    def forget(self, state: State, condition: Array, norm: Array) -> State:
        zero, envelope = xp.like(norm, 0), state.safeguards.envelope
        envelope = xp.select(condition, Envelope(norm, zero, zero), envelope)
        return state._replace(
            gram=state.gram._replace(steps=xp.where(condition, window.EMPTY, state.gram.steps)),
            base_norm=xp.where(condition, norm, state.base_norm),
            safeguards=state.safeguards._replace(envelope=envelope),
        )

    def restart(self, state: State, condition: Array, x: PyTree) -> State:
        fresh, kept = (each._replace(window=None) for each in (self.start(x), state))
        return xp.select(condition, fresh, kept)._replace(window=state.window)

    def _judge(self, state: State, count: Array, found: Evaluation) -> tuple[Trial, Safeguards]:
        proposal = state.proposal
        trial = Trial(
            *(self.method, count, found, trees.coarsest_eps(found.x), proposal),
            is_mix=proposal.outcome == Outcome.ACCEPTED.value,
            base_norm=state.base_norm,
            shortest_stay=window.shortest_stay(self.memory),
        )
        vetoes = [veto for safeguard in state.safeguards for veto in safeguard.veto(trial)]
        trial.outcome = first_outcome(*vetoes, otherwise=proposal.outcome)
        trial.kept = trial.usable = is_kept(trial.outcome)
        rejected = trial.is_mix & ~trial.kept
        trial.rejections = xp.where(rejected, state.rejections + 1, 0)
        trial.base = count - trial.rejections
        trial.horizon = xp.like(count, 0)
        trial.overshoots, trial.damping = proposal.overshoots, proposal.damping
        safeguards = Safeguards._make(safeguard.respond(trial) for safeguard in state.safeguards)
        trial.horizon = xp.where(trial.restarts, count + 1, trial.horizon)
        return trial, safeguards

    def _store(self, state: State, trial: Trial, safeguards: Safeguards) -> State:
        """The state with this evaluation in its window, and with a plain step as its proposal."""
        found, slot = trial.found, window.slot_of(trial.count, self.memory)
        norm, in_window = found.scaled_norm, state.proposal.window_damping
        damping = xp.like(norm, self.method.damping)
        if in_window is not None:
            damping *= in_window
            in_window = xp.where(trial.restarts, trial.damping, in_window)
        return State(
            window.write(state.window, slot, damped(found, damping), found.sketch, norm),
            window.enter(state.gram, trial.count, slot, norm, trial.usable, trial.horizon),
            Proposal.plain(trial.overshoots, trial.damping, in_window),
            xp.where(trial.restarts, np.inf, xp.where(trial.kept, norm, state.base_norm)),
            trial.rejections,
            safeguards,
        )
