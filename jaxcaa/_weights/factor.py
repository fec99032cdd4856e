"""Reduce tall residuals to a square factor `T` with `|T c| = |R c|`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import trees
from jaxcaa._arrays.indexing import entry
from jaxcaa._arrays.stacks import along
from jaxcaa._arrays.stacks import products as products_with


def triangular_factor(stacks: list[Array]) -> Array:
    """Modified Gram-Schmidt on residuals of order one, stacked along the first axis of every leaf.

    Returns the columns of `T`, stacked alike. It is as accurate as Householder's factor, and it
    needs neither LAPACK nor a ravelled copy of the leaves.
    """
    index = jnp.arange(len(stacks[0]))
    limits = jnp.finfo(trees.scalar_dtype(stacks))

    def orthogonalise(rest: list[Array], j: Array) -> tuple[list[Array], Array]:
        products = products_with(rest, [entry(stack, j) for stack in rest])
        pivot = entry(products, j)
        pivot = jnp.where(pivot > limits.tiny / limits.eps, pivot, jnp.inf)
        ratios = jnp.where(index > j, products / pivot, 0)
        rest = [stack - along(ratios, stack) * entry(stack, j)[None] for stack in rest]
        return rest, jnp.where(index >= j, products / jnp.sqrt(pivot), 0)

    # Two steps at a time go to and fro between two buffers, with no copy.
    return jax.lax.scan(orthogonalise, stacks, index, unroll=2)[1].T


def factor_in_numpy(stacks: list[Any]) -> np.ndarray:
    """The same for NumPy's stacks, of any size. The result's shape does not depend on it."""
    m = len(stacks[0])
    flat = [stack.reshape(m, stack[0].size) for stack in stacks]
    parts = [p for s in flat for p in ((s.real, s.imag) if np.iscomplexobj(s) else (s,))]
    return np.transpose(np.linalg.qr(np.hstack([*parts, np.zeros((m, m))]).T, "r"))
