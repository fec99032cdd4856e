"""The wrapper's step on arrays: judge the last jump, take a snapshot, propose the next jump."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import control, meshes, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive import window
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._optax import snapshots

# A jump is undone if the gradient after it is this many times the recent ones.
_MAX_GRADIENT_GROWTH = 3.0
# C starts at the first, and a bad jump shrinks it by the factor, down to the smallest.
_FIRST_C, _C_FACTOR, _SMALLEST_C = 12.0, 4.0, 3.0


class Jump(NamedTuple):
    made: Array
    origin: PyTree  # where the inner optimiser alone would have gone, at the last sampled step
    slope: Array  # of the loss along the jump, before it
    weight_norm: Array
    tight: Array


class Tracker(NamedTuple):
    window: window.Window
    gram: window.Gram
    period: snapshots.Period
    jump: Jump
    # The sum of <grads, updates>. It is positive if the "grads" are really updates, as they are
    # after another optimiser in a chain.
    alignment: Array
    highest_loss: Array  # in this period


class AccelerateState(NamedTuple):
    """The state of `accelerate`.

    Attributes:
        inner_state: The wrapped optimiser's.
        step: Steps taken.
        C: The current bound on the weights.
        num_accepted: Extrapolations made and not undone.
        num_rejected: Extrapolations that the loss refused, or that were undone.
        num_loss_evals: Calls of `value_fn` by the wrapper.
        tracker: The snapshots. Its layout is private.
    """

    inner_state: Any
    step: Array
    C: Array
    num_accepted: Array
    num_rejected: Array
    num_loss_evals: Array
    tracker: Tracker


def start(
    inner_state: Any, params: PyTree, memory: int, max_C: Any, sketch: bool
) -> AccelerateState:
    dtype = trees.scalar_dtype(params)

    def scalar(value: Any, dtype: Any = dtype) -> Array:
        return jnp.array(value, dtype)

    origin = jax.tree.map(jnp.zeros_like, params)
    tracker = Tracker(
        snapshots.empty_window(params, memory, sketch),
        window.empty_gram(params, memory),
        snapshots.empty_period(params),
        Jump(scalar(False, bool), origin, scalar(0), scalar(1), scalar(False, bool)),
        alignment=scalar(0),
        highest_loss=scalar(0),
    )
    step, accepted, rejected, loss_evals = (scalar(0, jnp.int32) for _ in range(4))
    C = jnp.minimum(_FIRST_C, scalar(max_C))
    own = meshes.vary_like((step, C, accepted, rejected, loss_evals, tracker), params)
    return AccelerateState(inner_state, *own)


@jax.jit
def advance(
    state: AccelerateState,
    inner_state: Any,
    params: PyTree,
    grads: PyTree,
    updates: PyTree,
    loss: Array | None,
    every: Array,
    max_C: Array,
    by_gradient: Array,
) -> tuple[AccelerateState, PyTree, Array]:
    """A sampled step, as the first and the last of each period are.

    Returns the new state, the point to jump to if `jump.made`, and whether to undo the last jump.
    """
    tracker, position, number = state.tracker, state.step % every, state.step // every
    params, grads, updates = (
        _inputs.conform(t, tracker.period.mean_params, "updates") for t in (params, grads, updates)
    )
    last_jump = trees.subtract(params, tracker.jump.origin)
    squared_grad_norm, agreement, along_jump = trees.inners(
        (grads, grads), (grads, updates), (grads, last_jump)
    )
    undo = tracker.jump.made & ~_holds_up(tracker, params, along_jump, squared_grad_norm, loss)
    grown = jnp.where(tracker.jump.made & tracker.jump.tight, 2 * state.C, state.C)
    C = jnp.minimum(jnp.where(undo, _shrunk(state), grown), jnp.asarray(max_C, grown.dtype))
    undo, C = control.computed_once((undo, C))

    target = xp.select(undo, tracker.jump.origin, trees.add(params, updates))
    step = snapshots.Period(target, grads, updates, squared_grad_norm, ~undo)
    period = snapshots.extend(tracker.period, step, params, position, every)
    alignment = tracker.alignment + jnp.where(undo | ~jnp.isfinite(agreement), 0, agreement)

    ends = position == every - 1
    recent, gram = snapshots.record(tracker.window, tracker.gram, number, period, ends, by_gradient)
    due = ends & (number & 1 == 1)
    stay = tracker.jump._replace(made=jnp.asarray(False), origin=None)

    def propose() -> tuple[PyTree, Array, Jump]:
        x_e, whole, mix, promising = snapshots.extrapolate(recent, gram, number, C)
        move = trees.subtract(x_e, target)
        along_grads, along_updates = trees.inners(
            (period.mean_grads, move), (period.mean_updates, move)
        )
        slope = -jnp.sign(alignment) * along_grads
        # Towards the goal of weight decay, the loss may rightly rise.
        descends = (slope < 0) | ~jnp.asarray(by_gradient)
        made = promising & descends & (along_updates > 0)
        return x_e, whole.products, Jump(made, None, slope, mix.weight_norm, mix.tight)

    blank = jax.tree.map(jnp.zeros_like, stay)
    x_e, products, jump = control.when(due, propose, lambda: (target, gram.products, blank))
    jump, gram = xp.select(due, jump, stay), gram._replace(products=products)
    highest = tracker.highest_loss
    if loss is not None:
        highest = jnp.where(position == 0, loss, jnp.maximum(highest, loss))
    # The gradient at a point that is undone must not reach the inner optimiser's state.
    inner_state = _like(state.inner_state, inner_state)
    inner_state = jax.tree.map(functools.partial(jnp.where, undo), state.inner_state, inner_state)
    undone = undo.astype(jnp.int32)
    state = state._replace(
        inner_state=inner_state,
        step=state.step + 1,
        C=C,
        num_accepted=state.num_accepted - undone,
        num_rejected=state.num_rejected + undone,
        tracker=Tracker(recent, gram, period, jump._replace(origin=target), alignment, highest),
    )
    return state, x_e, undo


@jax.jit
def advance_between(
    state: AccelerateState, inner_state: Any, grads: PyTree, loss: Array | None, every: Array
) -> AccelerateState:
    """Any other step. There is no jump to judge and none to make, so it costs little."""
    tracker = state.tracker
    grads = _inputs.conform(grads, tracker.period.mean_params, "updates")
    period = snapshots.with_gradient(tracker.period, grads, state.step % every)
    highest = tracker.highest_loss if loss is None else jnp.maximum(tracker.highest_loss, loss)
    return state._replace(
        inner_state=_like(state.inner_state, inner_state),
        step=state.step + 1,
        tracker=tracker._replace(period=period, highest_loss=highest),
    )


def _like(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.asarray(new, jnp.asarray(old).dtype), old, new)


@jax.jit
def settle(
    state: AccelerateState,
    params: PyTree,
    updates: PyTree,
    x_e: PyTree,
    undo: Array,
    losses: tuple[Array, Array] | None,
    loss_evals: int,
) -> tuple[PyTree, AccelerateState]:
    """Make the proposed jump unless `losses`, before and after it, speak against it."""
    jump = state.tracker.jump
    made = jump.made
    if losses is not None:
        made &= jnp.isfinite(losses[1]) & (losses[1] <= _tolerated(losses[0], x_e))
    refused = jump.made & ~made

    def final(update: Array, now: Array, far: Array, near: Array) -> Array:
        move = jnp.where(made, far, near) - now.astype(far.dtype)
        return jnp.where(made | undo, move.astype(update.dtype), update)

    return jax.tree.map(final, updates, params, x_e, jump.origin), state._replace(
        inner_state=_without_stored_value(state.inner_state, made | undo),
        C=jnp.where(refused, _shrunk(state), state.C),
        num_accepted=state.num_accepted + made.astype(jnp.int32),
        num_rejected=state.num_rejected + refused.astype(jnp.int32),
        num_loss_evals=state.num_loss_evals + jnp.where(jump.made, jnp.int32(loss_evals), 0),
        tracker=state.tracker._replace(jump=jump._replace(made=made)),
    )


def _holds_up(
    tracker: Tracker,
    params: PyTree,
    along_jump: Array,
    squared_grad_norm: Array,
    loss: Array | None,
) -> Array:
    """Judge a jump by the first gradient after it. Any NaN fails."""
    slope = -jnp.sign(tracker.alignment) * along_jump
    # For a jump downhill this is the trapezoid rule: the two slopes must not add up to a rise.
    holds = slope - tracker.jump.slope <= 2 * jnp.abs(tracker.jump.slope)
    holds &= squared_grad_norm <= _MAX_GRADIENT_GROWTH**2 * tracker.period.squared_grad_norm
    return holds if loss is None else holds & (loss <= _tolerated(tracker.highest_loss, params))


def _tolerated(loss: Array, params: PyTree) -> Array:
    return objective_limit(loss, trees.coarsest_eps(params))


def _shrunk(state: AccelerateState) -> Array:
    used = jnp.fmin(state.C, state.tracker.jump.weight_norm)
    return jnp.minimum(state.C, jnp.maximum(_SMALLEST_C, used / _C_FACTOR))


def _without_stored_value(inner_state: Any, moved: Array) -> Any:
    """A line search stores the value and gradient where it meant to go. If we `moved` elsewhere,
    an infinite value tells `optax.value_and_grad_from_state` to compute both anew."""

    def forget(node: Any) -> Any:
        return (
            node._replace(value=jnp.where(moved, jnp.inf, node.value))
            if _stores_value(node)
            else node
        )

    return jax.tree.map(forget, inner_state, is_leaf=_stores_value)


def has_line_search(inner_state: Any) -> bool:
    return any(map(_stores_value, jax.tree.leaves(inner_state, _stores_value)))


def _stores_value(node: Any) -> bool:
    return {"value", "grad"} <= set(getattr(node, "_fields", ()))
