"""Choose the mix that `Adaptive` tries next, on small arrays alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import window
from jaxcaa._methods.control import LAST_SETBACK, MOST_ESCAPES, Controls, Orders, Request
from jaxcaa._methods.method import Outcome, first_outcome
from jaxcaa._methods.mixture import Mixture, best_mixture
from jaxcaa._xla import entry

# To escape from a repelling point, we go this share of the way to it, backwards.
_ESCAPE_SHARE = 0.5
# The residual counts as constant if a step changes it by less than this, squared, and the best
# mix would leave more than that, squared.
_LEAST_CHANGE, _MOST_LEFT = 1e-6, 0.999


class Plan(NamedTuple):
    """A mix, and two ways to use it. Which one applies depends on where it points."""

    c: Array
    forwards: Request  # along the residual
    backwards: Request
    # For each of the two, the multiple of the way from the plain step to the mix.
    shares: tuple[Array, Array]
    # The mix points backwards if that way's product with the scaled residual is below this.
    threshold: Array
    overshoots: Array


def plan(
    gram: window.Gram,
    last_row: Array,
    control: Controls,
    orders: Orders,
    step: Array,
    eps: Any,
    method: Any,
) -> Plan:
    base = jnp.minimum(orders.base, len(gram.steps) - 1)
    may_mix = orders.mix_due & window.holds(gram, base) & (control.overshoots | orders.was_plain)
    may_mix &= control.setbacks < LAST_SETBACK
    norm = jnp.where(may_mix, control.guard.residual_norm, 0)
    # How the last step changed the residual. The window holds residuals at unit length.
    known = may_mix & window.holds(gram, orders.origin)
    growth = jnp.where(known, norm, 0) * _trees.reciprocal(entry(gram.scales, orders.origin))
    cosine = jnp.where(known, entry(last_row, orders.origin), 0)
    # No contraction in the 2-norm raises the residual, so what follows from it costs no guarantee.
    rose = orders.was_plain & (growth > 1)
    # If it rose and kept its direction, the steps are leaving a repelling point.
    overshoots = jnp.where(rose, cosine < 0, control.overshoots)

    mix = best_mixture(gram, step, base, norm, control.C, eps, method.max_C)
    change = (growth - 1) ** 2 + 2 * growth * (1 - cosine)
    drifts = orders.was_plain & (change < jnp.maximum(_LEAST_CHANGE, 16 * eps))
    drifts &= (mix.promised > _MOST_LEFT) & (control.C > 1)
    mix = _trees.select(drifts, _stride(len(mix.c), orders.origin, base, control.C, step), mix)
    wanted = may_mix & ((mix.promised < 1) | drifts)

    # On a linear map the weights are a polynomial that is 1 at 1, and vanishes at the eigenvalues
    # of the modes that it removes. Its leading weight is negative if one of them is above 1.
    to_saddle = (mix.free_base_weight <= 0) & ~overshoots & (not method.allow_repelling)
    escape_norm = jnp.abs(1 - _ESCAPE_SHARE * (mix.base_weight - 1))
    escape_norm += _ESCAPE_SHARE * (mix.weight_norm - jnp.abs(mix.base_weight))
    one = jnp.ones_like(norm)
    climbs = rose & ~overshoots
    allowed = wanted & ~(climbs & (control.escapes >= MOST_ESCAPES))
    mixes, escapes = allowed & ~to_saddle, allowed & climbs & (escape_norm <= control.C)

    def proposal(taken: Array, weight_norm: Array, promised: Any) -> Request:
        outcome = first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED))
        weight_norm, promised = _trees.select(taken, (weight_norm, promised), (one, one))
        return Request(outcome, weight_norm, promised, taken & mix.tight)

    # The solution of a contraction always lies on the side of x that the residual points to.
    return Plan(
        c=mix.c,
        forwards=proposal(mixes, mix.weight_norm, mix.promised),
        backwards=proposal(escapes, escape_norm, (1 + _ESCAPE_SHARE) ** 2),
        shares=(mixes.astype(norm.dtype), -_ESCAPE_SHARE * escapes.astype(norm.dtype)),
        threshold=-jnp.asarray(method.damping, norm.dtype) * orders.damping * norm,
        overshoots=overshoots,
    )


def _stride(memory: int, origin: Array, base: Array, C: Array, step: Array) -> Mixture:
    """Many plain steps at once, where no mix can lower a residual that stays the same.

    Never more than have been taken, so that a map with no fixed point drifts away only slowly.
    """
    length, index = (
        jnp.minimum((C - 1) / 2, step.astype(C.dtype)),
        jnp.arange(memory, dtype=jnp.int32),
    )
    c = jnp.where(index == base, 1 + length, jnp.where(index == origin, -length, 0))
    return Mixture(c, 1 + 2 * length, 1 + length, jnp.ones_like(C), 2 * length + 2 > C, 1 + length)
