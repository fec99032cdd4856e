"""What a jump must do about the inner optimiser's projection, line search and state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import control, meshes, trees, xp
from jaxcaa._arrays.passes import is_long
from jaxcaa._arrays.trees import PyTree


def as_result_of_step(updates_at: Callable[[PyTree], PyTree], params: PyTree, x: PyTree) -> PyTree:
    """`x` as the result of an inner step, so that any projection in that step applies to it.

    The step starts from `x`, less the update that it would give at `params`.
    """
    shifted = _inputs.conform(trees.subtract(x, updates_at(params)), params, "updates")
    return _inputs.conform(trees.add(shifted, updates_at(shifted)), x, "updates")


@jax.jit
def next_state(old: Any, new: Any, undoes: Array, has_moved: Array) -> Any:
    """The gradient at a point that is undone must not reach the state.

    A line search stores the value and gradient where it meant to go. If we have moved elsewhere,
    an infinite value tells `optax.value_and_grad_from_state` to compute both anew.
    """

    def forget(node: Any) -> Any:
        if not _stores_value(node):
            return node
        return node._replace(value=jnp.where(has_moved, jnp.inf, node.value))

    both = control.as_arrays(old), in_types_of(old, new)
    # A branch compiles sooner than a choice for each leaf, but copies them all.
    choose = xp.select if any(map(is_long, jax.tree.leaves(both))) else control.replace_all_if
    state = choose(undoes, *meshes.vary_like(both, (both, undoes)))
    return jax.tree.map(forget, state, is_leaf=_stores_value)


def in_types_of(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.asarray(new, jnp.asarray(old).dtype), old, new)


def has_line_search(state: Any) -> bool:
    return any(map(_stores_value, jax.tree.leaves(state, _stores_value)))


def _stores_value(node: Any) -> bool:
    return {"value", "grad"} <= set(getattr(node, "_fields", ()))
