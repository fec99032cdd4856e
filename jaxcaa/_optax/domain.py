"""Keep jumps inside the domain of a loss that we never see.

Beyond the pole of a logarithm the gradient is finite, and may lead on for ever. Nearly all such
poles lie at an *edge*: at 0 for a variance or a rate, and at 1 or -1 for a probability or a
correlation.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays import leafwise, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._optax.ring import Snapshots

# A jump leaves at least this share of the way to an edge.
_LEFT = 0.1
# An entry matters if its own slope is this share of the jump's slope.
_NOTABLE = 0.01


def short_of_edges(point: PyTree, start: PyTree, plain: PyTree, is_mix: Flag) -> PyTree:
    """`point`, but a leaf that lies within an edge stays there, unless the `plain` step leaves.

    Mixes have plain steps between them, which can take any entry across zero. So a mix takes none.
    """

    def has_entries(test: Callable[[Array], Array]) -> PyTree:
        return trees.each(lambda a, b: test(a.real) | test(b.real), start, plain)

    def of_leaf(point: Array, start: Array, plain: Array, *in_leaf: Array) -> Array:
        if point.dtype.kind == "c":
            return point
        has_negative, has_positive, has_large = in_leaf
        near = _LEFT * trees.finite_part(start)
        stays_positive = (start > 0) & (plain > 0) & (is_mix | ~has_negative)
        stays_negative = (start < 0) & (plain < 0) & (is_mix | ~has_positive)
        point = jnp.where(stays_positive, jnp.maximum(point, near), point)
        point = jnp.where(stays_negative, jnp.minimum(point, near), point)
        return jnp.where(has_large, point, jnp.clip(point, near - (1 - _LEFT), near + (1 - _LEFT)))

    tests = (lambda x: x < 0), (lambda x: x > 0), (lambda x: abs(x) > 1)
    found = leafwise.any_in_leaf(*map(has_entries, tests))
    return trees.each(of_leaf, point, start, plain, *(leafwise.spread(f, start) for f in found))


def crosses_a_pole(
    snapshots: Snapshots, end: PyTree, before: PyTree, after: PyTree, slope: Array
) -> Any:
    """Whether an entry that matters has left the one sign of its snapshots, and its way has
    become steeper.

    The move from the newest snapshot to `end` had this `slope`, and these gradients at its ends.
    """

    def of_leaf(points: Array, start: Array, end: Array, before: Array, after: Array) -> Array:
        has_crossed = (jnp.sign(points.real) == -jnp.sign(end.real)[None]).all(0)
        first, last = (trees.real_product(trees.change(end, start), g) for g in (before, after))
        return has_crossed & (last < first) & (-last > _NOTABLE * abs(slope).astype(last.dtype))

    vectors = snapshots.points, snapshots.point(), end, before, after
    return trees.any_entry(trees.each(of_leaf, *vectors))
