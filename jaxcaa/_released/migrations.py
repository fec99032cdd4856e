"""From the layouts of releases 0.1 to 0.4 to today's. Each `fresh` state has been loaded."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import packing, passes, stacks, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive.acceptance import Average, Envelope
from jaxcaa._methods.adaptive.recovery import Setbacks
from jaxcaa._methods.adaptive.state import AdaptiveState
from jaxcaa._methods.adaptive.window import EMPTY, Gram, Window
from jaxcaa._optax.ring import Period, Sketches, Snapshots
from jaxcaa._optax.state import Tracker
from jaxcaa._released import layouts


def old_adaptive(fresh: AdaptiveState) -> layouts.AdaptiveState:
    """With the shapes and dtypes that an earlier release gave the same `init`."""
    number = fresh.inner.C
    count = fresh.step
    window = fresh.inner.window
    return layouts.AdaptiveState(
        step=count,
        C=number,
        num_accepted=count,
        setbacks=count,
        guard=layouts.Guard._make([number] * len(layouts.Guard._fields)),
        gram=layouts.Gram._make(fresh.inner.gram),
        outcome=count,
        weight_norm=number,
        promised=number,
        flags=count,
        window=layouts.Window._make(map(packing.unpack, window)),
    )


def adaptive(fresh: AdaptiveState, old: layouts.AdaptiveState) -> AdaptiveState:
    state = fresh.inner
    flags = layouts.Flags.unpacked(old.flags)
    guard = old.guard
    # Up to 0.3 the images were stored with the damping in them, which would now count twice.
    is_stale = (flags.overshoots < 2) & (flags.dampings > 0)
    # Earlier releases reset the count at a restart, which left the old steps in the future.
    is_stale = is_stale | (old.gram.steps > old.step)
    order = _old_slots(old.step, memory=len(old.gram.steps))
    with_start = jnp.append(order, jnp.int32(len(order)))
    state = state._replace(
        window=Window(
            images=_reordered(old.window.images, with_start, like=state.window.images),
            residuals=_reordered(old.window.residuals, order, like=state.window.residuals),
        ),
        gram=Gram(
            scales=old.gram.scales[order],
            products=old.gram.products[order][:, order],
            steps=jnp.where(is_stale, EMPTY, old.gram.steps)[order],
        ),
        proposal=state.proposal._replace(
            outcome=old.outcome,
            weight_norm=old.weight_norm,
            predicted_reduction=old.promised,
            tight=flags.tight > 0,
            overshoots=flags.overshoots & 1 > 0,
            damping=2 ** (-(16 * flags.dampings + flags.rises).astype(old.C.dtype) / 8),
        ),
        base_norm=guard.residual_norm,
        rejections=flags.rejections,
        C=old.C,
        envelope=Envelope(
            first_norm=jnp.where(jnp.isinf(guard.first_norm), 0, guard.first_norm),
            slowest_rate=guard.slowest_rate,
            plain_steps=guard.plain_steps,
        ),
        average=Average(guard.objective, guard.slack),
        setbacks=Setbacks(old.setbacks, old.num_accepted),
        escapes=flags.escapes,
    )
    return fresh._replace(step=old.step, inner=state)


def _old_slots(count: Array, memory: int) -> Array:
    """For each slot of today's ring, the old one to fill it from. The oldest are written next."""
    recent = count - 1 - jnp.arange(4 * memory, dtype=jnp.int32)
    is_written = (
        layouts.slot_of(recent, memory)[None] == jnp.arange(memory, dtype=jnp.int32)[:, None]
    )
    oldest_first = jnp.argsort(-jnp.argmax(is_written, axis=1)).astype(jnp.int32)
    return jnp.roll(oldest_first, count)


def _reordered(old_stacks: PyTree, order: Array, like: PyTree) -> PyTree:
    return packing.pack_like(jax.tree.map(lambda stack: stack[order], old_stacks), like)


def old_tracker(fresh: Tracker) -> layouts.Tracker:
    """With the shapes and dtypes that an earlier release gave the same `init`."""
    ring = fresh.snapshots
    number = fresh.alignment
    flag = fresh.jump.is_made
    params = packing.unpack(fresh.period.held)
    if ring.are_sketched:
        window = layouts.Window(packing.unpack(ring.points), layouts.Sketches(*ring.residuals))
    else:
        window = layouts.Window(
            stacks.zeros(params, ring.memory + 1), packing.unpack(ring.residuals)
        )
    return layouts.Tracker(
        window=window,
        gram=layouts.Gram._make(ring.gram),
        period=layouts.Period(
            mean_params=params,
            mean_grads=params,
            mean_updates=params,
            squared_grad_norm=number,
            usable=flag,
        ),
        jump=layouts.Jump(made=flag, origin=params, slope=number, weight_norm=number, tight=flag),
        alignment=number,
        highest_loss=number,
    )


def tracker(fresh: Tracker, old: layouts.Tracker) -> Tracker:
    """A period that was under way gives no snapshot, as its residual may have been another."""
    origin = packing.pack_like(old.jump.origin, fresh.period.held)
    return fresh._replace(
        snapshots=_in_order_of_age(fresh.snapshots, old),
        period=Period(
            held=origin,
            squared_grad_norm=old.period.squared_grad_norm,
            highest_loss=old.highest_loss,
            is_usable=np.False_,
        ),
        jump=fresh.jump._replace(
            is_made=old.jump.made,
            slope=old.jump.slope,
            weight_norm=old.jump.weight_norm,
            is_tight=old.jump.tight,
        ),
        alignment=old.alignment,
    )


def _in_order_of_age(fresh: Snapshots, old: layouts.Tracker) -> Snapshots:
    """The old slots formed two rings."""
    order = jnp.argsort(old.gram.steps)
    residuals = _reordered(old.window.residuals, order, like=fresh.residuals)
    if fresh.are_sketched:
        residuals = Sketches(*residuals)
    steps = jnp.arange(fresh.memory, dtype=jnp.int32)
    return Snapshots(
        points=_reordered(old.window.images, order, like=fresh.points),
        residuals=residuals,
        gram=Gram(
            scales=old.gram.scales[order],
            products=trees.total(map(passes.gram, trees.leaves(residuals)), fresh.points),
            steps=jnp.where(old.gram.steps[order] == EMPTY, EMPTY, steps),
        ),
        number=np.int32(fresh.memory),
    )
