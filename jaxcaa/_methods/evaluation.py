"""One evaluation of the map: as it is returned, and with the size of its residual."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.sketch import sketch
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag


@dataclasses.dataclass(slots=True)
class RawEvaluation:
    x: PyTree
    fx: PyTree
    aux: Any = None
    objective: Array | None = None
    passed: Array | None = None  # the user's own stopping test
    exact_residual: PyTree = None  # if it is known more finely than `fx - x` would give it

    @property
    def residual(self) -> PyTree:
        """In JAX, each pass that needs it computes it anew, which costs less than to store it."""
        return trees.change(self.fx, self.x) if self.exact_residual is None else self.exact_residual

    def measured(
        self,
        sketch_size: int | None = None,
        scales: Array | None = None,
        is_running: Flag = np.True_,
    ) -> "Evaluation":
        """`scales` has an entry for each leaf."""
        residual = self.residual
        if sketch_size is None:
            short = leafwise.scaled(residual, scales)
            leaf_norms = leafwise.norms(residual)
        else:
            short, leaf_norms = sketch(residual, scales)
        norm = leafwise.joint_norm(leaf_norms)
        return Evaluation(
            x=self.x,
            fx=self.fx,
            aux=self.aux,
            objective=self.objective,
            passed=self.passed,
            exact_residual=residual if xp.is_numpy(norm) else self.exact_residual,
            norm=norm,
            step_norm=norm,
            leaf_norms=leaf_norms,
            scaled_norm=norm if scales is None else leafwise.joint_norm(scales * leaf_norms),
            scales=scales,
            sketch=short,
            is_finite=xp.isfinite(norm),
            is_running=is_running,
        )


@dataclasses.dataclass(slots=True, kw_only=True)
class Evaluation(RawEvaluation):
    """A norm is NaN if the map is. It is inf if an entry has become infinite, which may be part of
    the answer, as the logarithm of 0 is, or has ceased to be."""

    norm: Array
    step_norm: Array  # the same, but still in the units of x if a wrapper replaces `norm`
    leaf_norms: Array
    scaled_norm: Array  # with each leaf of the residual times its scale
    scales: Array | None
    sketch: PyTree  # of the scaled residual, or all of that
    is_finite: Flag
    is_running: Flag  # under `vmap`, a member that has ended goes on stepping

    @property
    def jumped(self) -> Array:
        """Whether some entry has only just become infinite, or finite."""
        return self.norm == np.inf

    @property
    def is_in_domain(self) -> Flag:
        """Of the objective, if there is one."""
        return np.True_ if self.objective is None else xp.isfinite(self.objective)
