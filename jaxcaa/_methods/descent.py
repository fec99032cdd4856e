"""What the methods of `minimize` share: the gradient step, and how two evaluations compare."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._methods.method import Method
from jaxcaa._methods.reading import Evaluation, Reading
from jaxcaa._settings import settings, static
from jaxcaa._trees import PyTree

Prox = Callable[[PyTree, Array], PyTree] | None

# The first step moves x by this share of its largest entry, or of 1.
_FIRST_MOVE = 0.01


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


class Clues(NamedTuple):
    value: Array
    step_size: Array
    first_norm: Array | None
    secant: Secant
    more: Any = None


@settings
class Minimiser(Method):
    """Its control has a `step_size`, which is 0 until the first gradient suggests one."""

    given_step: ArrayLike | None
    has_prox: bool = static()

    _sets_step: ClassVar[bool] = True

    def _first_step(self, dtype: Any) -> Array:
        return jnp.asarray(0 if self.given_step is None else self.given_step, dtype)

    def _in_range(self) -> Array:
        step = jnp.asarray(1.0 if self.given_step is None else self.given_step)
        return (step > 0) & (step < jnp.inf)


def descend(x: PyTree, gradient: PyTree, step_size: Array, prox: Prox) -> PyTree:
    x = _trees.add(x, _trees.scale(gradient, -step_size))
    return x if prox is None else prox(x, step_size)


def guessed_step(x: PyTree, gradient: PyTree) -> Array:
    xp, slope = _trees.backend(x).xp, _trees.largest(gradient)
    move = _FIRST_MOVE * xp.maximum(_trees.largest(x), 1)
    return bounded(move * _trees.reciprocal(xp.where(slope > 0, slope, 1)))


def bounded(size: Array) -> Array:
    """Finite and positive."""
    return _trees.reciprocal(_trees.reciprocal(size))


def blank_sample(x0: PyTree) -> Sample:
    return Sample(x0, jax.tree.map(_trees.backend(x0).xp.zeros_like, x0))


def unit(vector: PyTree) -> tuple[PyTree, Array]:
    """The direction and the norm. What is not finite has no direction."""
    norm = _trees.norm(vector)
    return jax.tree.map(_trees.finite_part, _trees.scale(vector, _trees.reciprocal(norm))), norm


def compare(found: Evaluation, last: Sample, first: Sample) -> Clues:
    now: Descent = found.details
    heading, length = unit(_trees.subtract(found.x, last.x))
    change, turn = unit(_trees.subtract(now.gradient, last.gradient))
    secant = Secant(
        length, turn, _trees.inner(heading, change), _trees.inner(last.gradient, heading)
    )
    first_norm = None
    if now.prox is not None and now.needs_first_norm:
        image = descend(*first, now.step_size, now.prox)
        first_norm = _trees.norm(_trees.subtract(image, first.x))
    return Clues(now.value, now.step_size, first_norm, secant)


def is_finite(reading: Reading) -> Array:
    """The gradient counts too: `prox` can make a finite residual of an infinite one."""
    clues: Clues = reading.clues
    return jnp.isfinite(reading.norm) & jnp.isfinite(clues.value) & jnp.isfinite(clues.secant.turn)


def inverse_curvature(secant: Secant) -> Array:
    """The shorter step of Barzilai and Borwein; huge where the curvature is not positive."""
    curved = (secant.cosine > 0) & (secant.turn > 0)
    ratio = jnp.where(curved, secant.length * secant.cosine, 0) * _trees.reciprocal(secant.turn)
    return bounded(jnp.where(curved, ratio, jnp.inf))
