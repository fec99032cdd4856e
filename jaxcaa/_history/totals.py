"""Keep a history's moves from changing a sum that the map conserves.

A history learns from pairs of points that differ by little more than rounding. So its moves change
a conserved sum slightly, and as no residual objects, the next history learns to do the same.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# A step conserves a sum if it changes it by no more than so many eps of the sum of magnitudes.
_ULPS = 16


def all_conserved(x: PyTree) -> Any:
    """A flag for the sum of each leaf, and a last one for the sum of all."""
    return np.ones(len(trees.leaves(x)) + 1, bool)


def are_conserved(found: Evaluation) -> Array:
    """Those flags, for one step. A step that is not finite says nothing against them."""
    changes, sizes = abs(_sums(found.residual)), _sums(trees.each(abs, found.x)).real
    return ~(changes > _ULPS * trees.coarsest_eps(found.x) * sizes) | ~found.is_finite


def conserving(move: PyTree, x: PyTree, conserved: Array) -> PyTree:
    """`move` without its change of the flagged sums. Entries give way in proportion to `|x|`."""
    weights = trees.each(lambda leaf: abs(trees.widen(trees.finite_part(leaf))), x)
    changes, sizes = (_sums(tree)[:-1] for tree in (move, weights))
    is_own = conserved[:-1] & (sizes > 0)
    # The leaves that conserve no sum of their own share the change of the overall one.
    rest, rest_size = (xp.where(is_own, 0, sums).sum() for sums in (changes, sizes))
    shared = xp.where(conserved[-1], rest * trees.reciprocal(rest_size).astype(rest.dtype), 0)
    factors = xp.where(is_own, changes * trees.reciprocal(sizes).astype(rest.dtype), shared)

    def corrected(i: int, leaf: Array, weight: Array) -> Array:
        factor = factors[i] if leaf.dtype.kind == "c" else factors[i].real
        return leaf - factor.astype(leaf.dtype) * weight.astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(move)
    return jax.tree.unflatten(
        structure, map(corrected, range(len(leaves)), leaves, trees.leaves(weights))
    )


def _sums(tree: PyTree) -> Array:
    """Of each leaf, and then of all."""
    dtype, leaves = trees.scalar_dtype(tree), trees.leaves(tree)
    if any(leaf.dtype.kind == "c" for leaf in leaves):
        dtype = np.result_type(dtype, np.complex64)
    library = trees.backend(tree).xp
    sums = [trees.finite_part(trees.widen(leaf)).sum().astype(dtype) for leaf in leaves]
    return library.stack([*sums, sum(sums, library.zeros((), dtype))])
