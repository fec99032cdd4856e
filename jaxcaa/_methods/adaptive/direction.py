"""Where a mix leads, compared with the residual of the newest point."""

from typing import NamedTuple

from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation


class Direction(NamedTuple):
    """In units of that residual's length."""

    along: Array  # the part of the mix's offset from the plain step that lies along the residual
    length: Array  # of the whole move
    # The terms of `along` from the entries whose residual is growing: their sum, and their size.
    growing_along: Array | float
    growing_size: Array | float

    @classmethod
    def of(
        cls, offset: PyTree, image: PyTree, evaluation: Evaluation, last_residual: PyTree
    ) -> "Direction":
        """`last_residual` is that of the point before, with its leaves scaled; None if unknown."""

        def in_units(scaled: PyTree) -> PyTree:
            return trees.each(trees.finite_part, trees.scale(scaled, per_residual))

        per_residual = trees.reciprocal(evaluation.scaled_norm)
        move = trees.add(offset, trees.subtract(image, evaluation.x))
        offset, move, residual = (
            in_units(leafwise.scaled(vector, evaluation.scales))
            for vector in (offset, move, evaluation.residual)
        )
        pairs = [(offset, residual), (move, move)]
        if last_residual is not None:
            growing = trees.each(_if_growing, residual, in_units(last_residual))
            pairs += [(offset, growing), (trees.each(_size, offset), trees.each(_size, growing))]
        along, squared_length, *of_growing = trees.inners(*pairs)
        growing_along, growing_size = of_growing or (0.0, 0.0)
        return cls(along, xp.sqrt(squared_length), growing_along, growing_size)


def _if_growing(residual: Array, last: Array) -> Array:
    grows = (trees.real_product(residual, last) > 0) & (abs(residual) > abs(last))
    return xp.where(grows, residual, 0)


def _size(leaf: Array) -> Array:
    return abs(leaf).astype(leaf.dtype)
