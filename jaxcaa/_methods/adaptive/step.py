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
        self.method, self.memory, self.unknowns = method, memory, unknowns
        self.period, self.sketch_size = period, sketch_size

    @property
    def damps_images(self) -> bool:
        """Whether each image is stored with its damping, as a sketch cannot add that later."""
        return self.sketch_size is not None

    def start(self, x0: PyTree) -> State:
        zero, none = trees.zero(x0), np.int32(0)
        return State(
            window.empty_window(x0, self.memory, self.sketch_size),
            window.empty_gram(x0, self.memory),
            Proposal.plain(np.False_, zero + 1, zero + 1 if self.damps_images else None),
            base_norm=zero + np.inf,
            rejections=none,
            C=self._within_range(zero + acceptance.SMALLEST_C),
            envelope=Envelope(zero, zero, zero),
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
        found: Evaluation,
        prediction: Prediction | None = None,
        region: Region | None = None,
    ) -> tuple[PyTree, State, Report]:
        judged, position, is_due, report = self._judge(state, count, found, prediction, region)

        def mix(position: _Position, plain: Proposal) -> tuple[PyTree, window.Gram, Proposal]:
            return self._propose(judged, plain, count, found, position, prediction, region)

        def plain_step(position: _Position, plain: Proposal) -> Any:
            return stacks.read(judged.window.images, position.slot), judged.gram, plain

        x, gram, proposal = control.when(is_due, mix, plain_step, position, judged.proposal)
        if xp.possibly(position.crosses):
            x = control.replace_if(position.crosses, found.fx, x)
            proposal = xp.select(position.crosses, judged.proposal.as_crossing(), proposal)
        return x, State(judged.window, gram, proposal, *judged[3:]), report

    def _judge(
        self,
        state: State,
        count: Array,
        found: Evaluation,
        prediction: Prediction | None,
        region: Region | None,
    ) -> tuple[State, _Position, Array, Report]:
        """The state with this evaluation in it, and whether a mix is due."""
        last, norm, base_norm = state.proposal, found.scaled_norm, state.base_norm
        is_mix, first_norm = last.is_mix, state.envelope.first_norm
        outcome = control.stored_once(self._outcome(state, found, is_mix, region))
        kept = is_kept(outcome)
        was_plain, rejected = kept & ~is_mix, is_mix & ~kept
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
        restarts = starts_over | (kept & found.jumped) | has_crossed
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
        escaped, eps = kept & (last.promised > 1), trees.finest_eps(found.x)
        escapes, forgets = repelling.counted(state.escapes, escaped, region, eps)
        # After a stride away from a limit, the earlier points would draw the next mix back to it.
        forgets |= kept & (last.promised == np.inf)
        horizon = xp.where(restarts, count + 1, xp.where(forgets, count, 0))
        if region is not None:
            is_stale = region.has_limits & rejected & ~last.overshoots & ~restarts
            horizon = xp.where(is_stale, count - _KEPT_NEAR_LIMITS, horizon)
        in_images, window_damping = xp.like(norm, self.method.damping), last.window_damping
        if window_damping is not None:
            in_images *= window_damping
            window_damping = xp.where(restarts, damping, window_damping)
        slot, image = window.slot_of(count, self.memory), overshoot.damped(found, in_images)

        C = state.C
        if xp.possibly(~was_plain):
            achieved = norm * trees.reciprocal(base_norm)
            C = acceptance.next_bound(
                C, kept, achieved, last.promised, last.weight_norm, last.tight
            )
            C = self._within_range(C)
            if region is not None:
                C = xp.where(region.may_be_exact, state.C, C)
        judged = State(
            window.write(state.window, slot, image, found.sketch, norm),
            window.enter(state.gram, count, slot, norm, usable, horizon),
            Proposal.plain(overshoots, damping, window_damping),
            xp.where(restarts, np.inf, xp.where(kept, norm, base_norm)),
            rejections,
            C,
            state.envelope.after(xp.where(found.is_finite, norm, 0.0), base_norm, was_plain),
            state.average.after(found.objective, kept, ~is_mix & (base_norm != np.inf)),
            setbacks,
            turns,
            paced,
            escapes,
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
            xp.where(starts_over, self.memory, window.slot_of(count, self.memory, rejections)),
            xp.where(starts_over, -1, count - rejections),
            count - 1 - xp.where(is_mix, 0, state.rejections),
            is_turn & may_mix & (was_plain | is_eager),
            was_plain,
            kept,
            is_predicted,
            crosses,
        )
        # A turn of plain steps retraces the way from x0, which sets no records and is no stall.
        is_smooth = last.is_smooth | (count < turns.until)
        report = Report(outcome, failed, state.C, last.weight_norm, is_mix, is_smooth)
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
        last, kept, skipped = state.proposal, is_kept(outcome), outcome == Outcome.SKIPPED.value
        may_skip = pacing.may_skip_plain_step(count, norm, state.envelope.first_norm)
        if prediction is None:
            # A skip may mean that a repelling point is near, which only plain steps show clearly.
            paced, _ = state.pacing.after(skipped, np.False_, norm, 1)
            may_skip &= kept & (count > 0) & (norm < paced.resumes_below)
            return paced, np.False_, np.False_, may_skip
        # The history describes the map as the user damps it, and no other.
        applies = prediction.is_given & (norm < state.pacing.resumes_below)
        applies &= last.window_damping is None or last.window_damping == 1
        missed, gained = applies & (~kept | skipped), last.is_mix & (norm < state.base_norm)
        paced, pauses = state.pacing.after(missed, gained, norm, most_misses)
        is_followed = applies & ~pauses
        return paced, applies, is_followed, is_followed & may_skip

    def _outcome(
        self, state: State, found: Evaluation, is_mix: Array, region: Region | None
    ) -> Array:
        last, base_norm = state.proposal, state.base_norm
        if found.objective is None and not xp.possibly(is_mix | ~found.is_finite):
            return last.outcome
        our_fault, eps = state.setbacks.may_be_our_fault(is_mix), trees.finest_eps(found.x)
        # An entry that becomes infinite while the residual grows has overflowed.
        overflows = (base_norm > 2 * state.envelope.first_norm) & (base_norm < np.inf)
        is_outside = ~found.is_finite & (our_fault | overflows | ~found.jumped)
        if found.objective is not None:
            # A start outside the objective's domain is the user's business: plain steps may enter.
            is_outside |= ~xp.isfinite(found.objective) & our_fault
        is_large = state.envelope.excludes(found.scaled_norm, base_norm, last.promised, eps)
        is_higher = state.average.excludes(found.objective, trees.coarsest_eps(found.x))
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
        found: Evaluation,
        position: _Position,
        prediction: Prediction | None,
        region: Region | None,
    ) -> tuple[PyTree, window.Gram, Proposal]:
        """The next point: the mix, or the step `plain` in its place."""
        method, C, eps = self.method, state.C, trees.finest_eps(found.x)
        is_sketched = plain.window_damping is not None

        # The weights. The last `period` evaluations are not yet in the Gram matrix.
        rows = window.last_rows(state.window, count, self.period)
        gram = window.with_rows(state.gram, count, rows)
        step, may_mix, norm = window.last_step(
            gram, rows[-1], count, found, state.base_norm, is_sketched, *position[1:5]
        )
        # A window that is longer than x solves a linear map exactly, which a ridge would spoil.
        is_curved = plain.overshoots if self.memory <= self.unknowns else np.False_
        ridge = overshoot.curvature_ridge(gram, is_curved, state.envelope.first_norm)
        old_age = min(self.unknowns + 1, OLD_AGE)
        mix = best_mixture(gram, count, step.at_base, norm, C, eps, method.max_C, ridge, old_age)
        wanted = may_mix & (mix.promised < 1)

        # The safeguards.
        overshoots, damping = overshoot.after_step(step, plain.overshoots, plain.damping)
        mix, is_stride = strides.in_place_of(mix, step, count, C, method.max_C, eps, region)
        wanted, is_predicted = wanted | is_stride, position.is_predicted & may_mix
        if prediction is not None:
            wanted, damping = wanted | is_predicted, xp.where(is_predicted, 1.0, damping)
        if method.allow_repelling:
            choice = repelling.allowing(mix, wanted, overshoots)
        else:
            choice = repelling.avoiding(
                mix, wanted, overshoots, step, count, C, state.escapes, region
            )

        # The mix, as an offset from the plain step.
        users_damping, images = xp.like(C, method.damping), state.window.images

        def damped(vector: PyTree, combine: Callable[[Array, Array], Array]) -> PyTree:
            """Add the damping that stored images lack. `combine` is how `vector` came from them."""
            if is_sketched or not xp.possibly(damping != 1):
                return vector
            factors = users_damping * (damping - 1) * gram.scales
            moves = trees.each(lambda stack: combine(factors, stack), state.window.residuals)
            unscaled = leafwise.scaled(moves, None if found.scales is None else 1 / found.scales)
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
        direction = self._direction(offset, image, found, last_residual)
        step_length = users_damping * (plain.window_damping if is_sketched else damping)
        backwards = position.is_at_base & (direction.along <= -step_length)
        backwards |= step.was_plain & ~overshoots & repelling.is_hidden(mix, direction)
        share = xp.where(backwards, choice.backwards, xp.like(C, choice.forwards))
        share = control.stored_once(share)
        x, taken = trees.extrapolated(image, trees.scale(offset, share)), share != 0
        if region is not None:

            def window_images() -> PyTree:
                if is_sketched:
                    return images
                without_start = trees.each(lambda stack: stack[:-1], images)
                return damped(without_start, lambda f, stack: stacks.along(f, stack) * stack)

            mixing = Mixing(
                gram,
                window_images,
                image,
                step.at_base,
                share,
                count,
                C,
                is_predicted,
                self.sketch_size is not None,
            )
            x = region.confine(mixing, x)

        followed = overshoot.after_move(overshoots, damping, direction.length / users_damping)
        proposal = Proposal(
            first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED)),
            xp.where(taken, xp.where(backwards, choice.backwards_norm, mix.weight_norm), 1.0),
            xp.where(share < 0, (1 - share) ** 2, xp.where(taken, mix.promised, 1.0)),
            taken & mix.tight,
            overshoots,
            xp.where(share > 0, followed, damping),
            plain.window_damping,
            step.was_plain & (step.change < _SMOOTH * damping),
        )
        horizon = xp.where(wanted & ~taken, choice.horizon_if_skipped, 0)
        if plain.window_damping is not None:
            # The stored images hold the old damping, so a very different one needs a new window.
            renews = position.is_at_base & overshoot.needs_new_window(damping, plain.window_damping)
            if xp.possibly(renews):
                fresh = self._first_of_new_window(state, count, found, step, overshoots, damping)
                x = xp.select(renews, fresh, x)
            proposal = xp.select(renews, Proposal.plain(overshoots, damping, damping), proposal)
            horizon = xp.where(renews, count + 1, horizon)
        return x, window.forget(gram, horizon), proposal

    def _first_of_new_window(
        self,
        state: State,
        count: Array,
        found: Evaluation,
        step: window.LastStep,
        overshoots: Array,
        damping: Array,
    ) -> PyTree:
        """A plain step with the new `damping`, or `x0` if an early overshoot has only done harm."""
        norm, first_norm = found.scaled_norm, state.envelope.first_norm
        is_worse = overshoots & overshoot.is_worse_than_start(step, count, norm, first_norm)
        shorter = overshoot.damped(found, xp.like(damping, self.method.damping) * damping)
        return xp.select(is_worse, stacks.read(state.window.images, self.memory), shorter)

    def _direction(
        self, offset: PyTree, image: PyTree, found: Evaluation, last_residual: PyTree
    ) -> Direction:
        return Direction.of(offset, image, found, last_residual)

    def _within_range(self, C: Array) -> Array:
        C, cap = xp.maximum(C, xp.like(C, self.method.min_C)), self.method.max_C
        return C if cap is None else xp.minimum(C, xp.like(C, cap))

    def is_guarded(self, state: State) -> Any:
        return state.setbacks.may_be_our_fault(state.proposal.is_mix)

    def forget(self, state: State, condition: Array, norm: Array) -> State:
        zero = xp.like(norm, 0)
        return state._replace(
            gram=state.gram._replace(steps=xp.where(condition, window.EMPTY, state.gram.steps)),
            base_norm=xp.where(condition, norm, state.base_norm),
            envelope=xp.select(condition, Envelope(norm, zero, zero), state.envelope),
            # A mix that was blind to a small leaf may have caused them.
            setbacks=xp.select(condition, Setbacks(), state.setbacks),
        )

    def restart(self, state: State, condition: Array, x: PyTree) -> State:
        return xp.select(condition, self.start(x)._replace(window=state.window), state)
