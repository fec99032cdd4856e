"""Whether the derivative of a fixed point that is not isolated can be known from that point alone.

It can if the start selects the fixed point through a sum `v . x` that the map conserves everywhere,
whatever its parameters. The linear solve gives a `v` that is conserved near the solution. Here the
map is tried at a point further off, and with other parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, packing, trees, xp
from jaxcaa._arrays.sketch import noise_like
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._tracing import staging

# The point and the parameters move by about this share of their sizes.
_SHARE = 0.1
# A conserved sum may change by so many times the residual at which `v` was found.
_SLACK = 64


class Verdict(NamedTuple):
    is_linear: Flag  # the sum is conserved everywhere
    is_fixed: Flag  # and for other parameters too


class Trial(NamedTuple):
    residual_at: Callable[[PyTree, Any], PyTree]  # a point and parameters
    parameters: Any  # those that are differentiated
    x0: PyTree
    x: PyTree

    @classmethod
    def of(
        cls, apply: Callable[[PyTree, Any], PyTree], parameters: Any, x0: PyTree, x: PyTree
    ) -> "Trial":
        def residual_at(_: Any, x: PyTree, parameters: Any) -> PyTree:
            return trees.change(apply(x, parameters), x)

        return cls(
            residual_at=staging.trace(residual_at, (), x, parameters),
            parameters=parameters,
            x0=x0,
            x=x,
        )

    def verdict(self, v: PyTree, criteria: Criteria) -> Verdict:
        """`v` is a cotangent. If it is zero, the map is not called."""

        def work() -> Verdict:
            return self._tried(trees.scale(v, trees.reciprocal(trees.largest(v))), criteria)

        return control.when(trees.largest(v) > 0, work, lambda: Verdict(np.True_, np.True_))

    def _tried(self, v: PyTree, criteria: Criteria) -> Verdict:
        x0, x = (trees.each(trees.finite_part, point) for point in (self.x0, self.x))
        larger = trees.each(lambda a, b: jnp.where(abs(a) > abs(b), a, b), x, x0)
        far = _moved(x, larger, _SHARE, by_leaf=True)

        def is_unchanged(weights: PyTree, change: PyTree, share: float) -> Array:
            sizes = leafwise.peaks(weights) * (leafwise.norms(far) + leafwise.norms(change))
            total = trees.inner(jax.tree.map(jnp.conj, weights), change)
            return abs(total) <= share * jnp.sum(sizes)

        def leaks(case: tuple[Array, Array]) -> Array:
            """For `v`, and for its squares."""
            is_far, share = case
            parameters = _moved(self.parameters, self.parameters, share)
            residual = self.residual_at(xp.select(is_far, far, x), parameters)
            slack = _SLACK * criteria.safe_residual
            both = v, jax.tree.map(jnp.square, v)
            return ~jnp.stack([is_unchanged(weights, residual, slack) for weights in both])

        # As a loop, the map is compiled once.
        cases = np.array([True, True, False]), np.array([0, _SHARE, _SHARE], trees.scalar_dtype(x))
        as_it_is, with_others, at_solution = jax.lax.map(leaks, cases)
        is_linear = ~as_it_is[0] & is_unchanged(v, trees.subtract(x, x0), criteria.promise.error)

        # A transition matrix that is built outside the map conserves its total only for the changes
        # that its builder can make, and others leave it no fixed point. A plain total, unlike a
        # weighted one, does not depend on which those are. Its weights are equal wherever anything
        # flows, so their squares are conserved too.
        is_plain_total = ~as_it_is[1] & at_solution[0] & _may_be_constrained(self.parameters)
        return Verdict(is_linear, is_linear & (~with_others[0] | is_plain_total))


def _may_be_constrained(parameters: Any) -> Array:
    """One number cannot be tied to others, and an array that is all zero is a term switched off."""
    leaves = jax.tree.leaves(parameters)
    are_several = sum(map(np.size, leaves)) > 1
    return jnp.array([are_several, *(jnp.any(leaf != 0) for leaf in leaves)]).all()


def _moved(tree: PyTree, sizes: PyTree, share: Any, by_leaf: bool = False) -> PyTree:
    """Each entry, away from zero by about this share of its size, or else of its leaf's."""

    def move(leaf: Array, size: Array, peak: Array, noise: Array) -> Array:
        peak = jnp.where(peak > 0, peak, 1)
        size = peak if by_leaf else jnp.where(size == 0, peak, abs(trees.finite_part(size)))
        length = trees.times(abs(noise) * trees.widen(size), share)
        return trees.add(leaf, jnp.where(leaf.real < 0, -length, length).astype(noise.dtype))

    tree, sizes = control.as_arrays((tree, sizes))
    peaks = leafwise.leaf_peaks(sizes)
    return packing.without_padding(jax.tree.map(move, tree, sizes, peaks, noise_like(tree, 0)))
