"""The wrapper's step on packed arrays: judge the last jump, take a snapshot, propose the next."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import control, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.secant_pairs import MOVE_GROWTH
from jaxcaa._optax import domain, judging, mixing, quasi_newton
from jaxcaa._optax.judging import Jump, Landing
from jaxcaa._optax.ring import Period, earlier_samples, running_mean
from jaxcaa._optax.state import AccelerateState, Tracker


class Mode(NamedTuple):
    """What is known when the step is traced."""

    by_gradient: bool  # the residual is the gradient, and not the update
    uses_pairs: bool  # at least if `every` turns out to be 1
    checks_loss: bool  # before each jump


class InnerStep(NamedTuple):
    """What the inner optimiser was given, and what it made of that."""

    params: PyTree
    grads: PyTree
    updates: PyTree
    loss: Array | None

    def residual(self, mode: Mode) -> PyTree:
        return self.grads if mode.by_gradient else self.updates


class Proposal(NamedTuple):
    point: PyTree  # to jump to, if the state's jump is made
    plain: PyTree  # where to go otherwise
    undoes: Array  # the last jump


class _Position(NamedTuple):
    """Where training stands, once the last jump is judged and this step recorded."""

    landing: Landing
    undoes: Array
    plain: PyTree  # the inner optimiser's next point, from before the jump if that is undone
    residual: PyTree  # the period's mean
    has_snapshot: Flag  # a new one


@functools.partial(jax.jit, static_argnames="mode")
def between_samples(
    state: AccelerateState, step: InnerStep, every: Array, mode: Mode
) -> AccelerateState:
    """There is no jump to judge and none to make, so it costs little."""
    period = state.tracker.period.with_step(step.residual(mode), step.loss, state.step % every)
    return state._replace(step=state.step + 1, tracker=state.tracker._replace(period=period))


@functools.partial(jax.jit, static_argnames="mode")
def sample(
    state: AccelerateState, step: InnerStep, every: Array, max_C: Array, mode: Mode
) -> tuple[AccelerateState, Proposal]:
    """A sampled step, as the first and the last of each period are."""
    last = state.tracker
    # Read once. If later work read it from the ring, XLA would copy that at every step.
    before = control.fusion_barrier(last.snapshots.point())
    is_free = trees.each(_is_free, step.updates, step.params, before)
    step = step._replace(grads=_without_frozen(step.grads, is_free))
    landing = _land(last, step, trees.change(step.params, before), mode)
    holds = judging.holds_up(last.jump, landing, last.period, trees.coarsest_eps(step.params))
    undoes = control.fusion_barrier(last.jump.is_made & ~holds)
    state = _count(state, has_failed=undoes, has_held=last.jump.is_made & holds)
    C = jnp.minimum(state.C, jnp.asarray(max_C, state.C.dtype))

    tracker, position = _record(
        state.tracker, step, is_free, landing, undoes, state.step, every, mode
    )
    quasi_newton_move = None
    if mode.uses_pairs:
        tracker, quasi_newton_move = _by_pairs(tracker, step, position, every)
    tracker, mix = _by_mixing(tracker, step, position, C)
    move = mix.move
    if quasi_newton_move is not None:
        move = xp.select(tracker.phase.is_active, quasi_newton_move, move)
    point, jump = _aim(tracker, step, position, move, mix, mode)

    state = state._replace(
        step=state.step + 1,
        C=C,
        num_accepted=state.num_accepted - undoes.astype(jnp.int32),
        tracker=tracker._replace(jump=jump),
    )
    return state, Proposal(point, position.plain, undoes)


@jax.jit
def settle(
    state: AccelerateState, proposal: Proposal, is_refused: Array
) -> tuple[AccelerateState, PyTree, Array]:
    """Make the proposed jump, unless the loss there has refused it.

    Also returns where to go, and whether that is to replace the inner optimiser's step.
    """
    state = _count(state, has_failed=is_refused, has_held=np.False_)
    tracker = state.tracker
    is_made = tracker.jump.is_made & ~is_refused
    # The next radius is then a fraction of this jump.
    length = jnp.where(is_refused, tracker.jump.length / MOVE_GROWTH**2, tracker.jump.length)
    stays = is_refused & tracker.phase.has_tries_left
    point = xp.select(stays, tracker.snapshots.point(), proposal.plain)
    state = state._replace(
        num_accepted=state.num_accepted + is_made.astype(jnp.int32),
        tracker=tracker._replace(jump=tracker.jump._replace(is_made=is_made, length=length)),
    )
    return state, xp.select(is_made, proposal.point, point), is_made | stays | proposal.undoes


def _orientation(tracker: Tracker) -> Array:
    """What turns the given `grads` into gradients."""
    return -jnp.sign(tracker.alignment)


def _is_free(update: Array, now: Array, before: Array) -> Array:
    return (update != 0) | (now != before)


def _without_frozen(vector: PyTree, is_free: PyTree) -> PyTree:
    """A frozen entry's gradient will not vanish, and need not be finite."""
    return trees.each(lambda leaf, is_free: jnp.where(is_free, leaf, 0), vector, is_free)


