"""Turn a plan into the next point: `sum c_i (x_i + d r_i)`, or a plain step in its place."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive import confining, damping, window
from jaxcaa._methods.adaptive.planning import Position, plan_mix
from jaxcaa._methods.adaptive.repelling import ESCAPE_SHARE
from jaxcaa._methods.adaptive.safeguard import Proposal
from jaxcaa._methods.adaptive.state import State
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Outcome, first_outcome
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.trees import PyTree

# Noise would change by about its own size in a step, so a smaller share shows a signal.
_SMOOTH = 0.3


class Proposed(NamedTuple):
    x: PyTree
    gram: window.Gram
    proposal: Proposal


def propose(
    method: Any, period: int, state: State, count: Array, found: Evaluation, position: Position
) -> Proposed:
    """The last `period` evaluations are in the window, but not yet in the Gram matrix."""
    rows = window.last_rows(state.window, count, period)
    state = state._replace(gram=window.with_rows(state.gram, count, rows))
    plan = plan_mix(method, state, count, found, position, rows[-1])
    for safeguard in state.safeguards:
        safeguard.revise(plan)

    ops, images = trees.backend(found.x), state.window.images

    def damped(vector: PyTree, combine: Callable[[Array, Array], Array]) -> PyTree:
        return damping.corrected(vector, state, plan, found.scales, combine)

    image = stacks.read(images, position.base)
    offset = stacks.offset_of_mix(images, plan.mix.c, image)
    offset = damped(offset, lambda f, stack: ops.combine(f * (plan.mix.c - plan.at_base), stack))
    image = damped(image, lambda f, stack: ops.combine(f * plan.at_base, stack))
    if found.advice is not None:
        move = found.advice.for_mix(plan.mix.c * xp.like(plan.C, plan.is_advised))
        offset = trees.add(offset, move)
    along, length = _measured(offset, image, found)

    # The solution of a contraction lies on the side of x that the residual points to.
    backwards = position.is_at_base & (along <= -damping.step_length(state, plan))
    share = xp.where(backwards, plan.backwards, xp.like(along, plan.forwards))
    weight_norm, taken = xp.where(backwards, plan.backwards_norm, plan.mix.weight_norm), share != 0
    promised = xp.where(share < 0, (1 + ESCAPE_SHARE) ** 2, plan.mix.promised)
    x = trees.extrapolated(image, trees.scale(offset, share))
    if found.limits is not None or found.domain is not None:
        images = trees.each(lambda stack: stack[:-1], images)
        images = damped(images, lambda f, stack: trees.along_stack(f, stack) * stack)
        inside = functools.partial(confining.inside, state.gram, images, image, plan, share, found)
        x = state.safeguards.domain.confine(x, image, inside, found)

    proposal = Proposal(
        first_outcome((taken, Outcome.ACCEPTED), (plan.wanted, Outcome.SKIPPED)),
        xp.where(taken, weight_norm, 1.0),
        xp.where(taken, promised, 1.0),
        taken & plan.mix.tight,
        plan.overshoots,
        xp.where(share > 0, damping.after_move(plan, length), plan.damping),
        state.proposal.window_damping,
        plan.was_plain & (plan.change < _SMOOTH * plan.damping),
    )
    horizon = xp.where(plan.wanted & ~taken, plan.horizon_if_skipped, 0)
    if proposal.window_damping is not None:
        restarts, x, proposal = damping.restart(
            state, plan, found, position.is_at_base, x, proposal
        )
        horizon = xp.where(restarts, count + 1, horizon)
    steps = xp.where(state.gram.steps < horizon, window.EMPTY, state.gram.steps)
    return Proposed(x, state.gram._replace(steps=steps), proposal)


def _measured(offset: PyTree, image: PyTree, found: Evaluation) -> tuple[Array, Array]:
    """The part of `offset` along the residual, and the whole move's length; both in residuals."""
    move = trees.add(offset, trees.subtract(image, found.x))
    offset, move, heading = map(found.over_residual, (offset, move, found.residual))
    along, squared_length = trees.inners((offset, heading), (move, move))
    return along, xp.sqrt(squared_length)
