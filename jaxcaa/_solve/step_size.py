"""Find a gradient step for `minimize`: probe the curvature once, then back off as needed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods.guard import objective_limit
from jaxcaa._solve.monitor import rounding_level
from jaxcaa._trees import PyTree

# A step s descends while s times the curvature is below 2. We stop short of that.
_MAX_STIFFNESS = 1.8


class Sample(NamedTuple):
    x: PyTree
    value: Array
    gradient: PyTree


def first_guess(sample_at: Callable[[PyTree], Sample], start: Sample) -> Array:
    """One over the curvature along the gradient, from one more evaluation. It errs long."""
    slope, size = _trees.norm(start.gradient), _trees.norm(start.x)
    reach = jnp.where(size > 0, size, 1)
    unit_step = reach / jnp.where(slope > 0, slope, reach)
    probe = jnp.maximum(reach, 1) / reach * _trees.coarsest_eps(start.x) ** (1 / 3) * unit_step
    nearby = sample_at(descend(start, probe))
    change = _trees.norm(_trees.subtract(nearby.gradient, start.gradient))
    # Where f is flat the guess is capped, and where it is undefined the probe is too long.
    longest = 10 * jnp.maximum(reach, 1) / reach * unit_step
    guess = jnp.where(change > 0, jnp.minimum(probe * slope / change, 1e6 * longest), longest)
    return jnp.where(jnp.isfinite(change), guess, probe)


def descend(sample: Sample, step_size: Array) -> PyTree:
    step = jax.tree.map(
        lambda g: -step_size.astype(_trees.widen(g).dtype) * _trees.widen(g), sample.gradient
    )
    return _trees.add(sample.x, step)


def shortened(step_size: Array, last: Sample, new: Sample) -> Array:
    """A shorter step if the plain step from `last` to `new` was too long; else `step_size`."""
    move = _trees.subtract(new.x, last.x)
    length = _trees.norm(move)
    heading = _trees.divide(move, length)
    turn = _trees.inner(_trees.subtract(new.gradient, last.gradient), heading)
    stiffness = step_size * turn / length
    model = length * (
        _trees.inner(last.gradient, heading) + _MAX_STIFFNESS / 2 * length / step_size
    )
    above_model = new.value > objective_limit(last.value, _trees.coarsest_eps(new.x)) + model
    # Values drown in rounding long before gradients do, so they need the gradients' support.
    too_long = (stiffness > _MAX_STIFFNESS) | (above_model & (stiffness > _MAX_STIFFNESS / 2))
    too_long &= length > 32 * rounding_level(new.x, length)
    finite = jnp.isfinite(new.value) & jnp.isfinite(_trees.norm(new.gradient))
    factor = jnp.where(finite, jnp.where(too_long, jnp.clip(stiffness, 2, 16), 1), 16)
    return step_size / factor
