"""The damping `d` of a map that overshoots, in the mix `sum c_i (x_i + d r_i)`.

It starts at the value that would have cancelled the overshoot, and then follows the geometric mean
of `|dx| / |dr|` over recent steps, up to 1. It multiplies the damping that the user chose.

With whole residuals, each mix applies the present `d` to the whole window. With sketches, `d` goes
into each image as it is stored, so a new `d` needs a new window, and only a large change is made.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.safeguard import Plan, Proposal
from jaxcaa._methods.evaluation import Evaluation, scaled
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.trees import PyTree

# The weight of the last step in the mean, and the multiple of that mean which is taken.
_NEWEST_SHARE, _MULTIPLE = 0.15, 2.0
# No measurement counts for more than this factor, as its step may have left the linear range.
_LARGEST_FACTOR = 100.0
# With sketches, the damping is lowered or raised only by more than these factors.
_LOWERED, _RAISED = 4.0, 30.0
# Within so many evaluations, an overshoot to a point worse than the start goes back to the start.
_EARLY = 30


def after_move(plan: Plan, length: Array) -> Array:
    """Enter `|dx| / |r|`, the `length` of a mix's move. `after_step` then enters `|r| / |dr|`."""
    factor = _MULTIPLE * length / (plan.damping * xp.like(length, plan.method.damping))
    return xp.where(_is_on(plan), plan.damping * _bounded(factor) ** _NEWEST_SHARE, 1.0)


def after_step(plan: Plan, overshot: Array) -> Array:
    followed = _bounded(trees.reciprocal(plan.change)) ** _NEWEST_SHARE
    cancelling = _bounded(_MULTIPLE * trees.reciprocal(1 - plan.growth * plan.cosine))
    damping = plan.damping * xp.where(overshot, cancelling, followed)
    return xp.where(_is_on(plan), xp.minimum(damping, 1.0), 1.0)


def damped(found: Evaluation, damping: Array) -> PyTree:
    if type(damping) is np.float64 and damping == 1:
        return found.fx
    step = trees.each(trees.finite_part, trees.subtract(found.fx, found.x))
    return trees.add(found.fx, trees.scale(step, damping - 1))


def step_length(state: Any, plan: Plan) -> Array:
    """The `d` of the next point, with the user's damping in it."""
    own = plan.damping if state.proposal.window_damping is None else state.proposal.window_damping
    return xp.like(own, plan.method.damping) * own


def corrected(
    vector: PyTree, state: Any, plan: Plan, scales: Any, combine: Callable[[Array, Array], Array]
) -> PyTree:
    """`vector`, a combination of the stored images, with the damping that those lack.

    `combine(factors, stack)` forms the same combination of a stack, each slot times its factor.
    """
    is_undamped = type(plan.damping) is np.float64 and plan.damping == 1
    if is_undamped or state.proposal.window_damping is not None:
        return vector
    factors = xp.like(plan.C, plan.method.damping) * (plan.damping - 1) * state.gram.scales
    moves = trees.each(lambda stack: combine(factors, stack), state.window.residuals)
    return trees.extrapolated(vector, scaled(moves, None if scales is None else 1 / scales))


def restart(
    state: Any, plan: Plan, found: Evaluation, is_at_base: Array, x: PyTree, proposal: Proposal
) -> tuple[Array, PyTree, Proposal]:
    """With sketches: whether to begin a new window; and the next point and proposal, either way."""
    change = plan.damping / state.proposal.window_damping
    restarts = is_at_base & ((change < 1 / _LOWERED) | (change > _RAISED))
    is_worse = plan.overshoots & (plan.growth > 1) & (plan.count < _EARLY)
    is_worse &= found.scaled_norm > state.safeguards.envelope.first_norm
    x0 = stacks.read(state.window.images, len(state.gram.steps))
    step = damped(found, xp.like(plan.C, plan.method.damping) * plan.damping)
    x = xp.select(restarts, xp.select(is_worse, x0, step), x)
    fresh = Proposal.plain(plan.overshoots, plan.damping, plan.damping)
    return restarts, x, xp.select(restarts, fresh, proposal)


def _is_on(plan: Plan) -> Array:
    return plan.overshoots | (plan.damping < 1)


def _bounded(factor: Array) -> Array:
    return xp.clip(factor, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
