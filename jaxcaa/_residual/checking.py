"""Turn what the user's `residual` returns into arrays that the method can store."""

from typing import Any

import jax
import numpy as np

from jaxcaa import _inputs
from jaxcaa._arrays import trees
from jaxcaa._arrays.trees import PyTree

_NAME = "residual(x, fx, aux)"


class ResidualCheck:
    """One for each solve. It remembers the first result, as a NumPy function's may change."""

    def __init__(self, dtype: Any, library: Any) -> None:
        """`dtype` is that of the solve's norms."""
        self.dtype = dtype
        self.library = library
        self.shapes: Any = None

    def __call__(self, returned: PyTree) -> PyTree:
        g = _inputs.as_inexact(returned, _NAME, self.library)
        if not trees.size(g):
            raise ValueError(
                f"{_NAME} must have entries, but is {returned}. Is a `return` missing?"
            )
        shapes = jax.tree.structure(g), [leaf.shape for leaf in trees.leaves(g)]
        if shapes != (first := self.shapes or shapes):
            raise ValueError(
                f"{_NAME} must keep its structure and shapes, {first}, but has {shapes}."
            )
        self.shapes = shapes
        return trees.each(self._in_dtype, g)

    def _in_dtype(self, leaf: Any) -> Any:
        is_complex = leaf.dtype.kind == "c"
        return leaf.astype(np.result_type(self.dtype, np.complex64) if is_complex else self.dtype)