def _land(tracker: Tracker, step: InnerStep, move: PyTree, mode: Mode) -> Landing:
    jump = tracker.jump
    ring = tracker.snapshots
    orientation = _orientation(tracker)
    squared_norm, alignment, along_move = trees.inners(
        (step.grads, step.grads),
        (step.grads, step.updates),
        (step.grads, move),
    )

    def crosses_a_pole() -> Array:
        before, after = (trees.scale(each, orientation) for each in (ring.residual(), step.grads))
        return domain.crosses_a_pole(ring, step.params, before, after, jump.slope)

    # Where there is a loss, that shows the domain.
    may_be_outside: Flag = np.False_
    if step.loss is None and not mode.checks_loss:
        may_be_outside = judging.has_steepened(jump, orientation * along_move)
        if mode.uses_pairs:
            is_due = jump.is_made & ~jump.is_mix
            may_be_outside |= is_due & control.when(is_due, crosses_a_pole, lambda: xp.NO)
    return Landing(
        slope=orientation * along_move,
        squared_grad_norm=squared_norm,
        alignment=alignment,
        loss=step.loss,
        may_be_outside=may_be_outside,
    )


def _count(state: AccelerateState, has_failed: Array, has_held: Flag) -> AccelerateState:
    tracker = state.tracker
    return state._replace(
        C=mixing.next_bound(state.C, tracker.jump, has_failed, has_held),
        num_rejected=state.num_rejected + has_failed.astype(jnp.int32),
        tracker=tracker._replace(phase=tracker.phase.after_jump(has_failed, has_held)),
    )


def _record(
    tracker: Tracker,
    step: InnerStep,
    is_free: PyTree,
    landing: Landing,
    undoes: Array,
    count: Array,
    every: Array,
    mode: Mode,
) -> tuple[Tracker, _Position]:
    """Add the step to its period, and that to the snapshots if it ends."""
    before = tracker.period
    ring = tracker.snapshots
    place = count % every
    samples = earlier_samples(place)
    ends = place == every - 1
    plain = xp.select(undoes, before.held, trees.add(step.params, step.updates))
    extended = before.with_step(step.residual(mode), step.loss, place)
    squared_norm = running_mean(before.squared_grad_norm, landing.squared_grad_norm, samples)
    period = Period(
        held=xp.select(ends, plain, extended.held),
        # A second try is held against the same snapshot.
        squared_grad_norm=jnp.where(undoes, before.squared_grad_norm, squared_norm),
        highest_loss=jnp.where(undoes, before.highest_loss, extended.highest_loss),
        is_usable=~undoes & (before.is_usable | (place == 0)),
    )

    # A sketch of the residual cannot take the plain step later.
    point = plain if ring.are_sketched else xp.select(undoes, plain, step.params)
    point = running_mean(stacks.read(ring.points, ring.slot(-1)), point, samples)
    residual = _without_frozen(extended.held, is_free)
    has_moved = trees.any_entry(trees.each(lambda update: update != 0, step.updates))
    snapshots = ring.with_next(point, residual, ends & period.is_usable & has_moved)

    is_sound = ~undoes & jnp.isfinite(landing.alignment)
    alignment = tracker.alignment + jnp.where(is_sound, landing.alignment, 0)
    return (
        tracker._replace(snapshots=snapshots, period=period, alignment=alignment),
        _Position(
            landing,
            undoes,
            plain,
            residual,
            has_snapshot=jnp.greater(snapshots.number, ring.number),
        ),
    )


