"""Trace the user's functions anew at every call, so that a solve sees them as they are now."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from jaxcaa._arrays import meshes
from jaxcaa._arrays.trees import PyTree
from jaxcaa._tracing import precision, programs
from jaxcaa._tracing.programs import Program

_STATEFUL_ADVICE = (
    "jaxcaa needs a function that is the same at every evaluation, so it must not change a "
    "module's state. Do that before the solve: draw a dropout mask and pass it in args, or call "
    "model.eval()."
)


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function as a program, with all that it closed over as this pytree's leaves.

    A custom derivative sees only its arguments, so this is what lets gradients reach closures.
    """

    def __init__(self, program: Program, outputs: Any, numbers: Any) -> None:
        """`outputs` is the structure of the result."""
        self.program = program
        self.outputs = outputs
        self.numbers = numbers

    def __call__(self, *arguments: Any) -> Any:
        results = self.program(self.numbers, jax.tree.leaves(arguments))
        # A constant result comes back as Python's or NumPy's.
        return jax.tree.unflatten(self.outputs, map(jnp.asarray, results))

    def tree_flatten(self) -> tuple[Any, Any]:
        return self.numbers, (self.program, self.outputs)

    @classmethod
    def tree_unflatten(cls, static: Any, numbers: Any) -> "Traced":
        return cls(static[0], static[1], tuple(numbers))


def trace(function: Callable[..., Any], given: PyTree, *examples: Any) -> Traced:
    """`function(given, *arguments)`, as a function of arguments like `examples`."""
    # Rebuilt outside the trace, a Flax module refuses a change of state that would be lost.
    given = as_jax(given)
    try:
        # JAX remembers traces by the function's identity, and this one is new each time.
        traced, shapes = jax.make_jaxpr(lambda *a: function(given, *a), return_shape=True)(
            *examples
        )
    except Exception as error:
        if type(error).__name__ == "TraceContextError":
            error.args = (f"{error.args[0]}\n\n{_STATEFUL_ADVICE}",)
        raise
    # Inside `jit`, XLA folds scalars that are passed one by one into the user's arithmetic.
    packs_scalars = not is_staging()
    program, numbers = programs.separate(traced, packs_scalars)
    if program.contents.has_open_precision and precision.is_highest():
        # They were traced before the default was set, as by an earlier `jax.linearize`.
        program, numbers = programs.separate(programs.at_highest_precision(traced), packs_scalars)
    if program.key is not None and not (program.contents.has_rules or program.contents.callbacks):
        # A derivative runs the program itself, which JAX knows only by its identity.
        with contextlib.suppress(Exception):  # as in `programs.separate`
            same = _first_seen(program.key)
            same[:] = same or [program.detached(iter(()), False).jitted()]
            program = same[0]
    return Traced(program, jax.tree.structure(shapes), numbers)


@functools.lru_cache(maxsize=128)
def _first_seen(key: Hashable) -> list[Program]:
    return []


def seeing_through(function: Callable[[PyTree], PyTree], x: PyTree) -> Callable[[PyTree], PyTree]:
    """`function` near `x`, with the derivative that its values have, whatever it has stopped."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    whole = programs.without_stopped_gradients(traced)

    def evaluate(x: PyTree) -> PyTree:
        results = jax.extend.core.jaxpr_as_fun(whole)(*jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return evaluate


def as_jax(tree: PyTree) -> PyTree:
    """Arrays and floats become JAX's. Other leaves, callables among them, stay as they are."""

    def convert(leaf: Any) -> Any:
        is_numpy = isinstance(leaf, np.ndarray | np.generic)
        is_data = leaf.dtype.kind not in "OSU" if is_numpy else isinstance(leaf, float | complex)
        return jnp.asarray(programs.private_copy(leaf)) if is_data else leaf

    return jax.tree.map(convert, tree)


def blank_aux(function: Callable[..., Any], x: PyTree) -> Any:
    """Zeros like the last result of a traced function. A Python loop needs none."""
    if not isinstance(function, Traced):
        return None
    types = jax.tree.unflatten(function.outputs, function.program.output_types)[-1]
    return meshes.vary_like(jax.tree.map(meshes.zeros_of_type, types), x)


def depends_on_arguments(function: Callable[..., Any]) -> bool:
    """Whether it was traced, and computes some result from its arguments."""
    return isinstance(function, Traced) and function.program.depends_on_arguments(function.numbers)


def coupled_axes(*functions: Any) -> tuple[Any, ...]:
    """The named axes along which some function exchanges what it computes from its arguments."""
    found = (f.program.coupled_axes(f.numbers) for f in functions if isinstance(f, Traced))
    return tuple(sorted(frozenset().union(*found), key=str))


def has_open_loop(function: Callable[..., Any]) -> bool:
    """Whether it was traced, and holds a loop of unknown length, as an iterative solver does."""
    return isinstance(function, Traced) and function.program.contents.has_open_loop


def work_of(function: Callable[..., Any]) -> float:
    """As `work.py` counts it; inf unless the function was traced, and understood."""
    if not isinstance(function, Traced) or function.program.key is None:
        return np.inf
    return function.program.contents.work


def longest_reduction(function: Callable[..., Any]) -> float:
    return function.program.contents.longest_reduction if isinstance(function, Traced) else 0


def copied_tracers(tree: PyTree) -> PyTree:
    """For a call with a custom rule. Inside `jit`, such a call fails on a NumPy array that `vmap`
    has wrapped and no operation has yet converted."""

    def convert(leaf: Any) -> Any:
        is_traced = isinstance(leaf, jax.core.Tracer) and isinstance(leaf, jax.Array)
        return jnp.copy(leaf) if is_traced else leaf

    return jax.tree.map(convert, tree) if is_staging() else tree


def has_effects(tree: PyTree) -> bool:
    """Whether some function in `tree` calls the host, has state, or names an axis of `vmap`."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Traced))
    return any(node.program.body.effects for node in nodes if isinstance(node, Traced))


def is_staging() -> bool:
    """Whether we are inside `jit` or a loop of JAX, where even a constant becomes a tracer."""
    return isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)
