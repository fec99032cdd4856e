"""Whether the first phase has taken an entry past the answer of a map that only rises or falls.

An entry is *stuck* if a long move has ended its residual. Among many ordinary entries, a few are
solved exactly. But the map would bring those back from a little further on, and one evaluation
there tells them apart. A look back would not: later steps spread an overrun over other entries.
"""

from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._cheap_maps.cheap_map import CheapMap
from jaxcaa._limits import one_way
from jaxcaa._limits.limits import Limits
from jaxcaa._methods.evaluation import RawEvaluation
from jaxcaa._stopping.criteria import Criteria


def start(x0: PyTree) -> PyTree:
    return trees.each(lambda leaf: xp.zeros_like(leaf, bool), x0)


def harmless_distance(peaks: Array, criteria: Criteria) -> Array:
    """For each leaf, from its largest entry."""
    return one_way.harmless_share(criteria.eps) * peaks


def after_move(
    was_stuck: PyTree, evaluation: RawEvaluation, origin: PyTree, limits: Limits, harmless: Array
) -> PyTree:
    """For each entry, whether it is stuck after the move from `origin`."""

    def of_leaf(was: Array, x: Array, fx: Array, origin: Array, *others: Array) -> Array:
        low, high, harmless = others
        move = abs(trees.change(x, origin))
        is_free = (x != 0) & (x != low) & (x != high)
        return (fx == x) & is_free & (was | (move > harmless.astype(move.dtype)))

    points = evaluation.x, evaluation.fx, origin, *limits.whole(origin)
    return trees.each(of_leaf, was_stuck, *points, leafwise.spread(harmless, origin))


def probe(
    problem: CheapMap, is_stuck: PyTree, x: PyTree, x0: PyTree, harmless: Array
) -> tuple[Flag, Flag]:
    """Whether it took an evaluation to tell, and whether some entry may have passed the answer."""

    def further_on(is_stuck: Array, x: Array, x0: Array, harmless: Array) -> Array:
        heading = xp.sign(trees.finite_part(trees.change(x, x0))).astype(x.dtype)
        # The map's domain may end at zero.
        length = xp.minimum(abs(trees.finite_part(x)) / 2, harmless.astype(x.real.dtype))
        return xp.where(is_stuck, x + heading * length.astype(x.dtype), x)

    def stays(is_stuck: Array, point: Array, image: Array) -> Array:
        return is_stuck & ~(abs(trees.change(image, point)) > 0)

    def has_overrun(_: Flag) -> Flag:
        point = trees.each(further_on, is_stuck, x, x0, leafwise.spread(harmless, x))
        point = point if problem.limits is None else problem.limits.clip(point)
        return trees.any_entry(trees.each(stays, is_stuck, point, problem.image(point)[0]))

    is_due = trees.any_entry(is_stuck)
    return is_due, control.rarely_update(is_due, has_overrun, xp.NO)
