"""What `accelerate` carries from one step to the next. Users save it: see `_released`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _versions
from jaxcaa._arrays import meshes, storing, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._optax import mixing
from jaxcaa._optax.judging import Jump
from jaxcaa._optax.quasi_newton import Phase
from jaxcaa._optax.ring import Period, Snapshots


class Tracker(NamedTuple):
    # `optax.tree.get` finds fields by name, so these must differ from the inner optimiser's.
    version: Array
    snapshots: Snapshots
    period: Period
    jump: Jump
    phase: Phase
    # The sum of <grads, updates>. It is positive if the "grads" are really updates, as they are
    # after another optimiser in a chain.
    alignment: Array


class AccelerateState(NamedTuple):
    """The state of `accelerate`.

    Attributes:
        inner_state: The wrapped optimiser's.
        step: Steps taken.
        C: The current bound on the weights of a mix.
        num_accepted: Jumps made and not undone.
        num_rejected: Jumps that the loss refused, or that were undone.
        num_loss_evals: Calls of `value_fn` by the wrapper.
        tracker: The snapshots. Its layout is private.
    """

    inner_state: Any
    step: Array
    C: Array
    num_accepted: Array
    num_rejected: Array
    num_loss_evals: Array
    tracker: Any


def start(
    inner_state: Any, params: PyTree, memory: int, max_C: Any, sketch: bool
) -> AccelerateState:
    zero = trees.zero(params)
    count = jnp.int32(0)
    state = AccelerateState(
        inner_state=None,
        step=count,
        C=jnp.minimum(mixing.FIRST_C, jnp.asarray(max_C, zero.dtype)),
        num_accepted=count,
        num_rejected=count,
        num_loss_evals=count,
        # `optax.tree_map_params` starts a state without parameters. One leaf in place of the
        # tracker tells it that nothing in there is shaped as they are.
        tracker=_tracker(storing.pack(params), memory, sketch) if jax.tree.leaves(params) else zero,
    )
    # Separate arrays, so that the state can be donated.
    state = meshes.vary_like(jax.tree.map(jnp.array, state), params)
    return storing.store(state)._replace(inner_state=inner_state)


def _tracker(params: PyTree, memory: int, sketch: bool) -> Tracker:
    zero = trees.zero(params)
    return Tracker(
        version=_versions.new(),
        snapshots=Snapshots.empty(params, memory, sketch),
        period=Period.empty(params),
        jump=Jump.none(zero),
        phase=Phase.start(memory, zero),
        alignment=zero,
    )
