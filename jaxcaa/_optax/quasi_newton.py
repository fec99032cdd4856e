"""Limited-memory BFGS jumps, for as long as the snapshots show exact gradients of one loss.

Two snapshots in a row give a *pair*: a move `s`, and the change `y` of the gradient. A Hessian is
symmetric, so `s_i . y_j = s_j . y_i`. That fails under noise, and in a game. While it holds, every
step is a jump inside a trust radius, and a jump that fails is followed by a shorter one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import indexing, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods import secant_pairs
from jaxcaa._methods.secant_pairs import MOVE_GROWTH, STILL_STEEP, Triangle
from jaxcaa._optax.ring import Snapshots

# A phase of such jumps begins below the first mean asymmetry, and ends above the second. Noise
# gives about 1. Long jumps on a loss that is far from quadratic give a few tenths.
_SYMMETRIC = 0.3
_ASYMMETRIC = 0.8
# The weight of the last two pairs in that mean, and the most that they count for.
_NEWEST_SHARE = 0.2
_MOST_ASYMMETRY = 1.5
# It also ends after so many failures in a row.
_TRIES = 3
# After a phase of fewer snapshots than this, the wait for the next is twice as long as the last.
_SHORT_PHASE = 20


class LastPair(NamedTuple):
    length: Array  # of the move
    change: Array  # the length of the gradient's change
    curvature: Array  # s . y
    last_slope: Array  # s . g, at its end
    asymmetry: Array  # beside the pair before it


def last_pair(snapshots: Snapshots, orientation: Array) -> LastPair:
    """The gradient is `orientation` times the residual."""
    x, x_1, x_2 = (snapshots.point(age) for age in range(3))
    g, g_1, g_2 = (trees.scale(snapshots.residual(age), orientation) for age in range(3))
    s = trees.change(x, x_1)
    s_1 = trees.change(x_1, x_2)
    y = trees.subtract(g, g_1)
    y_1 = trees.subtract(g_1, g_2)
    ss, yy, sy, sg, earlier, across, back = trees.inners(
        (s, s), (y, y), (s, y), (s, g), (s_1, y_1), (s, y_1), (s_1, y)
    )
    asymmetry = abs(across - back) * trees.reciprocal(jnp.sqrt(abs(sy)) * jnp.sqrt(abs(earlier)))
    # If the gradient changes while the point stays, so does the loss.
    asymmetry = jnp.where(ss == 0, jnp.where(yy == 0, 0, xp.like(yy, np.inf)), asymmetry)
    return LastPair(
        length=jnp.sqrt(ss),
        change=jnp.sqrt(yy),
        curvature=sy,
        last_slope=sg,
        asymmetry=jnp.fmin(asymmetry, _MOST_ASYMMETRY),
    )


class Phase(NamedTuple):
    is_active: Flag
    triangle: Triangle
    asymmetry: Array  # the recent mean
    failures: Count  # in a row
    changed_at: Count  # the number of snapshots when it last began or ended
    wait: Count  # snapshots, from its end to the next beginning

    @classmethod
    def start(cls, memory: int, zero: Array) -> "Phase":
        none = np.int32(0)
        return cls(
            is_active=np.False_,
            triangle=secant_pairs.empty_triangle(memory, zero),
            asymmetry=zero,
            failures=none,
            changed_at=none,
            wait=none,
        )

    def after_jump(self, has_failed: Array, has_held: Array) -> "Phase":
        failures = jnp.where(has_failed, self.failures + 1, jnp.where(has_held, 0, self.failures))
        return self._replace(failures=failures)

    @property
    def has_tries_left(self) -> Flag:
        return self.is_active & (self.failures < _TRIES)

    def after_snapshot(self, snapshots: Snapshots, pair: LastPair, is_new: Array) -> "Phase":
        """Begin or end the phase, if that is due."""
        is_measured = is_new & (snapshots.number > 2)
        asymmetry = self.asymmetry + _NEWEST_SHARE * (pair.asymmetry - self.asymmetry)
        asymmetry = jnp.where(is_measured, asymmetry, self.asymmetry)
        age = snapshots.number - self.changed_at
        ends = self.is_active & (~self.has_tries_left | (asymmetry > _ASYMMETRIC))
        begins = ~self.is_active & is_measured & (age > self.wait)
        begins &= jnp.maximum(asymmetry, pair.asymmetry) < _SYMMETRIC
        empty = secant_pairs.empty_triangle(snapshots.memory, asymmetry)
        return Phase(
            is_active=(self.is_active | begins) & ~ends,
            triangle=xp.select(begins, empty._replace(slot=snapshots.slot()), self.triangle),
            asymmetry=asymmetry,
            failures=jnp.where(begins, 0, self.failures),
            changed_at=jnp.where(begins | ends, snapshots.number, self.changed_at),
            wait=jnp.where(ends, jnp.where(age < _SHORT_PHASE, 2 * self.wait + 1, 0), self.wait),
        )


def next_move(
    snapshots: Snapshots, phase: Phase, pair: LastPair, orientation: Array, last_length: Array
) -> tuple[PyTree, Triangle]:
    """From the newest snapshot. `last_length` counts if the last move came to nothing."""
    scales = orientation * snapshots.gram.scales
    gradients = trees.each(lambda stack: stacks.along(scales, stack) * stack, snapshots.residuals)
    gradient = stacks.read(gradients, snapshots.slot())
    moves = _Differences(snapshots.points, newest=snapshots.point())
    changes = _Differences(gradients, newest=gradient)
    change = trees.subtract(gradient, stacks.read(gradients, snapshots.slot(1)))
    products = moves.products(trees.each(trees.finite_part, change))
    triangle = _with_pair(phase.triangle, products, pair)

    ascent = secant_pairs.times_inverse_hessian(moves, changes, triangle, gradient)
    wanted = trees.norm(ascent)
    # The further the loss is from a quadratic, the less a move may grow. Else a jump in a curved
    # valley lands at over twice the plain optimiser's loss.
    growth = MOVE_GROWTH ** (1 - phase.asymmetry)
    radius = growth * jnp.where(pair.length > 0, pair.length, last_length)
    is_still_steep = pair.last_slope <= STILL_STEEP * (pair.last_slope - pair.curvature)
    is_still_steep &= pair.last_slope <= 0
    length = jnp.where(is_still_steep, radius, jnp.minimum(wanted, radius))
    return trees.scale(trees.scale(ascent, trees.reciprocal(wanted)), -length), triangle


def retry_share(first_slope: Array, last_slope: Array) -> Array:
    """Of a jump that failed: to where the slope would vanish, if it were linear."""
    is_known = jnp.isfinite(last_slope)
    share = -first_slope * trees.reciprocal(jnp.where(is_known, last_slope - first_slope, np.inf))
    return jnp.clip(share, 0.1, 0.5)


class _Differences(NamedTuple):
    """In each slot of a ring, the change from the slot before. XLA would store those as a copy of
    the ring, so the differences are taken of the products, and of the weights."""

    ring: PyTree
    newest: PyTree  # offsets from it lose fewer digits than the vectors themselves would

    def products(self, vector: PyTree) -> Array:
        def offsets(stack: Array, newest: Array) -> Array:
            return trees.finite_part(trees.change(stack, newest[None]))

        products = stacks.products(trees.each(offsets, self.ring, self.newest), vector)
        return products - jnp.roll(products, 1)

    def combine(self, weights: Array) -> PyTree:
        return stacks.offset_of_mix(self.ring, weights - jnp.roll(weights, -1), self.newest)


def _with_pair(triangle: Triangle, products: Array, pair: LastPair) -> Triangle:
    """A pair that does not curve upwards takes its slot too, but is not used."""
    eps, tiny = trees.eps_and_tiny(products.dtype)
    curvature = indexing.entry(products, triangle.slot)
    is_usable = curvature > jnp.maximum(eps**0.5 * pair.length * pair.change, tiny**0.5)
    entered = secant_pairs.with_pair(triangle, products, xp.like(curvature, 1), is_usable)
    updated = xp.select(is_usable, entered, secant_pairs.without_oldest(triangle))
    # The geometric mean of Barzilai and Borwein's two steps. With no line search to lengthen a
    # move, the usual shorter one takes a tenth more gradients. The first pair gives it in any case.
    scale = pair.length * trees.reciprocal(jnp.where(pair.change > 0, pair.change, 1))
    is_renewed = is_usable | (triangle.gamma == 0)
    return updated._replace(gamma=jnp.where(is_renewed, scale, triangle.gamma))
