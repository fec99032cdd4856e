"""One step of `Adaptive`: judge the evaluation, store it, and propose the next point."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive import window
from jaxcaa._methods.adaptive.advice import Advised
from jaxcaa._methods.adaptive.domain import Domain
from jaxcaa._methods.adaptive.drift import Drift
from jaxcaa._methods.adaptive.envelope import Envelope
from jaxcaa._methods.adaptive.fallback import Fallback
from jaxcaa._methods.adaptive.mixture import best_mixture
from jaxcaa._methods.adaptive.objective import Objective
from jaxcaa._methods.adaptive.overshoot import Overshoot
from jaxcaa._methods.adaptive.radius import Radius
from jaxcaa._methods.adaptive.repelling import ESCAPE_SHARE, Repelling
from jaxcaa._methods.adaptive.safeguard import Plan, Proposal, Trial
from jaxcaa._methods.adaptive.window import Gram
from jaxcaa._methods.evaluation import Evaluation, Lesson, scaled
from jaxcaa._methods.stepper import Outcome, Report, Stepper, first_outcome, is_kept
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.trees import PyTree


class Safeguards(NamedTuple):
    """In the order in which they act."""

    domain: Domain
    envelope: Envelope
    fallback: Fallback
    objective: Objective
    overshoot: Overshoot
    drift: Drift
    advised: Advised
    repelling: Repelling
    radius: Radius

    @classmethod
    def start(cls, method: Any, zero: Any) -> "Safeguards":
        return cls._make(kind.start(method, zero) for kind in cls.__annotations__.values())


class State(NamedTuple):
    window: Any
    gram: Gram
    proposal: Proposal
    base_norm: Array  # the residual at the last point kept; inf after a restart
    rejections: Any  # in a row
    safeguards: Safeguards


class AdaptiveStepper(Stepper):
    def __init__(self, method: Any, memory: int, period: int, sketch_size: int | None) -> None:
        self.method, self.memory, self.window_size = method, memory, memory
        self.period, self.sketch_size = period, sketch_size

    def start(self, x0: PyTree) -> State:
        zero = trees.backend(x0).xp.zeros((), trees.scalar_dtype(x0))[()]
        return State(
            window.empty_window(x0, self.memory, self.sketch_size),
            window.empty_gram(x0, self.memory),
            _plain_step(zero, np.False_),
            xp.like(zero, np.inf),
            np.int32(0),
            Safeguards.start(self.method, zero),
        )

    def step(self, state: State, count: Array, found: Evaluation) -> tuple[PyTree, State, Report]:
        ops, slot = trees.backend(found.x), window.slot_of(count, self.memory)
        trial, safeguards = self._judge(state, count, found)
        report = Report(
            trial.outcome,
            trial.failed,
            state.safeguards.radius.C,
            state.proposal.weight_norm,
            trial.is_mix,
        )
        norm, image = found.scaled_norm, damped(found, trial.damping)
        recent = window.write(state.window, slot, image, found.sketch, norm)
        gram = window.enter(state.gram, count, slot, norm, trial.usable, trial.horizon)
        base_norm = xp.where(trial.restarts, np.inf, xp.where(trial.kept, norm, state.base_norm))
        base = xp.where(trial.base < 0, self.memory, window.slot_of(trial.base, self.memory))
        origin = window.slot_of(count - 1 - state.rejections, self.memory)
        plain = _plain_step(norm, trial.overshoots)
        state = State(recent, gram, plain, base_norm, trial.rejections, safeguards)

        is_eager = trial.overshoots if trial.is_eager is None else trial.overshoots | trial.is_eager
        is_due = (count % self.period == self.period - 1) | is_eager
        was_plain = trial.kept & ~trial.is_mix
        may_mix = is_due & trial.may_mix & (was_plain | is_eager)
        x_next, products, proposal = ops.when(
            is_due,
            lambda *numbers: self._mix(state, count, found, *numbers),
            lambda base, *_: (stacks.read(recent.images, base), gram.products, plain),
            *(base, origin, may_mix, was_plain, trial.kept, trial.damping, trial.is_advised),
        )
        gram = gram._replace(products=products)
        return x_next, state._replace(gram=gram, proposal=proposal), report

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
        trial.overshoots, trial.damping = (
            proposal.overshoots,
            xp.like(found.norm, self.method.damping),
        )
        safeguards = Safeguards._make(safeguard.respond(trial) for safeguard in state.safeguards)
        trial.horizon = xp.where(trial.restarts, count + 1, trial.horizon)
        return trial, safeguards

    def _mix(
        self,
        state: State,
        count: Array,
        found: Evaluation,
        base: Array,
        origin: Array,
        may_mix: Array,
        was_plain: Array,
        is_at_base: Array,
        damping: Array,
        is_advised: Array | None,
    ) -> tuple[PyTree, Array, Proposal]:
        """The next point, the Gram matrix and the proposal. Without `may_mix`, a plain step."""
        rows = window.last_rows(state.window, count, self.period)
        gram = window.with_rows(state.gram, count, rows)
        plan = self._plan(state, gram, rows[-1], count, base, origin, may_mix, was_plain)
        plan.is_advised = None if is_advised is None else is_advised & plan.is_possible
        for safeguard in state.safeguards:
            safeguard.revise(plan)

        image = stacks.read(state.window.images, base)
        offset = stacks.offset_of_mix(state.window.images, plan.mix.c, image)
        if found.advice is not None:
            move = found.advice.for_mix(plan.mix.c * xp.like(plan.C, plan.is_advised))
            offset = trees.add(offset, move)
        taken, promised = plan.forwards, plan.mix.promised
        share, weight_norm = xp.like(promised, taken), plan.mix.weight_norm
        if not self.method.allow_repelling:
            # The solution of a contraction lies on the side of x that the residual points to.
            along = _along_residual(offset, found)
            backwards = is_at_base & (along <= -damping * found.scaled_norm)
            taken = xp.where(backwards, plan.backwards != 0, taken)
            share = xp.where(backwards, plan.backwards, share)
            weight_norm = xp.where(backwards, plan.escape_norm, weight_norm)
            promised = xp.where(backwards, (1 + ESCAPE_SHARE) ** 2, promised)
        proposal = Proposal(
            first_outcome((taken, Outcome.ACCEPTED), (plan.wanted, Outcome.SKIPPED)),
            xp.where(taken, weight_norm, 1.0),
            xp.where(taken, promised, 1.0),
            taken & plan.mix.tight,
            plan.overshoots,
        )
        x_next = trees.extrapolated(image, trees.scale(offset, share))
        if found.limits is not None or found.domain is not None:
            x0 = stacks.read(state.window.images, self.memory)
            confined = state.safeguards.domain.confine(x_next, image, found.x, x0, found)
            x_next = xp.select(taken, confined, x_next)
        return x_next, gram.products, proposal

    def _plan(
        self,
        state: State,
        gram: Gram,
        last_row: Array,
        count: Array,
        base: Array,
        origin: Array,
        may_mix: Array,
        was_plain: Array,
    ) -> Plan:
        ops, C = trees.backend(gram.scales), state.safeguards.radius.C
        held, slots = gram.steps != window.EMPTY, xp.indices(gram.steps)
        at_base, at_origin = (xp.like(C, held & (slots == slot)) for slot in (base, origin))
        has_base, origin_norm, cosine = ops.sums(
            at_base, at_origin * gram.scales, at_origin * last_row
        )
        may_mix &= has_base > 0
        was_plain &= may_mix & (origin_norm > 0)
        norm, eps = xp.where(may_mix, state.base_norm, 0.0), trees.coarsest_eps(state.window.images)
        # The window holds residuals at unit length, but a sketch may be longer or much shorter.
        length = xp.like(C, 1)
        if self.sketch_size is not None:
            lengths = xp.sqrt(xp.where(held, xp.diagonal(gram.products), 0))
            length, origin_length = ops.sums(at_base * lengths, at_origin * lengths)
            cosine *= trees.reciprocal(length * origin_length)
        mix = best_mixture(gram, count, at_base, norm * length, C, eps, self.method.max_C)
        growth = xp.where(was_plain, norm, 0.0) * trees.reciprocal(origin_norm)
        wanted, zero = may_mix & (mix.promised < 1), xp.like(C, 0)
        return Plan(
            method=self.method,
            count=count,
            eps=eps,
            C=C,
            at_base=at_base,
            at_origin=at_origin,
            was_plain=was_plain,
            growth=growth,
            cosine=cosine,
            is_possible=may_mix,
            mix=mix,
            wanted=wanted,
            overshoots=state.proposal.overshoots,
            forwards=wanted,
            backwards=zero,
            escape_norm=zero,
        )


def _plain_step(like: Array, overshoots: Any) -> Proposal:
    one = xp.like(like, 1)
    return Proposal._make((np.int32(Outcome.PLAIN), one, one, np.False_, overshoots))


def _along_residual(offset: PyTree, found: Evaluation) -> Array:
    """The length of `offset` in the direction of the residual."""
    heading = scaled(trees.subtract(found.fx, found.x), found.scales)
    heading = trees.scale(heading, trees.reciprocal(found.scaled_norm))
    terms = trees.each(trees.real_product, scaled(offset, found.scales), heading)
    return trees.total((trees.finite_part(leaf).sum() for leaf in trees.leaves(terms)), offset)


def damped(found: Evaluation, damping: Array) -> PyTree:
    if type(damping) is np.float64 and damping == 1:
        return found.fx
    step = trees.each(trees.finite_part, trees.subtract(found.fx, found.x))
    return trees.add(found.fx, trees.scale(step, damping - 1))
