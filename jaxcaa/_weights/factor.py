"""Reduce tall residuals to a square factor `T` with `|T c| = |R c|`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees


def triangular_factor(stacks: Sequence[Array]) -> tuple[Array, Array]:
    """Modified Gram-Schmidt on residuals stacked along the first axis of every leaf.

    Returns the columns of `T / scale`, stacked alike, and `scale`. Its triangular factor is as
    accurate as Householder's, and it needs neither LAPACK nor a ravelled copy of the leaves.
    """
    scale = _trees.binary_scale(stacks)
    index = jnp.arange(len(stacks[0]))
    limits = jnp.finfo(scale.dtype)

    def orthogonalise(rest: list[Array], j: Array) -> tuple[list[Array], Array]:
        products = _trees.stacked_products(rest, [stack[j] for stack in rest])
        usable = products[j] > limits.tiny / limits.eps
        pivot = jnp.where(usable, products[j], jnp.inf)
        ratios = jnp.where(index > j, products / pivot, 0)
        rest = [stack - _trees.along_stack(ratios, stack) * stack[j][None] for stack in rest]
        return rest, jnp.where(index >= j, products / jnp.sqrt(pivot), 0)

    _, rows = jax.lax.scan(orthogonalise, _trees.divide(list(stacks), scale), index)
    return rows.T, scale
