"""What the methods of `minimize` share: the gradient step, and how two evaluations compare."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.evaluation import Evaluation

Prox = Callable[[PyTree, Array], PyTree] | None

# The first step moves x by this share of its largest entry, or of 1.
_FIRST_MOVE = 0.3
# Differences of f below this many eps of it are rounding error.
VALUE_ULPS = 64


class Descent(NamedTuple):
    """The `aux` of an evaluation of the gradient step."""

    value: Array
    gradient: PyTree
    step_size: Array


class DescentReport(NamedTuple):
    outcome: Array
    failed: Flag
    eligible: Flag  # the point may be the result
    is_lowest: Flag | None  # its objective is the least so far; None if that is unknown
    fell: Flag | None  # and by more than rounding
    # As in `Report`.
    C: Any = 1.0
    weight_norm: Any = 1.0
    is_smooth: Flag = np.False_
    errors: Array | None = None


class Sample(NamedTuple):
    x: PyTree
    gradient: PyTree


class Secant(NamedTuple):
    """From the last point kept to a new one."""

    length: Array
    change: Array  # the norm of the gradient's change
    cosine: Array  # between the move and that change
    slope: Array  # of f along the unit move, at its start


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
    return Sample(x0, trees.each(xp.zeros_like, x0))


def unit(vector: PyTree) -> tuple[PyTree, Array]:
    """The direction and the norm. What is not finite has no direction."""
    norm = trees.norm(vector)
    return jax.tree.map(trees.finite_part, trees.scale(vector, trees.reciprocal(norm))), norm


def secant_from(last: Sample, evaluation: Evaluation) -> Secant:
    heading, length = unit(trees.subtract(evaluation.x, last.x))
    direction, change = unit(trees.subtract(evaluation.aux.gradient, last.gradient))
    return Secant(
        length=length,
        change=change,
        cosine=trees.inner(heading, direction),
        slope=trees.inner(last.gradient, heading),
    )


def is_finite(evaluation: Evaluation, secant: Secant) -> Array:
    """The gradient counts too: `prox` can make a finite residual of an infinite one."""
    return evaluation.is_finite & xp.isfinite(evaluation.aux.value) & xp.isfinite(secant.change)


def inverse_curvature(secant: Secant) -> Array:
    """The shorter step of Barzilai and Borwein; huge where the curvature is not positive."""
    curved = (secant.cosine > 0) & (secant.change > 0)
    ratio = xp.where(curved, secant.length * secant.cosine, 0) * trees.reciprocal(secant.change)
    return bounded(xp.where(curved, ratio, np.inf))