def _by_pairs(
    tracker: Tracker, step: InnerStep, position: _Position, every: Array
) -> tuple[Tracker, PyTree]:
    """The quasi-Newton move, which counts if the phase is active."""
    ring = tracker.snapshots
    orientation = _orientation(tracker)
    has_pair = position.has_snapshot & (every == 1)
    pair = quasi_newton.last_pair(ring, orientation)
    phase = tracker.phase.after_snapshot(ring, pair, has_pair)

    def shorter() -> tuple[PyTree, Any]:
        share = quasi_newton.retry_share(tracker.jump.slope, position.landing.slope)
        return trees.scale(trees.change(step.params, ring.point()), share), phase.triangle

    def next_move() -> tuple[PyTree, Any]:
        by_bfgs = quasi_newton.next_move(ring, phase, pair, orientation, tracker.jump.length)
        return xp.select(has_pair, by_bfgs, shorter())

    move, triangle = control.when(phase.is_active & has_pair, next_move, shorter)
    # During the phase, no mix has completed the Gram matrix.
    ring = ring.without_mixing(tracker.phase.is_active & ~phase.is_active)
    return tracker._replace(snapshots=ring, phase=phase._replace(triangle=triangle)), move


def _by_mixing(
    tracker: Tracker, step: InnerStep, position: _Position, C: Array
) -> tuple[Tracker, mixing.Mix]:
    ring = tracker.snapshots
    residual = position.residual
    is_due = position.has_snapshot & mixing.is_due(ring) & ~tracker.phase.is_active

    def best_mix() -> mixing.Mix:
        along, squared = trees.inners((step.updates, residual), (residual, residual))
        return mixing.best_mix(ring, C, step_size=along * trees.reciprocal(squared))

    mix = control.when(is_due, best_mix, lambda: mixing.no_mix(ring, step.params))
    products = jnp.where(is_due, mix.products, ring.gram.products)
    ring = ring._replace(gram=ring.gram._replace(products=products))
    return tracker._replace(snapshots=ring), mix._replace(is_promising=is_due & mix.is_promising)


def _aim(
    tracker: Tracker,
    step: InnerStep,
    position: _Position,
    move: PyTree,
    mix: mixing.Mix,
    mode: Mode,
) -> tuple[PyTree, Jump]:
    """Where the move leads, and whether to make that jump."""
    start = tracker.snapshots.point()
    plain = position.plain
    is_mix = ~tracker.phase.is_active
    point = domain.short_of_edges(trees.extrapolated(start, move), start, plain, is_mix)
    # An entry that the inner optimiser holds still is frozen, or at a limit.
    is_free = trees.each(lambda update: (update != 0) | position.undoes, step.updates)
    point = trees.each(jnp.where, is_free, point, plain)

    gradient = position.residual if mode.by_gradient else step.grads
    gradient = trees.scale(gradient, _orientation(tracker))
    move = trees.change(point, start)
    beyond_plain = trees.change(point, plain)
    heading = trees.add(trees.change(plain, start), step.updates)
    squared_length, slope, slope_beyond, headway = trees.inners(
        (move, move), (gradient, move), (gradient, beyond_plain), (heading, beyond_plain)
    )
    last = tracker.jump
    landed = position.landing.slope
    retried = quasi_newton.retry_share(last.slope, landed) * last.slope
    slope = jnp.where(position.undoes, retried, slope)
    # Towards the goal of weight decay, the loss may rightly rise.
    is_downhill = slope_beyond < 0 if mode.by_gradient else ~mix.is_repelling
    is_good_mix = mix.is_promising & (headway > 0) & is_downhill
    is_good_step = (position.has_snapshot | position.undoes) & (slope <= 0)
    return point, Jump(
        is_made=jnp.where(is_mix, is_good_mix, is_good_step) & jnp.isfinite(squared_length),
        is_mix=is_mix,
        slope=slope,
        length=jnp.sqrt(squared_length),
        weight_norm=mix.weight_norm,
        is_tight=mix.is_tight,
        allowed_steepening=judging.next_allowed_steepening(last, landed, position.undoes),
    )
