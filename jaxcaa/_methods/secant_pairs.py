"""The inverse Hessian of limited-memory BFGS, applied by products with stacks and no loop.

A *pair* is a move `s` and the change `y` of the gradient along it. With the pairs as rows of `S`
and `Y`, and `R` the upper triangle of `S Y^T` in order of age, Byrd, Nocedal and Schnabel write
`H g = H0 q + S^T R^-T (D a - Y H0 q)`, where `a = R^-1 S g`, `q = g - Y^T a` and `D` is the
diagonal of `R`. If `s` and `y` are kept at unit length, `D` also carries their ratio of lengths.
`H0` is a first guess at `H`, by default the number `gamma`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import indexing, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree

# A move may be this many times as long as the last.
MOVE_GROWTH = 4.0
# If this share of the slope is left after a move, the next is as long as it may be.
STILL_STEEP = 0.9


class Pairs(NamedTuple):
    moves: PyTree
    changes: PyTree


class Triangle(NamedTuple):
    inverse: Array  # of R. The row and column of an unused slot are zero.
    diagonal: Array
    gamma: Array
    slot: Array  # unused, and where the next pair goes


def empty_triangle(memory: int, zero: Array) -> Triangle:
    zeros = trees.library(zero).zeros((memory, memory), zero.dtype)
    return Triangle._make((zeros, zeros[0], zero, np.int32(0)))


def with_pair(triangle: Triangle, products: Array, ratio: Array, usable: Array) -> Triangle:
    """Enter the pair in `slot`, whose `y` has these `products` with all moves; drop the oldest."""
    here = xp.indices(products) == triangle.slot
    cosine = xp.where(usable, indexing.entry(products, triangle.slot), 1.0)
    column = xp.where(here, 1, -passes.combine(products, triangle.inverse.T)) / cosine
    entered = Triangle(
        inverse=xp.where(here[None], column[:, None], triangle.inverse),
        diagonal=xp.where(here, ratio * cosine, triangle.diagonal),
        gamma=ratio,
        slot=triangle.slot,
    )
    return xp.select(usable, without_oldest(entered), triangle)


def without_oldest(triangle: Triangle) -> Triangle:
    """Move on to the next slot, and drop the pair in it."""
    slot = (triangle.slot + 1) % len(triangle.diagonal)
    is_oldest = xp.indices(triangle.diagonal) == slot
    # The inverse of a triangle's trailing block is the trailing block of its inverse.
    inverse = xp.where(is_oldest[None] | is_oldest[:, None], 0, triangle.inverse)
    return triangle._replace(inverse=inverse, slot=slot)


def times_inverse_hessian(
    pairs: Pairs,
    triangle: Triangle,
    gradient: PyTree,
    first_guess: Callable[[PyTree], PyTree] | None = None,
    are_stored: bool = True,
) -> PyTree:
    """Unless the pairs `are_stored`, long ones are formed only inside the passes that use them."""

    def combined(weights: Array, stack: Array) -> Array:
        return passes.combine(weights, stack, fuses=not are_stored and passes.is_long(stack[0]))

    gamma = triangle.gamma
    a = passes.combine(stacks.products(pairs.moves, gradient), triangle.inverse.T)
    q = jax.tree.map(lambda g, stack: g - combined(a, stack), gradient, pairs.changes)
    if first_guess is not None:
        q = first_guess(q)
        gamma = xp.like(gamma, 1)
    right = triangle.diagonal * a - gamma * stacks.products(pairs.changes, q)
    b = passes.combine(right, triangle.inverse)
    return jax.tree.map(lambda q, stack: trees.times(q, gamma) + combined(b, stack), q, pairs.moves)
