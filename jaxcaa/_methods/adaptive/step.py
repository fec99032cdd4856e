"""One step of `Adaptive`: judge the last evaluation, store it, and propose the next point.

With residuals `r_i = F(x_i) - x_i` over a window of recent points, the *mix* is

    x = sum_i c_i (x_i + d r_i),   where c minimises |sum_i c_i r_i|
                                   subject to sum_i c_i = 1 and |c|_1 <= C.

The damping `d` is 1 unless the map overshoots. This is Anderson's method with the
constraint of Barré, Taylor and d'Aspremont (arXiv:2010.15482). Plain steps `x = F(x)` come
between the mixes. Each safeguard is a pure function, which `_judge` or `_propose` calls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive import acceptance, overshoot, pacing, repelling, strides, window
from jaxcaa._methods.adaptive.acceptance import Average, Envelope
from jaxcaa._methods.adaptive.direction import Direction
from jaxcaa._methods.adaptive.mixture import OLD_AGE, best_mixture
from jaxcaa._methods.adaptive.recovery import Setbacks, Turns
from jaxcaa._methods.adaptive.state import Proposal, State
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Mixing, Prediction, Region
from jaxcaa._methods.stepper import Outcome, Report, Stepper, first_outcome, is_kept

# A plain step that raises the residual by this factor is examined at once: the next may overflow.
_SHARP_RISE = 2
# Near a limit the map bends most. After a rejection there, only so many last steps are kept.
_KEPT_NEAR_LIMITS = 5
# Noise would change by about its own size in a step, so a smaller share shows a signal.
_SMOOTH = 0.3


class _Position(NamedTuple):
    """Where the method stands, once it has judged an evaluation."""

    slot: Array  # of the point to go on from
    base: Array  # its count, or a negative number for x0
    origin: Array  # the count of the point that the last step went from
    may_mix: Array
    was_plain: Array  # that step, and it was kept
    is_at_base: Array  # the evaluation was kept
    is_predicted: Any  # the mix gets a history's move
    crosses: Any  # the next point is the image of this one, even if that was rejected


class AdaptiveStepper(Stepper):
    mixes_always = False  # while its mixes are kept, with hardly any plain step between them

    def __init__(
        self,
        method: Any,
        memory: int,
        period: int,
        sketch_size: int | None,
        unknowns: Any,
    ) -> None:
        self.method = method
        self.memory = memory
        self.unknowns = unknowns
        self.period = period
        self.sketch_size = sketch_size

    @property
    def damps_images(self) -> bool:
        """Whether each image is stored with its damping, as a sketch cannot add that later."""
        return self.sketch_size is not None

    def start(self, x0: PyTree) -> State:
        zero = trees.zero(x0)
        none = np.int32(0)
        return State(
            window=window.empty_window(x0, self.memory, self.sketch_size),
            gram=window.empty_gram(x0, self.memory),
            proposal=Proposal.plain(np.False_, zero + 1, zero + 1 if self.damps_images else None),
            base_norm=zero + np.inf,
            rejections=none,
            C=self._within_range(zero + acceptance.SMALLEST_C),
            envelope=Envelope(first_norm=zero, slowest_rate=zero, plain_steps=zero),
            average=Average(zero + np.inf, zero),
            setbacks=Setbacks(),
            turns=Turns(),
            pacing=pacing.Pacing(none, zero + np.inf),
            escapes=none,
        )

    def step(
        self,
        state: State,
        count: Array,
        evaluation: Evaluation,
        prediction: Prediction | None = None,
        region: Region | None = None,
    ) -> tuple[PyTree, State, Report]:
        judged, position, is_due, report = self._judge(state, count, evaluation, prediction, region)

        def mix(position: _Position, plain: Proposal) -> tuple[PyTree, window.Gram, Proposal]:
            return self._propose(judged, plain, count, evaluation, position, prediction, region)

        def plain_step(position: _Position, plain: Proposal) -> Any:
            return stacks.read(judged.window.images, position.slot), judged.gram, plain

        x, gram, proposal = control.when(is_due, mix, plain_step, position, judged.proposal)
        if xp.possibly(position.crosses):
            x = control.replace_if(position.crosses, evaluation.fx, x)
            proposal = xp.select(position.crosses, judged.proposal.as_crossing(), proposal)
        return x, State(judged.window, gram, proposal, *judged[3:]), report

    def _judge(
        self,
        state: State,
        count: Array,
        evaluation: Evaluation,
        prediction: Prediction | None,
        region: Region | None,
    ) -> tuple[State, _Position, Array, Report]:
        """The state with this evaluation in it, and whether a mix is due."""
        last = state.proposal
        norm = evaluation.scaled_norm
        base_norm = state.base_norm
        is_mix = last.is_mix
        first_norm = state.envelope.first_norm
        outcome = control.cpu_fusion_barrier(self._outcome(state, evaluation, is_mix, region))
        kept = is_kept(outcome)
        was_plain = kept & ~is_mix
        rejected = is_mix & ~kept
        rejections = xp.where(rejected, state.rejections + 1, 0)

        # Whether to start over from x0.
        setbacks, damping, failed = state.setbacks.after(count, is_mix, kept, last.damping)
        is_lost = ~is_mix & ~kept
        turns, begins = state.turns.after(count, last.overshoots & ~is_lost, base_norm, first_norm)
        starts_over = is_lost | begins
        may_mix = setbacks.allow_mixing & (count >= turns.until)
        damping = xp.where(begins, 1.0, damping)
        # Beyond a jump of the map, nothing that was learned before it holds.
        has_crossed = kept & last.is_crossing
        restarts = starts_over | (kept & evaluation.jumped) | has_crossed
        damping = xp.where(has_crossed, 1.0, damping)

        # Whether every step is a mix. The base must stay in the window for all the rejections.
        most_misses = self.memory - 1
        overshoots = last.overshoots & ~starts_over & ~has_crossed
        overshoots &= rejections < min(overshoot.MOST_REJECTIONS, most_misses)
        paced, is_guided, is_predicted, skips_plain = self._pace(
            state, count, outcome, xp.where(kept, norm, base_norm), prediction, most_misses
        )
        is_eager = overshoots | skips_plain

        # What the window holds. Without plain steps, it can only learn from rejected points.
        usable = kept | ((overshoots | is_guided) & (outcome != Outcome.REJECTED_NONFINITE.value))
        usable &= ~last.is_crossing
        escaped = kept & (last.predicted_reduction > 1)
        eps = trees.finest_eps(evaluation.x)
        escapes, forgets = repelling.counted(state.escapes, escaped, region, eps)
        # After a stride away from a limit, the earlier points would draw the next mix back to it.
        forgets |= kept & (last.predicted_reduction == np.inf)
        forget_before = xp.where(restarts, count + 1, xp.where(forgets, count, 0))
        if region is not None:
            is_stale = region.has_limits & rejected & ~last.overshoots & ~restarts
            forget_before = xp.where(is_stale, count - _KEPT_NEAR_LIMITS, forget_before)
        in_images = xp.like(norm, self.method.damping)
        window_damping = last.window_damping
        if window_damping is not None:
            in_images *= window_damping
            window_damping = xp.where(restarts, damping, window_damping)
        slot = window.slot_of(count, self.memory)
        image = overshoot.damped(evaluation, in_images)

        C = state.C
        if xp.possibly(~was_plain):
            achieved = norm * trees.reciprocal(base_norm)
            C = acceptance.next_bound(
                C, kept, achieved, last.predicted_reduction, last.weight_norm, last.tight
            )
            C = self._within_range(C)
            if region is not None:
                C = xp.where(region.may_be_exact, state.C, C)
        judged = State(
            window=window.write(state.window, slot, image, evaluation.sketch, norm),
            gram=window.enter(state.gram, count, slot, norm, usable, forget_before),
            proposal=Proposal.plain(overshoots, damping, window_damping),
            base_norm=xp.where(restarts, np.inf, xp.where(kept, norm, base_norm)),
            rejections=rejections,
            C=C,
            envelope=state.envelope.after(
                xp.where(evaluation.is_finite, norm, 0.0), base_norm, was_plain
            ),
            average=state.average.after(
                evaluation.objective, kept, ~is_mix & (base_norm != np.inf)
            ),
            setbacks=setbacks,
            turns=turns,
            pacing=paced,
            escapes=escapes,
        )

        # Whether to try the far side of what may be a jump.
        is_step = was_plain & may_mix & (state.rejections == 0)
        is_calm = is_step & ~last.overshoots & (last.damping == 1)
        is_calm &= state.envelope.plain_steps > 0
        # Stored images hold a damping that is slow to find again, and a crossing would discard it.
        crosses = (is_calm if self.damps_images else is_step) | overshoots & (rejections == 1)
        crosses &= overshoot.may_be_a_jump(count, norm, base_norm, first_norm, is_calm)

        is_turn = self.ends_cycle(count) | is_eager
        is_turn |= was_plain & (norm > _SHARP_RISE * base_norm)
        position = _Position(
            slot=xp.where(starts_over, self.memory, window.slot_of(count, self.memory, rejections)),
            base=xp.where(starts_over, -1, count - rejections),
            origin=count - 1 - xp.where(is_mix, 0, state.rejections),
            may_mix=is_turn & may_mix & (was_plain | is_eager),
            was_plain=was_plain,
            is_at_base=kept,
            is_predicted=is_predicted,
            crosses=crosses,
        )
        # A turn of plain steps retraces the way from x0, which sets no records and is no stall.
        is_smooth = last.is_smooth | (count < turns.until)
        report = Report(
            outcome=outcome,
            failed=failed,
            C=state.C,
            weight_norm=last.weight_norm,
            extrapolated=is_mix,
            is_smooth=is_smooth,
        )
        # A damped plain step is formed as a mix is.
        return judged, position, is_turn | (damping < 1), report

    def _pace(
        self,
        state: State,
        count: Array,
        outcome: Array,
        norm: Array,
        prediction: Prediction | None,
        most_misses: int,
    ) -> tuple[pacing.Pacing, Any, Any, Any]:
        """The new pacing, and whether a history applies, is followed now, and spares a plain step.

        `norm` is the residual at the last point kept.
        """
        if prediction is None and not self.mixes_always:
            return state.pacing, np.False_, np.False_, np.False_
        last = state.proposal
        kept = is_kept(outcome)
        skipped = outcome == Outcome.SKIPPED.value
        may_skip = pacing.may_skip_plain_step(count, norm, state.envelope.first_norm)
        if prediction is None:
            # A skip may mean that a repelling point is near, which only plain steps show clearly.
            paced, _ = state.pacing.after(skipped, np.False_, norm, 1)
            may_skip &= kept & (count > 0) & (norm < paced.resumes_below)
            return paced, np.False_, np.False_, may_skip
        # The history describes the map as the user damps it, and no other.
        applies = prediction.is_given & (norm < state.pacing.resumes_below)
        applies &= last.window_damping is None or last.window_damping == 1
        missed = applies & (~kept | skipped)
        gained = last.is_mix & (norm < state.base_norm)
        paced, pauses = state.pacing.after(missed, gained, norm, most_misses)
        is_followed = applies & ~pauses
        return paced, applies, is_followed, is_followed & may_skip

    def _outcome(
        self, state: State, evaluation: Evaluation, is_mix: Array, region: Region | None
    ) -> Array:
        last = state.proposal
        base_norm = state.base_norm
        if evaluation.objective is None and not xp.possibly(is_mix | ~evaluation.is_finite):
            return last.outcome
        our_fault = state.setbacks.may_be_our_fault(is_mix)
        eps = trees.finest_eps(evaluation.x)
        # An entry that becomes infinite while the residual grows has overflowed.
        overflows = (base_norm > 2 * state.envelope.first_norm) & (base_norm < np.inf)
        is_outside = ~evaluation.is_finite & (our_fault | overflows | ~evaluation.jumped)
        if evaluation.objective is not None:
            # A start outside the objective's domain is the user's business: plain steps may enter.
            is_outside |= ~xp.isfinite(evaluation.objective) & our_fault
        is_large = state.envelope.excludes(
            evaluation.scaled_norm, base_norm, last.predicted_reduction, eps
        )
        is_higher = state.average.excludes(evaluation.objective, trees.coarsest_eps(evaluation.x))
        is_irreversible = np.False_ if region is None else region.is_irreversible
        return first_outcome(
            (is_outside, Outcome.REJECTED_NONFINITE),
            (is_mix & is_large, Outcome.REJECTED_RESIDUAL),
            (is_mix & is_higher, Outcome.REJECTED_OBJECTIVE),
            (is_mix & is_irreversible, Outcome.REJECTED_IRREVERSIBLE),
            otherwise=last.outcome,
        )

    def _propose(
        self,
        state: State,
        plain: Proposal,
        count: Array,
        evaluation: Evaluation,
        position: _Position,
        prediction: Prediction | None,
        region: Region | None,
    ) -> tuple[PyTree, window.Gram, Proposal]:
        """The next point: the mix, or the step `plain` in its place."""
        method = self.method
        C = state.C
        eps = trees.finest_eps(evaluation.x)
        is_sketched = plain.window_damping is not None

        # The weights. The last `period` evaluations are not yet in the Gram matrix.
        rows = window.last_rows(state.window, count, self.period)
        gram = window.with_rows(state.gram, count, rows)
        step, may_mix, norm = window.last_step(
            gram, rows[-1], count, evaluation, state.base_norm, is_sketched, *position[1:5]
        )
        # A window that is longer than x solves a linear map exactly, which a ridge would spoil.
        is_curved = plain.overshoots if self.memory <= self.unknowns else np.False_
        ridge = overshoot.curvature_ridge(gram, is_curved, state.envelope.first_norm)
        old_age = min(self.unknowns + 1, OLD_AGE)
        mix = best_mixture(gram, count, step.at_base, norm, C, eps, method.max_C, ridge, old_age)
        wanted = may_mix & (mix.predicted_reduction < 1)

        # The safeguards.
        overshoots, damping = overshoot.after_step(step, plain.overshoots, plain.damping)
        mix, is_stride = strides.in_place_of(mix, step, count, C, method.max_C, eps, region)
        wanted = wanted | is_stride
        is_predicted = position.is_predicted & may_mix
        if prediction is not None:
            wanted = wanted | is_predicted
            damping = xp.where(is_predicted, 1.0, damping)
        if method.allow_repelling:
            choice = repelling.allowing(mix, wanted, overshoots)
        else:
            choice = repelling.avoiding(
                mix, wanted, overshoots, step, count, C, state.escapes, region
            )

        # The mix, as an offset from the plain step.
        users_damping = xp.like(C, method.damping)
        images = state.window.images

        def damped(vector: PyTree, combine: Callable[[Array, Array], Array]) -> PyTree:
            """Add the damping that stored images lack. `combine` is how `vector` came from them."""
            if is_sketched or not xp.possibly(damping != 1):
                return vector
            factors = users_damping * (damping - 1) * gram.scales
            moves = trees.each(lambda stack: combine(factors, stack), state.window.residuals)
            unscaled = leafwise.scaled(
                moves, None if evaluation.scales is None else 1 / evaluation.scales
            )
            return trees.extrapolated(vector, unscaled)

        def as_mixed(factors: Array, stack: Array) -> Array:
            return passes.combine(factors * (mix.c - step.at_base), stack, fuses=True)

        def at_base(factors: Array, stack: Array) -> Array:
            # The slot of x0 has no residual, and its factor is 0.
            residual = stacks.read(stack, xp.minimum(position.slot, self.memory - 1))
            return trees.times(residual, (factors * step.at_base).sum())

        image = stacks.read(images, position.slot)
        offset = damped(stacks.offset_of_mix(images, mix.c, image), as_mixed)
        image = damped(image, at_base)
        if prediction is not None:
            offset = trees.add(offset, prediction.for_mix(mix.c * xp.like(C, is_predicted)))

        # How much of it to take.
        last_residual = None
        if self.sketch_size is None and not method.allow_repelling:
            last_residual = window.residual_before(state.window, gram, count, step)
        direction = self._direction(offset, image, evaluation, last_residual)
        step_length = users_damping * (plain.window_damping if is_sketched else damping)
        backwards = position.is_at_base & (direction.along <= -step_length)
        backwards |= step.was_plain & ~overshoots & repelling.is_hidden(mix, direction)
        share = xp.where(backwards, choice.backwards, xp.like(C, choice.forwards))
        share = control.cpu_fusion_barrier(share)
        x = trees.extrapolated(image, trees.scale(offset, share))
        taken = share != 0
        if region is not None:

            def window_images() -> PyTree:
                if is_sketched:
                    return images
                without_start = trees.each(lambda stack: stack[:-1], images)
                return damped(without_start, lambda f, stack: stacks.along(f, stack) * stack)

            mixing = Mixing(
                gram=gram,
                images=window_images,
                image=image,
                at_base=step.at_base,
                share=share,
                step=count,
                C=C,
                is_predicted=is_predicted,
                is_long=self.sketch_size is not None,
            )
            x = region.confine(mixing, x)

        followed = overshoot.after_move(overshoots, damping, direction.length / users_damping)
        proposal = Proposal(
            outcome=first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED)),
            weight_norm=xp.where(
                taken, xp.where(backwards, choice.backwards_norm, mix.weight_norm), 1.0
            ),
            predicted_reduction=xp.where(
                share < 0, (1 - share) ** 2, xp.where(taken, mix.predicted_reduction, 1.0)
            ),
            tight=taken & mix.tight,
            overshoots=overshoots,
            damping=xp.where(share > 0, followed, damping),
            window_damping=plain.window_damping,
            is_smooth=step.was_plain & (step.change < _SMOOTH * damping),
        )
        forget_before = xp.where(wanted & ~taken, choice.forget_before_if_skipped, 0)
        if plain.window_damping is not None:
            # The stored images hold the old damping, so a very different one needs a new window.
            renews = position.is_at_base & overshoot.needs_new_window(damping, plain.window_damping)
            if xp.possibly(renews):
                fresh = self._first_of_new_window(
                    state, count, evaluation, step, overshoots, damping
                )
                x = xp.select(renews, fresh, x)
            proposal = xp.select(renews, Proposal.plain(overshoots, damping, damping), proposal)
            forget_before = xp.where(renews, count + 1, forget_before)
        return x, window.forget(gram, forget_before), proposal

    def _first_of_new_window(
        self,
        state: State,
        count: Array,
        evaluation: Evaluation,
        step: window.LastStep,
        overshoots: Array,
        damping: Array,
    ) -> PyTree:
        """A plain step with the new `damping`, or `x0` if an early overshoot has only done harm."""
        norm = evaluation.scaled_norm
        first_norm = state.envelope.first_norm
        is_worse = overshoots & overshoot.is_worse_than_start(step, count, norm, first_norm)
        shorter = overshoot.damped(evaluation, xp.like(damping, self.method.damping) * damping)
        return xp.select(is_worse, stacks.read(state.window.images, self.memory), shorter)

    def _direction(
        self, offset: PyTree, image: PyTree, evaluation: Evaluation, last_residual: PyTree
    ) -> Direction:
        return Direction.of(offset, image, evaluation, last_residual)

    def _within_range(self, C: Array) -> Array:
        C = xp.maximum(C, xp.like(C, self.method.min_C))
        cap = self.method.max_C
        return C if cap is None else xp.minimum(C, xp.like(C, cap))

    def is_guarded(self, state: State) -> Any:
        return state.setbacks.may_be_our_fault(state.proposal.is_mix)

    def forget(self, state: State, condition: Array, norm: Array) -> State:
        zero = xp.like(norm, 0)
        return state._replace(
            gram=state.gram._replace(steps=xp.where(condition, window.EMPTY, state.gram.steps)),
            base_norm=xp.where(condition, norm, state.base_norm),
            envelope=xp.select(
                condition,
                Envelope(first_norm=norm, slowest_rate=zero, plain_steps=zero),
                state.envelope,
            ),
            # A mix that was blind to a small leaf may have caused them.
            setbacks=xp.select(condition, Setbacks(), state.setbacks),
        )

    def restart(self, state: State, condition: Array, x: PyTree) -> State:
        return xp.select(condition, self.start(x)._replace(window=state.window), state)
