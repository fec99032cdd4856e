"""Damp a map that overshoots: one whose plain step raises the residual and reverses it.

No contraction in the 2-norm does that, so nothing here costs the guarantee. Every step is then the
mix `sum c_i (x_i + d r_i)`. The damping `d` starts at the value that would have cancelled the
overshoot, and then follows the geometric mean of `|dx| / |dr|` over recent steps, up to 1.
`damping.py` applies it.
"""

from typing import Any

from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive.window import EMPTY, Gram, LastStep
from jaxcaa._methods.evaluation import RawEvaluation

# After this many rejections in a row, plain steps resume.
MOST_REJECTIONS = 5
# The weight of the last step in the mean, and the multiple of that mean which is taken.
_NEWEST_SHARE = 0.15
_MULTIPLE = 2.0
# No measurement counts for more than this factor, as its step may have left the linear range.
_LARGEST_FACTOR = 100.0
# A residual that exceeds the least by the size of the first is taken to differ from the linear
# model by this share. The share grows with that excess, up to so many times.
_CURVATURE = 0.5
_FARTHEST = 10.0


def after_step(step: LastStep, overshoots: Flag, damping: Array) -> tuple[Array, Array]:
    """Whether the map overshoots, and the damping with this step's `|r| / |dr|` in it."""
    rose = step.growth > 1
    overshoots = xp.where(rose, step.cosine < 0, overshoots)
    if not xp.possibly(is_damped := overshoots | (damping < 1)):
        return overshoots, damping
    followed = xp.power(_bounded(trees.reciprocal(step.change)), _NEWEST_SHARE)
    cancelling = _bounded(_MULTIPLE * trees.reciprocal(1 - step.growth * step.cosine))
    damping = damping * xp.where(rose & overshoots, cancelling, followed)
    return overshoots, xp.where(is_damped, xp.minimum(damping, 1.0), 1.0)


def after_move(overshoots: Flag, damping: Array, length: Array) -> Array:
    """The damping with a mix's `length` in it: `|dx| / |r|`, over the user's own damping."""
    if not xp.possibly(is_damped := overshoots | (damping < 1)):
        return damping
    followed = damping * xp.power(_bounded(_MULTIPLE * length / damping), _NEWEST_SHARE)
    return xp.where(is_damped, followed, 1.0)


def damped(evaluation: RawEvaluation, damping: Array) -> PyTree:
    """`x + damping * (F(x) - x)`."""
    if not xp.possibly(damping != 1):
        return evaluation.fx
    step = trees.each(trees.finite_part, trees.subtract(evaluation.fx, evaluation.x))
    return trees.add(evaluation.fx, trees.scale(step, damping - 1))


def curvature_ridge(gram: Gram, overshoots: Flag, first_norm: Array) -> Any:
    """A ridge for each slot. Steps that overshoot land far out, where the map has other slopes."""
    if not xp.possibly(overshoots):
        return 0.0
    least = xp.where(gram.steps == EMPTY, first_norm, gram.scales).min()
    distances = xp.clip((gram.scales - least) * trees.reciprocal(first_norm), 0, _FARTHEST)
    return xp.where(overshoots, (_CURVATURE * distances) ** 2, 0)


def _bounded(factor: Array) -> Array:
    return xp.clip(factor, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
