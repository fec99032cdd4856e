"""What the methods of `minimize` share: the gradient step, and how two evaluations compare."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _xp as xp
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.method import BuiltInMethod
from jaxcaa._methods.stepper import Stepper
from jaxcaa._settings import settings, static
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

Prox = Callable[[PyTree, Array], PyTree] | None

# The first step moves x by this share of its largest entry, or of 1.
_FIRST_MOVE = 0.3
# Differences of f below this many eps of it are rounding error.
VALUE_ULPS = 64


class Descent(NamedTuple):
    """The `details` of an evaluation."""

    value: Array
    gradient: PyTree
    step_size: Array
    prox: Prox
    needs_first_norm: bool  # a tolerance refers to the start's residual, under the present step


class Sample(NamedTuple):
    x: PyTree
    gradient: PyTree


class Secant(NamedTuple):
    """From the last point kept to a new one."""

    length: Array
    turn: Array  # the norm of the gradient's change
    cosine: Array  # between the move and that change
    slope: Array  # of f along the unit move, at its start


@settings
class Minimiser(BuiltInMethod, Stepper):
    """Its state has a `step_size`, which is 0 until the first gradient suggests one."""

    given_step: ArrayLike | None
    has_prox: bool = static()

    def _first_step(self, zero: Array) -> Array:
        return zero if self.given_step is None else xp.like(zero, self.given_step)

    def _in_range(self) -> Array:
        step = jnp.asarray(1.0 if self.given_step is None else self.given_step)
        return (step > 0) & (step < np.inf)


def descend(x: PyTree, gradient: PyTree, step_size: Array, prox: Prox) -> PyTree:
    x = trees.add(x, trees.scale(gradient, -step_size))
    return x if prox is None else prox(x, step_size)


def guessed_step(x: PyTree, gradient: PyTree) -> Array:
    slope = trees.largest(gradient)
    move = _FIRST_MOVE * xp.maximum(trees.largest(x), 1)
    return bounded(move * trees.reciprocal(xp.where(slope > 0, slope, 1.0)))


def bounded(size: Array) -> Array:
    """Finite and positive."""
    return trees.reciprocal(trees.reciprocal(size))


def blank_sample(x0: PyTree) -> Sample:
    return Sample(x0, jax.tree.map(trees.backend(x0).xp.zeros_like, x0))


def unit(vector: PyTree) -> tuple[PyTree, Array]:
    """The direction and the norm. What is not finite has no direction."""
    norm = trees.norm(vector)
    return jax.tree.map(trees.finite_part, trees.scale(vector, trees.reciprocal(norm))), norm


def secant_from(last: Sample, found: Evaluation) -> Secant:
    heading, length = unit(trees.subtract(found.x, last.x))
    change, turn = unit(trees.subtract(found.details.gradient, last.gradient))
    return Secant(length, turn, trees.inner(heading, change), trees.inner(last.gradient, heading))


def first_residual(first: Sample, count: Array, found: Evaluation) -> tuple[Sample, Array | None]:
    """The start, and its residual's norm under the present step, if a tolerance needs that."""
    now: Descent = found.details
    if now.prox is None or not now.needs_first_norm:
        return first, None
    first = trees.backend(found.x).replace_if(count == 0, Sample(found.x, now.gradient), first)
    return first, trees.norm(
        trees.subtract(descend(first.x, first.gradient, now.step_size, now.prox), first.x)
    )


def is_finite(found: Evaluation, secant: Secant) -> Array:
    """The gradient counts too: `prox` can make a finite residual of an infinite one."""
    return found.is_finite & xp.isfinite(found.details.value) & xp.isfinite(secant.turn)


def inverse_curvature(secant: Secant) -> Array:
    """The shorter step of Barzilai and Borwein; huge where the curvature is not positive."""
    curved = (secant.cosine > 0) & (secant.turn > 0)
    ratio = xp.where(curved, secant.length * secant.cosine, 0) * trees.reciprocal(secant.turn)
    return bounded(xp.where(curved, ratio, np.inf))
