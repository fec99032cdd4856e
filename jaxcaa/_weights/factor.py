"""Reduce tall residuals to a square factor `T` with `|T c| = |R c|`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._batching import one_by_one
from jaxcaa._lanes import entry


@one_by_one
def triangular_factor(stacks: list[Array]) -> Array:
    """Modified Gram-Schmidt on residuals of order one, stacked along the first axis of every leaf.

    Returns the columns of `T`, stacked alike. It is as accurate as Householder's factor, and it
    needs neither LAPACK nor a ravelled copy of the leaves.
    """
    index, limits = jnp.arange(len(stacks[0])), jnp.finfo(_trees.scalar_dtype(stacks))

    def orthogonalise(rest: list[Array], j: Array) -> tuple[list[Array], Array]:
        products = _trees.stacked_products(rest, [entry(stack, j) for stack in rest])
        pivot = entry(products, j)
        pivot = jnp.where(pivot > limits.tiny / limits.eps, pivot, jnp.inf)
        ratios = jnp.where(index > j, products / pivot, 0)
        rest = [stack - _trees.along_stack(ratios, stack) * entry(stack, j)[None] for stack in rest]
        return rest, jnp.where(index >= j, products / jnp.sqrt(pivot), 0)

    # Two steps at a time go to and fro between two buffers, with no copy.
    return jax.lax.scan(orthogonalise, stacks, index, unroll=2)[1].T
