"""One evaluation of the map, and what is measured of every one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa import _xla
from jaxcaa import _xp as xp
from jaxcaa._methods.limits import Limits
from jaxcaa._vectors import trees
from jaxcaa._vectors.sketch import sketch
from jaxcaa._vectors.trees import PyTree


class Advice(NamedTuple):
    """What a history of earlier solves says at a point. Unless `is_given`, all is zero."""

    is_given: Array
    for_mix: Callable[[Array], PyTree]  # the move to add to the mix that has these weights
    for_residual: Callable[[PyTree], PyTree]  # the move to add for any other residual
    keeping_sums: Callable[[PyTree], PyTree]  # a move, less its change of any conserved sum
    foreseen: Array  # the share of the last move that the history predicted
    errors: Array  # the largest of each leaf, at this point


class Lesson(NamedTuple):
    """What a history learns from: it seeks `M`, so that the solution is `image + M residual`."""

    image: PyTree
    residual: PyTree
    step_size: Any = 1.0  # brings the residual to the units of x


class Evaluation(NamedTuple):
    x: PyTree
    fx: PyTree
    aux: Any = None
    objective: Array | None = None
    passed: Array | None = None  # the user's own stopping test
    exact_residual: PyTree = None  # if it is known more finely than `fx - x` would give it
    limits: Limits | None = None
    leaving: PyTree = None  # the steady rates at which entries move away from near limits
    domain: Any = None  # the objective as a function, for a method that asks it of other points
    relative: Any = np.float32(1)  # roughly, the residual over the size of x; set with `leaving`
    advice: Advice | None = None
    details: Any = None  # for a method that needs more than the map, such as a gradient

    # Filled in by `measured`. A norm is NaN if the map is, or has overflowed. It is inf if an entry
    # has become -inf, which may be the logarithm of 0 and part of the answer, or has ceased to be.
    norm: Any = None
    leaf_norms: Any = None
    scaled_norm: Any = None  # with each leaf of the residual times its scale
    scales: Any = None
    sketch: PyTree = None  # of the scaled residual, or all of that

    @property
    def residual(self) -> PyTree:
        """In JAX, each pass that needs it computes it anew, which costs less than to store it."""
        return trees.change(self.fx, self.x) if self.exact_residual is None else self.exact_residual

    def measured(self, sketch_size: int | None = None, scales: Any = None) -> "Evaluation":
        """`scales` has an entry for each leaf."""
        ops, residual = trees.backend(self.x), self.residual
        if sketch_size is None:
            short = scaled(residual, scales)
            norms = trees.per_leaf(list(map(ops.norm, trees.leaves(residual))), self.x)
        else:
            short, norms = sketch(residual, scales)
        norm = trees.joint_norm(norms)
        scaled_norm = norm if scales is None else trees.joint_norm(scales * norms)
        return self._replace(
            exact_residual=self.exact_residual if ops is _xla else residual,
            norm=norm,
            leaf_norms=norms,
            scaled_norm=scaled_norm,
            scales=scales,
            sketch=short,
        )

    def over_residual(self, vector: PyTree) -> PyTree:
        """The finite part of `vector`, with its leaves scaled, in units of the residual's norm."""
        in_units = trees.scale(scaled(vector, self.scales), trees.reciprocal(self.scaled_norm))
        return trees.each(trees.finite_part, in_units)

    @property
    def is_finite(self) -> Array:
        return xp.isfinite(self.norm)

    @property
    def leaving_rate(self) -> Array:
        """The fastest, or 0."""
        return xp.like(self.norm, 0) if self.leaving is None else trees.largest(self.leaving)

    @property
    def is_leaving(self) -> Any:
        return np.False_ if self.leaving is None else self.leaving_rate > 0

    @property
    def jumped(self) -> Array:
        """Whether some entry has only just become -inf, or finite."""
        return self.norm == np.inf


def scaled(tree: PyTree, scales: Any) -> PyTree:
    if scales is None:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [trees.times(leaf, scales[i]) for i, leaf in enumerate(leaves)]
    )
