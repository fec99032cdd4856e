"""Choose the mix that `Adaptive` tries next, on small arrays alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import window
from jaxcaa._methods.control import LAST_SETBACK, Control, Orders, Proposal
from jaxcaa._methods.method import Outcome, first_outcome
from jaxcaa._methods.mixture import Mixture, best_mixture
from jaxcaa._weights import feasible
from jaxcaa._xla import entry

# To escape from a repelling point, we go this share of the way to it, backwards.
_ESCAPE_SHARE = 0.5
# The residual counts as constant if a step changes it by less than this, squared, and the best
# mix would leave more than that, squared.
_LEAST_CHANGE, _MOST_LEFT = 1e-6, 0.999


class Plan(NamedTuple):
    """A mix, and two ways to use it. Which one applies depends on where it points."""

    c: Array
    forwards: Proposal  # along the residual
    backwards: Proposal
    # For each of the two, the multiple of the way from the plain step to the mix.
    shares: tuple[Array, Array]
    # The mix points backwards if that way's product with the scaled residual is below this.
    threshold: Array


class _LastStep(NamedTuple):
    origin: Array  # as weights
    growth: Array  # of the residual
    cosine: Array  # between the residuals before and after


def plan(
    control: Control, orders: Orders, rows: list[Array], eps: Any, method: Any
) -> tuple[Control, Plan]:
    """`rows` are those of the Gram matrix for the last two evaluations."""
    gram = window.with_rows(control.gram, orders.slots, rows)
    base = jnp.minimum(orders.base, len(gram.steps) - 1)
    after_plain_step = ~control.overshoots & (control.rejections == 0)
    may_mix = orders.mix_due & window.holds(gram, base) & (control.overshoots | after_plain_step)
    may_mix &= control.setbacks < LAST_SETBACK
    norm = jnp.where(may_mix, control.guard.residual_norm, 0)
    last = _last_step(gram, rows[1], base, norm)
    # No contraction in the 2-norm raises the residual, so what follows from it costs no guarantee.
    rose = after_plain_step & (last.growth > 1)
    overshoots = control.overshoots | (rose & (last.cosine < 0))

    at_base = (jnp.arange(len(gram.steps), dtype=jnp.int32) == base).astype(norm.dtype)
    mix = best_mixture(gram, base, norm, control.C, eps, method.max_C)
    change = (last.growth - 1) ** 2 + 2 * last.growth * (1 - last.cosine)
    drifts = after_plain_step & (change < jnp.maximum(_LEAST_CHANGE, 16 * eps))
    drifts &= (mix.promised > _MOST_LEFT) & (control.C > 1)
    mix = _trees.select(drifts, _stride(at_base, last.origin, control.C, jnp.max(gram.steps)), mix)
    wanted = may_mix & ((mix.promised < 1) | drifts)

    # On a linear map the weights are a polynomial that is 1 at 1, and vanishes at the eigenvalues
    # of the modes that it removes. Its leading weight is negative if one of them is above 1.
    to_saddle = (mix.base_weight <= 0) & ~overshoots & (not method.allow_repelling)
    escape_norm = feasible.l1_norm(at_base - _ESCAPE_SHARE * (mix.c - at_base))
    mixes, escapes = wanted & ~to_saddle, wanted & rose & ~overshoots & (escape_norm <= control.C)

    def proposal(taken: Array, weight_norm: Array, promised: Any) -> Proposal:
        outcome = first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED))
        sizes = (jnp.where(taken, size, 1).astype(norm.dtype) for size in (weight_norm, promised))
        return Proposal(outcome, next(sizes), next(sizes), taken & mix.tight)

    # The solution of a contraction always lies on the side of x that the residual points to.
    scaled_norm = norm * _trees.reciprocal(entry(gram.scales, base))
    return control._replace(gram=gram, overshoots=overshoots), Plan(
        c=mix.c,
        forwards=proposal(mixes, feasible.l1_norm(mix.c), mix.promised),
        backwards=proposal(escapes, escape_norm, (1 + _ESCAPE_SHARE) ** 2),
        shares=(mixes.astype(norm.dtype), -_ESCAPE_SHARE * escapes.astype(norm.dtype)),
        threshold=-jnp.asarray(method.damping, norm.dtype) * norm * scaled_norm,
    )


def _last_step(gram: window.Gram, row: Array, base: Array, norm: Array) -> _LastStep:
    earlier = jnp.where(gram.steps < jnp.max(gram.steps), gram.steps, window.EMPTY)
    origin = (earlier == jnp.max(earlier)) & (earlier != window.EMPTY)
    scale, squared, product = (
        jnp.sum(jnp.where(origin, values, 0)) for values in (gram.scales, gram.diagonal, row)
    )
    growth = jnp.where(scale > 0, norm, 0) * _trees.reciprocal(scale * jnp.sqrt(squared))
    cosine = product * _trees.reciprocal(jnp.sqrt(squared * entry(row, base)))
    return _LastStep(origin.astype(norm.dtype), growth, jnp.clip(cosine, -1, 1))


def _stride(at_base: Array, origin: Array, C: Array, step: Array) -> Mixture:
    """Many plain steps at once, where no mix can lower a residual that stays the same.

    Never more than have been taken, so that a map with no fixed point drifts away only slowly.
    """
    length = jnp.minimum((C - 1) / 2, step.astype(C.dtype))
    c = at_base + length * (at_base - origin)
    return Mixture(c, promised=jnp.ones_like(C), tight=2 * length + 2 > C, base_weight=1 + length)
