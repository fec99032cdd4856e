"""The inverse Hessian of limited-memory BFGS, applied by products with stacks and no loop.

A *pair* is a move `s` and the change `y` of the gradient along it. With the pairs as rows of `S`
and `Y`, and `R` the upper triangle of `S Y^T` in order of age, Byrd, Nocedal and Schnabel write
`H g = H0 q + S^T R^-T (D a - Y H0 q)`, where `a = R^-1 S g`, `q = g - Y^T a` and `D` is the
diagonal of `R`. If `s` and `y` are kept at unit length, `D` also carries their ratio of lengths.
`H0` is a first guess at `H`, by default the number `gamma`.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol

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


class Rows(Protocol):
    """`S` or `Y`."""

    def products(self, vector: PyTree) -> Array: ...

    def combine(self, weights: Array) -> PyTree: ...


class StoredRows(NamedTuple):
    stack: PyTree

    def products(self, vector: PyTree) -> Array:
        return stacks.products(self.stack, vector)

    def combine(self, weights: Array) -> PyTree:
        return stacks.combine(weights, self.stack)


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
    moves: Rows,
    changes: Rows,
    triangle: Triangle,
    gradient: PyTree,
    first_guess: Callable[[PyTree], PyTree] | None = None,
) -> PyTree:
    gamma = triangle.gamma
    a = passes.combine(moves.products(gradient), triangle.inverse.T)
    q = jax.tree.map(operator.sub, gradient, changes.combine(a))
    if first_guess is not None:
        q = first_guess(q)
        gamma = xp.like(gamma, 1)
    right = triangle.diagonal * a - gamma * changes.products(q)
    b = passes.combine(right, triangle.inverse)
    return jax.tree.map(lambda q, rest: trees.times(q, gamma) + rest, q, moves.combine(b))
