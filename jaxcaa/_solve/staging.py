"""Trace the user's functions anew at every call, so that a solve sees them as they are now."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcaa import _xla
from jaxcaa._trees import PyTree


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function as a program, with all that it closed over as this pytree's leaves.

    A custom derivative sees only its arguments, so this is what lets gradients reach closures.
    """

    def __init__(self, program: Any, outputs: Any, constants: Any) -> None:
        """`outputs` is the structure of the result."""
        self.program, self.outputs, self.constants = program, outputs, constants

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(
            self.program, [], *self.constants, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(self.outputs, results)

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.constants, (self.program, self.outputs)

    @classmethod
    def tree_unflatten(cls, static: Any, constants: Any) -> "Traced":
        return cls(static[0], static[1], constants)


def trace(function: Callable[..., Any], given: PyTree, *examples: Any) -> Traced:
    """`function(given, *arguments)`, as a function of arguments like `examples`.

    Arrays and floats in `given` are traced. Its other leaves, callables among them, are not.
    """
    leaves, structure = jax.tree.flatten(given)
    traced = {i: leaf for i, leaf in enumerate(leaves) if is_data(leaf)}

    # JAX remembers traces by the function's identity, and this one is new each time.
    def fresh(traced: dict[int, Any], *arguments: Any) -> Any:
        whole = jax.tree.unflatten(
            structure, [traced.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        return function(whole, *arguments)

    closed, shapes = jax.make_jaxpr(fresh, return_shape=True)(traced, *examples)
    program = _xla.with_constants_as_inputs(closed)
    return Traced(program, jax.tree.structure(shapes), [*closed.consts, *traced.values()])


def blank_aux(function: Callable[..., Any], x: PyTree) -> Any:
    """Zeros like the last result of a traced function. A Python loop needs none."""
    if not isinstance(function, Traced):
        return None
    types = jax.tree.unflatten(function.outputs, [v.aval for v in function.program.outvars])[-1]
    return _xla.vary_like(jax.tree.map(_xla.zeros_of_type, types), x)


def is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | float | complex)
