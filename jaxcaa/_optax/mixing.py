"""The paper's jump: to the combination of snapshots with the least residual, under `|c|_1 <= C`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays import indexing, stacks, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive import window
from jaxcaa._methods.adaptive.mixture import best_mixture
from jaxcaa._methods.adaptive.repelling import is_repelling
from jaxcaa._optax.judging import Jump
from jaxcaa._optax.ring import Snapshots

# C starts at the first, and a bad jump shrinks it by the factor, down to the smallest.
FIRST_C = 12.0
_C_FACTOR = 4.0
_SMALLEST_C = 3.0


class Mix(NamedTuple):
    move: PyTree  # from the newest snapshot
    products: Array  # of the Gram matrix, now with the last two snapshots
    weight_norm: Array
    is_tight: Array
    is_promising: Array
    is_repelling: Array  # it leads to a point that plain steps leave, such as a saddle


def is_due(snapshots: Snapshots) -> Array:
    return snapshots.number & 1 == 0


def no_mix(snapshots: Snapshots, like: PyTree) -> Mix:
    no = jnp.asarray(False)
    return Mix(
        move=trees.wide_zeros(like),
        products=snapshots.gram.products,
        weight_norm=trees.zero(like) + 1,
        is_tight=no,
        is_promising=no,
        is_repelling=no,
    )


def best_mix(snapshots: Snapshots, C: Array, step_size: Array) -> Mix:
    """The mix goes on by `step_size` times its residual, as a plain step from there would."""
    ring = window.Window(images=snapshots.points, residuals=snapshots.residuals)
    rows = window.last_rows(ring, snapshots.number - 1, 2)
    gram = window.with_rows(snapshots.gram, snapshots.number - 1, rows)

    newest = snapshots.slot()
    norm = indexing.entry(gram.scales, newest) * jnp.sqrt(indexing.entry(rows[1], newest))
    at_newest = (jnp.arange(snapshots.memory, dtype=newest.dtype) == newest).astype(norm.dtype)
    eps = trees.coarsest_eps(snapshots.points)
    mix = best_mixture(gram, snapshots.number - 1, at_newest, norm, C, eps, None)
    move = stacks.offset_of_mix(snapshots.points, mix.c, snapshots.point())
    # With sketches, each point has taken its plain step already.
    if not snapshots.are_sketched:
        move = trees.add(move, stacks.combine(step_size * mix.c * gram.scales, snapshots.residuals))
    return Mix(
        move=move,
        products=gram.products,
        weight_norm=mix.weight_norm,
        is_tight=mix.tight,
        is_promising=mix.predicted_reduction < 1,
        is_repelling=is_repelling(mix),
    )


def next_bound(C: Array, jump: Jump, has_failed: Array, has_held: Flag) -> Array:
    used = jnp.fmin(C, jump.weight_norm)
    shrunk = jnp.minimum(C, jnp.maximum(_SMALLEST_C, used / _C_FACTOR))
    grown = jnp.where(jump.is_mix & has_held & jump.is_tight, 2 * C, C)
    return jnp.where(jump.is_mix & has_failed, shrunk, grown)
