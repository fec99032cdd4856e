"""One call of `update`: from the user's pytrees and functions to the step on packed arrays."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import control, packing, storing, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive.acceptance import objective_limit
from jaxcaa._optax import inner, step
from jaxcaa._optax.state import AccelerateState
from jaxcaa._tracing import programs


class Call:
    def __init__(
        self,
        inner_update: Callable[[PyTree], tuple[PyTree, Any]],
        params: PyTree,
        grads: PyTree,
        extra_args: dict[str, Any],
        state: AccelerateState,
        may_use_pairs: bool,
    ) -> None:
        self.inner_update = inner_update
        self.params = params
        self.grads = grads
        self.extra_args = extra_args
        self.inner_state = state.inner_state
        self.state = storing.load(state._replace(inner_state=None))
        self.types = jax.eval_shape(packing.unpack, self.state.tracker.period.held)
        by_gradient = not programs.uses_arguments(jax.make_jaxpr(inner_update)(params))
        has_gradients = by_gradient and not self.state.tracker.snapshots.are_sketched
        self.mode = step.Mode(
            by_gradient=by_gradient,
            uses_pairs=may_use_pairs and has_gradients,
            checks_loss=extra_args.get("value_fn") is not None,
        )
        self.value = extra_args.get("value")
        if self.value is not None:
            self.value = _inputs.as_real_scalar(self.value, state.C.dtype, "value")

    def between_samples(self, every: Array) -> tuple[PyTree, AccelerateState]:
        updates, inner_state = self.inner_update(self.params)
        state = step.between_samples(self.state, self._packed_step(updates), every, self.mode)
        inner_state = inner.in_types_of(self.inner_state, inner_state)
        return updates, storing.store(state)._replace(inner_state=inner_state)

    def sample(self, every: Array, max_C: Any) -> tuple[PyTree, AccelerateState]:
        updates, inner_state = self.inner_update(self.params)
        inner_step = self._packed_step(updates)
        state, proposal = step.sample(self.state, inner_step, every, max_C, self.mode)
        is_made = state.tracker.jump.is_made
        # A line search would search again, and it admits no projection.
        if not self.mode.by_gradient and not inner.has_line_search(inner_state):
            aim = proposal.point
            proposal = proposal._replace(point=_only_if(is_made, lambda: self._projected(aim), aim))

        is_refused = jnp.asarray(False)
        if self.mode.checks_loss:
            raises = _only_if(is_made, lambda: self._raises_loss(proposal.point), is_refused)
            is_refused = is_made & raises
            calls = jnp.where(is_made, jnp.int32(2 if self.value is None else 1), 0)
            state = state._replace(num_loss_evals=state.num_loss_evals + calls)

        state, point, has_moved = step.settle(state, proposal, is_refused)
        updates = inner.in_types_of(updates, _updates_to(point, inner_step, has_moved))
        inner_state = inner.next_state(self.inner_state, inner_state, proposal.undoes, has_moved)
        return updates, storing.store(state)._replace(inner_state=inner_state)

    def _packed(self, tree: PyTree, name: str) -> PyTree:
        like = self.state.tracker.period.held
        return packing.pack_like(_inputs.conform(tree, self.types, name), like)

    def _packed_step(self, updates: PyTree) -> step.InnerStep:
        return step.InnerStep(
            params=self._packed(self.params, "params"),
            grads=self._packed(self.grads, "grads"),
            updates=self._packed(updates, "updates"),
            # With `value_fn`, the loss has passed each jump before it is made.
            loss=None if self.mode.checks_loss else self.value,
        )

    def _projected(self, point: PyTree) -> PyTree:
        def updates_at(params: PyTree) -> PyTree:
            return self.inner_update(params)[0]

        projected = inner.as_result_of_step(updates_at, self.params, packing.unpack(point))
        return packing.pack_like(projected, point)

    def _raises_loss(self, point: PyTree) -> Array:
        loss = _with_named_arguments(self.extra_args["value_fn"], self.extra_args)

        def loss_at(x: PyTree) -> Array:
            value = loss(_inputs.conform(x, self.params, "x"))
            return _inputs.as_real_scalar(value, self.state.C.dtype, "value_fn")

        before = loss_at(self.params) if self.value is None else self.value
        after = loss_at(packing.unpack(point))
        return ~(
            jnp.isfinite(after) & (after <= objective_limit(before, trees.coarsest_eps(point)))
        )


@jax.jit
def _updates_to(point: PyTree, inner_step: step.InnerStep, has_moved: Array) -> PyTree:
    """Chosen while they are packed, which saves a kernel for each leaf."""
    move = trees.change(point, inner_step.params)
    return packing.unpack(xp.select(has_moved, move, inner_step.updates))


def _with_named_arguments(
    value_fn: Callable[..., Array], extra_args: dict[str, Any]
) -> Callable[[PyTree], Array]:
    """As in optax's line searches, `value_fn` gets the extra arguments that it names."""
    named = list(inspect.signature(value_fn).parameters.values())[1:]
    names = {parameter.name for parameter in named}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in named):
        names |= extra_args.keys() - {"value", "value_fn", "grad"}
    return lambda params: value_fn(params, **{n: v for n, v in extra_args.items() if n in names})


def _only_if(needed: Array, work: Callable[[], Any], otherwise: Any) -> Any:
    if isinstance(needed, jax.core.Tracer):
        return control.when(needed, work, lambda: otherwise)
    # Outside `jit`, `cond` would compile anew at every step.
    return work() if needed else otherwise
