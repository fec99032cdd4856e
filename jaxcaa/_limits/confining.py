"""Keep a mix inside the limits, without changing any sum that the map conserves.

To clip single entries would change such a sum, and so the fixed point. Every combination of the
images keeps it, so we choose other weights: for each entry that would come too near a limit, its
distance from a safe value joins the residual that they minimise. Whatever excess is left goes by
one common factor.
"""

import functools
from typing import NamedTuple

from jax import Array

from jaxcaa._arrays import control, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._limits.limits import Limits, negligible
from jaxcaa._methods.adaptive.mixture import best_mixture
from jaxcaa._methods.adaptive.window import EMPTY, Gram
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Mixing, Prediction

# A mix leaves at least this share of an entry's distance to its limit; near the solution, less.
# Multiplicative updates never leave a limit once they are on it, and are slow to from near it.
_LEFT = 0.3
# An entry that would go further aims for this share of the way that it may go.
_AIM = 0.97
# To miss that aim by the whole way counts as so many times the present residual.
_PENALTY = 2.0
# New weights may bring other entries too near, so they are chosen up to so many times.
_MOST_ROUNDS = 3


class _Round(NamedTuple):
    point: PyTree
    factors: PyTree  # for each penalised entry, one over the move that it may make; else 0
    goes_on: Flag


def comes_near(limits: Limits, image: PyTree, point: PyTree) -> Array:
    """In one pass. If not, `inside` has nothing to do."""

    def excess(low: Array, high: Array, image: Array, point: Array) -> Array:
        move = trees.finite_part(trees.change(point, image))
        below = trees.change(image, low)
        above = trees.change(high, image)
        goes_far = abs(move) > (1 - _LEFT) * xp.where(move < 0, below, above)
        # `inside` also keeps an entry from underflowing to its limit.
        gap = xp.minimum(below, above)
        may_underflow = (gap > 0) & (gap < trees.eps_and_tiny(move.dtype)[1] ** 0.5)
        return (goes_far | may_underflow).astype(move.dtype)

    return trees.largest(limits.by_part(excess, image, point)) > 0


def inside(
    mixing: Mixing,
    evaluation: Evaluation,
    prediction: Prediction | None,
    limits: Limits,
    point: PyTree,
    chooses_weights: bool = True,
) -> PyTree:
    """`point`, or a mix that keeps its distance from the limits. Without new weights, the common
    factor does all the work, at up to twice the evaluations where many entries vanish."""
    image = mixing.image
    least = negligible(mixing.image)
    # The shorter the step, the surer it is which limits are active.
    step, size = (
        trees.each(trees.finite_part, a) for a in (trees.subtract(image, evaluation.x), image)
    )
    left = xp.minimum(trees.largest(step) * trees.reciprocal(trees.largest(size)), _LEFT)
    inner = limits.narrowed(image, left)
    if prediction is not None:
        # A history does not know which limits are active, and one entry on a limit would stop its
        # whole move. To clip any other entry would change a weighted sum.
        on_limit = limits.by_part(
            _if_on_limit, image, least, trees.change(inner.clip(point), point)
        )
        move = prediction.keeping_sums(on_limit)
        point = xp.select(mixing.is_predicted, trees.add(point, move), point)

    if not chooses_weights or trees.size(image) == 1:  # there, all mixes lie on one line
        return inner.shorten(point, image)

    def choose_again(count: Array, last: _Round) -> _Round:
        point = _penalised_mix(mixing, last.factors)
        factors = inner.by_part(_with_new_factors, image, point, least, last.factors)
        has_more = trees.largest(trees.subtract(factors, last.factors)) > 0
        return xp.select(
            last.goes_on, _Round(point, factors, has_more & (count + 1 < _MOST_ROUNDS)), last
        )

    factors = inner.by_part(_with_new_factors, image, point, least, trees.wide_zeros(image))
    first = _Round(point, factors, mixing.is_least_squares & (trees.largest(factors) > 0))
    last = control.while_loop(lambda last: last.goes_on, choose_again, first)
    return inner.shorten(last.point, image)


def _if_on_limit(low: Array, high: Array, image: Array, least: Array, move: Array) -> Array:
    gap = xp.minimum(trees.change(image, low), trees.change(high, image))
    return xp.where(gap <= least, move, 0)


def _with_new_factors(
    low: Array, high: Array, image: Array, point: Array, least: Array, old: Array
) -> Array:
    edge = xp.clip(point, low, high)
    is_new = (abs(trees.finite_part(trees.change(point, edge))) > least) & (old == 0)
    room = abs(trees.finite_part(trees.change(edge, image))) + least
    return xp.where(is_new, xp.where(point < edge, -1, 1) / xp.where(is_new, room, 1), old)


def _penalised_mix(mixing: Mixing, factors: PyTree) -> PyTree:
    gram = mixing.gram
    image = mixing.image
    at_base = mixing.at_base
    images = mixing.images()

    def misses(stack: Array, centre: Array, factors: Array) -> Array:
        offsets = trees.finite_part(trees.subtract(stack, centre[None]))
        parts = zip(trees.real_parts(offsets), trees.real_parts(factors[None]), strict=True)
        rows = (xp.where(factor == 0, 0, offset * factor - _AIM) for offset, factor in parts)
        return trees.total(
            map(passes.gram if mixing.is_long else passes.gram_by_rows, rows), centre
        )

    of_leaf = functools.partial(passes.sum_over_chunks, misses) if mixing.is_long else misses
    by_leaf = map(of_leaf, *map(trees.leaves, (images, image, factors)))
    held = gram.steps != EMPTY
    penalty = _PENALTY**2 * trees.total(by_leaf, image)[: len(held), : len(held)]
    penalty = xp.where(held[:, None] & held[None], trees.finite_part(penalty), 0)
    # Extend each residual by its misses, and bring it back to unit length.
    sizes = xp.where(held, gram.scales, 0) * trees.reciprocal((gram.scales * at_base).sum())
    lengths = xp.sqrt(sizes**2 + penalty.diagonal())
    inverse = xp.where(lengths > 0, trees.reciprocal(lengths), 0)
    products = gram.products * (sizes * inverse)[:, None] * (sizes * inverse)[None]
    extended = Gram(
        scales=lengths,
        products=products + penalty * inverse[:, None] * inverse[None],
        steps=gram.steps,
    )
    norm = (lengths * at_base).sum()
    mix = best_mixture(
        extended, mixing.step, at_base, norm, mixing.C, trees.finest_eps(image), None
    )
    return trees.extrapolated(image, stacks.offset_of_mix(images, mix.c, image))
