"""Damp a map that overshoots: one whose plain step raises the residual and reverses it.

No contraction in the 2-norm does that, so nothing here costs the guarantee. Every step is then the
mix `sum c_i (x_i + d r_i)`. The damping `d` starts at the value that would have cancelled the
overshoot, and then follows the geometric mean of `|dx| / |dr|` over recent steps, up to 1. It
multiplies the damping that the user chose.

With whole residuals, each mix applies the present `d` to the whole window. With sketches, `d` goes
into each image as it is stored, so a new `d` needs a new window, and only a large change is made.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive.window import EMPTY, Gram, LastStep
from jaxcaa._methods.evaluation import Evaluation

# After this many rejections in a row, plain steps resume.
MOST_REJECTIONS = 5
# The weight of the last step in the mean, and the multiple of that mean which is taken.
_NEWEST_SHARE = 0.15
_MULTIPLE = 2.0
# No measurement counts for more than this factor, as its step may have left the linear range.
_LARGEST_FACTOR = 100.0
# With sketches, the damping is lowered or raised only by more than these factors.
_LOWERED = 4.0
_RAISED = 30.0
# Within so many evaluations, an overshoot to a point worse than the start goes back to the start.
_EARLY = 30
# A residual that exceeds the least by the size of the first is taken to differ from the linear
# model by this share. The share grows with that excess, up to so many times.
_CURVATURE = 0.5
_FARTHEST = 10.0
# After so many evaluations the damping has settled, and a point that raises the residual by this
# factor is a surprise.
_SETTLED = 16
_JUMP = 4
# A mode that overshoots shows in earlier steps before it raises the residual by this factor in one.
_LEAP = 10


def after_step(step: LastStep, overshoots: Array, damping: Array) -> tuple[Array, Array]:
    """Whether the map overshoots, and the damping with this step's `|r| / |dr|` in it."""
    rose = step.growth > 1
    overshoots = xp.where(rose, step.cosine < 0, overshoots)
    if not xp.possibly(is_damped := overshoots | (damping < 1)):
        return overshoots, damping
    followed = xp.power(_bounded(trees.reciprocal(step.change)), _NEWEST_SHARE)
    cancelling = _bounded(_MULTIPLE * trees.reciprocal(1 - step.growth * step.cosine))
    damping = damping * xp.where(rose & overshoots, cancelling, followed)
    return overshoots, xp.where(is_damped, xp.minimum(damping, 1.0), 1.0)


def after_move(overshoots: Array, damping: Array, length: Array) -> Array:
    """The damping with a mix's `length` in it: `|dx| / |r|`, over the user's own damping."""
    if not xp.possibly(is_damped := overshoots | (damping < 1)):
        return damping
    followed = damping * xp.power(_bounded(_MULTIPLE * length / damping), _NEWEST_SHARE)
    return xp.where(is_damped, followed, 1.0)


def damped(evaluation: Evaluation, damping: Array) -> PyTree:
    """`x + damping * (F(x) - x)`."""
    if not xp.possibly(damping != 1):
        return evaluation.fx
    step = trees.each(trees.finite_part, trees.subtract(evaluation.fx, evaluation.x))
    return trees.add(evaluation.fx, trees.scale(step, damping - 1))


def needs_new_window(damping: Array, window_damping: Array) -> Array:
    return (_LOWERED * damping < window_damping) | (damping > _RAISED * window_damping)


def is_worse_than_start(step: LastStep, count: Array, norm: Array, first_norm: Array) -> Array:
    return (step.growth > 1) & (count < _EARLY) & (norm > first_norm)


def may_be_a_jump(
    count: Array, norm: Array, base_norm: Array, first_norm: Array, is_calm: Array
) -> Array:
    """Whether to try the image of a point that has raised the residual sharply.

    Where a map jumps, as an angle does when it wraps round, it seems to overshoot, and damped steps
    stop short of the jump for ever. But the residual at the image is as small as before. `is_calm`
    says that this was a plain step, after others that did not overshoot.
    """
    is_sudden = (count >= _SETTLED) & (norm > _JUMP * base_norm)
    is_sudden |= is_calm & (norm > _LEAP * base_norm)
    # Noise rises suddenly too, but to far less than the first residual.
    return is_sudden & (_LARGEST_FACTOR * norm > first_norm) & (norm < np.inf)


def curvature_ridge(gram: Gram, overshoots: Any, first_norm: Array) -> Any:
    """A ridge for each slot. Steps that overshoot land far out, where the map has other slopes."""
    if not xp.possibly(overshoots):
        return 0.0
    least = xp.where(gram.steps == EMPTY, first_norm, gram.scales).min()
    distances = xp.clip((gram.scales - least) * trees.reciprocal(first_norm), 0, _FARTHEST)
    return xp.where(overshoots, (_CURVATURE * distances) ** 2, 0)


def _bounded(factor: Array) -> Array:
    return xp.clip(factor, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
