"""One evaluation of the map, with the size of its residual."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.sketch import sketch
from jaxcaa._arrays.trees import PyTree


class Evaluation(NamedTuple):
    x: PyTree
    fx: PyTree
    aux: Any = None
    objective: Array | None = None
    passed: Array | None = None  # the user's own stopping test
    exact_residual: PyTree = None  # if it is known more finely than `fx - x` would give it

    # Filled in by `measured`. A norm is NaN if the map is. It is inf if an entry has become
    # infinite, which may be part of the answer, as the logarithm of 0 is, or has ceased to be.
    norm: Any = None
    step_norm: Any = None  # the same, but still in the units of x if a wrapper replaces `norm`
    leaf_norms: Any = None
    scaled_norm: Any = None  # with each leaf of the residual times its scale
    scales: Any = None
    sketch: PyTree = None  # of the scaled residual, or all of that
    is_finite: Any = None
    is_running: Any = None  # under `vmap`, a member that has ended goes on stepping

    @property
    def residual(self) -> PyTree:
        """In JAX, each pass that needs it computes it anew, which costs less than to store it."""
        return trees.change(self.fx, self.x) if self.exact_residual is None else self.exact_residual

    def measured(
        self, sketch_size: int | None = None, scales: Any = None, is_running: Any = np.True_
    ) -> "Evaluation":
        """`scales` has an entry for each leaf."""
        residual = self.residual
        if sketch_size is None:
            short = leafwise.scaled(residual, scales)
            norms = leafwise.norms(residual)
        else:
            short, norms = sketch(residual, scales)
        norm = leafwise.joint_norm(norms)
        scaled_norm = norm if scales is None else leafwise.joint_norm(scales * norms)
        stored = residual if xp.is_numpy(norm) else self.exact_residual
        sizes = norm, norm, norms, scaled_norm, scales, short, xp.isfinite(norm)
        return Evaluation._make((*self[:5], stored, *sizes, is_running))

    @property
    def jumped(self) -> Array:
        """Whether some entry has only just become infinite, or finite."""
        return self.norm == np.inf
