"""Plan a mix on the small arrays: its weights, and what the last step says about the map."""

from typing import Any, NamedTuple

from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.adaptive.mixture import best_mixture
from jaxcaa._methods.adaptive.overshoot import curvature_ridge
from jaxcaa._methods.adaptive.safeguard import Plan
from jaxcaa._methods.adaptive.state import State
from jaxcaa._methods.adaptive.window import EMPTY
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._vectors import trees


class Position(NamedTuple):
    """Where the method stands, once it has judged an evaluation."""

    base: Array  # the slot of the last point kept
    origin: Array  # and of the point that the last step went from
    may_mix: Array
    was_plain: Array  # that step
    is_at_base: Array  # the evaluation was kept
    is_advised: Array | None  # the mix gets a history's move; None without a history


def plan_mix(
    method: Any, state: State, count: Array, found: Evaluation, position: Position, products: Array
) -> Plan:
    """`products` are those of the last residual with all in the window."""
    gram, C, eps = state.gram, state.safeguards.radius.C, trees.coarsest_eps(found.x)
    ops, held, slots = trees.backend(gram.scales), gram.steps != EMPTY, xp.indices(gram.steps)
    at_base, at_origin = (xp.like(C, held & (slots == i)) for i in (position.base, position.origin))
    has_base, origin_norm, cosine = ops.sums(at_base, at_origin * gram.scales, at_origin * products)
    may_mix = position.may_mix & (has_base > 0)
    norm = xp.where(may_mix, state.base_norm, 0.0)
    if state.proposal.window_damping is not None:
        # The window holds residuals at unit length, but a sketch may be far shorter.
        lengths, at_last = xp.sqrt(xp.where(held, gram.products.diagonal(), 0)), gram.steps == count
        base, origin, last = ops.sums(
            *(xp.like(C, at) * lengths for at in (at_base, at_origin, at_last))
        )
        norm, cosine = norm * base, cosine * trees.reciprocal(origin * last)
    # A window that is longer than x solves a linear map exactly, which a ridge would spoil.
    is_curved = state.proposal.overshoots & (len(held) <= trees.unknowns(found.x))
    ridge = xp.where(is_curved, curvature_ridge(gram, state.safeguards.envelope.first_norm), 0)
    mix = best_mixture(gram, count, at_base, norm, C, eps, method.max_C, ridge)

    is_pair = (origin_norm > 0) & found.is_finite
    growth = xp.where(is_pair, found.scaled_norm, 0.0) * trees.reciprocal(origin_norm)
    cosine, was_plain = xp.where(is_pair, cosine, 0.0), position.was_plain & may_mix & is_pair
    wanted, zero = may_mix & (mix.promised < 1), xp.like(C, 0)
    return Plan(
        method=method,
        count=count,
        eps=eps,
        C=C,
        at_base=at_base,
        at_origin=at_origin,
        was_plain=was_plain,
        growth=xp.where(was_plain, growth, 0.0),
        cosine=cosine,
        change=xp.sqrt(abs((growth - 1) ** 2 + 2 * growth * (1 - cosine))),
        found=found,
        mix=mix,
        wanted=wanted,
        overshoots=state.proposal.overshoots,
        damping=state.proposal.damping,
        forwards=wanted,
        backwards=zero,
        backwards_norm=zero,
        horizon_if_skipped=xp.like(count, 0),
        is_advised=None if position.is_advised is None else position.is_advised & may_mix,
    )
