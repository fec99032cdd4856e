"""Keep a history's moves from changing a sum that the map conserves.

A history learns from pairs of points that differ by little more than rounding. So its moves change
a conserved sum slightly, and as no residual objects, the next history learns to do the same.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation

# A step conserves a sum if it changes it by no more than so many eps of the sum of magnitudes.
_ULPS = 16


def all_conserved(x: PyTree) -> Any:
    """A flag for the sum of each leaf, and a last one for the sum of all."""
    return np.ones(leafwise.count(x) + 1, bool)


def are_conserved(evaluation: Evaluation) -> Array:
    """Those flags, for one step. A step that is not finite says nothing against them."""
    changes = abs(_sums(evaluation.residual))
    sizes = _sums(trees.each(abs, evaluation.x)).real
    return ~(changes > _ULPS * trees.coarsest_eps(evaluation.x) * sizes) | ~evaluation.is_finite


def conserving(move: PyTree, x: PyTree, conserved: Array) -> PyTree:
    """`move` without its change of the flagged sums. Entries give way in proportion to `|x|`."""
    weights = trees.each(lambda leaf: abs(trees.widen(trees.finite_part(leaf))), x)
    changes, sizes = (_sums(tree)[:-1] for tree in (move, weights))
    is_own = conserved[:-1] & (sizes > 0)
    # The leaves that conserve no sum of their own share the change of the overall one.
    rest, rest_size = (xp.where(is_own, 0, sums).sum() for sums in (changes, sizes))
    shared = xp.where(conserved[-1], rest * trees.reciprocal(rest_size).astype(rest.dtype), 0)
    factors = xp.where(is_own, changes * trees.reciprocal(sizes).astype(rest.dtype), shared)

    def corrected(leaf: Array, weight: Array, factor: Array) -> Array:
        factor = factor if leaf.dtype.kind == "c" else factor.real
        return leaf - factor.astype(leaf.dtype) * weight.astype(leaf.dtype)

    return trees.each(corrected, move, weights, leafwise.spread(factors, move))


def _sums(tree: PyTree) -> Array:
    """Of each leaf, and then of all."""
    sums = leafwise.sums(trees.each(lambda leaf: trees.finite_part(trees.widen(leaf)), tree))
    return xp.append(sums.reshape(-1)[: leafwise.count(tree)], sums.sum())
