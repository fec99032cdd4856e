"""The optax transformation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs
from jaxcaa._arrays import control, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_instance, require_scalar, require_size
from jaxcaa._optax import jumps, snapshots
from jaxcaa._optax.jumps import AccelerateState
from jaxcaa._tracing import programs
from jaxcaa._weights.mixing import MAX_RESIDUALS

_DEFAULT_MEMORY = 10


def accelerate(
    inner: optax.GradientTransformation,
    every: ArrayLike = 1,
    *,
    memory: int | None = None,
    max_C: ArrayLike = 1e4,
    sketch: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optax optimiser, so that it extrapolates from snapshots of its parameters.

    It must come last in a chain, and `update` needs `params`. After every second snapshot it may
    jump to an extrapolated point. If the next gradient shows that the jump was bad, it is undone,
    which wastes one step.

    `update` takes the loss as optax's line searches do. With `value_fn`, a jump is made only if
    the loss at the new point is at most `value`, the loss at `params`. `value_fn` is called only
    before a jump. With `value` alone, a jump that raised the loss is undone. All keywords are also
    passed to `inner`.

    Args:
        inner: The optimiser, with any weight decay or projection that belongs to it. Jumps pass
            through that projection too.
        every: Steps between snapshots: 1 for full batches, an epoch for mini-batches.
        memory: Snapshots kept, from 2 to 64; by default 10. The state holds `2 * memory + 5`
            copies of the parameters.
        max_C: The largest value of the bound `C` on the weights, which adapts by itself.
        sketch: Keep past gradients only as short sketches, so that the state holds `memory + 4`
            copies of the parameters and little else. Such a state has other shapes.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxcaa, optax
        >>> opt, params = jaxcaa.accelerate(optax.sgd(0.01)), jnp.ones(3)
        >>> state = opt.init(params)
        >>> for _ in range(20):
        ...     grads = jax.grad(lambda p: jnp.sum(p**2))(params)
        ...     updates, state = opt.update(grads, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(jnp.abs(params).max() < 1e-4)
        True
    """
    require_instance("inner", inner, optax.GradientTransformation, "optax.adam(1e-3)")
    require_scalar("every", every, lambda n: (n >= 1) & (n % 1 == 0), "a whole number from 1 on")
    require_scalar("max_C", max_C, lambda C: C >= 1, "at least 1")
    size = _DEFAULT_MEMORY if memory is None else require_size("memory", memory, 2, MAX_RESIDUALS)
    has_steps_between = control.has_tracers(every) or bool(np.asarray(every) > 2)
    inner = optax.with_extra_args_support(inner)

    def init(params: PyTree) -> AccelerateState:
        # 16-bit parameters get a float32 state, which float32 gradients will not change.
        wide = jax.tree.map(trees.widen, _inputs.as_inexact(params, "params"))
        return jumps.start(inner.init(wide), wide, size, max_C, bool(sketch))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, AccelerateState]:
        if params is None:
            raise ValueError("accelerate needs params: call update(grads, state, params).")
        given, grads = updates, jax.tree.map(_widened, updates)
        value, value_fn = extra_args.get("value"), extra_args.get("value_fn")
        length = jnp.asarray(every, jnp.int32)

        def inner_update(state: Any, params: PyTree) -> tuple[PyTree, Any]:
            return inner.update(grads, state.inner_state, params, **extra_args)

        if not jax.tree.leaves(params):
            updates, inner_state = inner_update(state, params)
            return updates, state._replace(inner_state=inner_state)
        if value is not None:
            value = _inputs.as_real_scalar(value, state.C.dtype, "value")
        seen = None if value_fn else value

        def step_between(state: Any) -> tuple[PyTree, AccelerateState]:
            updates, inner_state = inner_update(state, params)
            return updates, jumps.advance_between(state, inner_state, grads, seen, length)

        def sampled_step(state: Any) -> tuple[PyTree, AccelerateState]:
            this_update = functools.partial(inner_update, state)
            updates, inner_state = this_update(params)
            # Weight decay or a projection moves the optimiser's goal away from a zero gradient.
            by_gradient = not programs.uses_arguments(jax.make_jaxpr(this_update)(params))
            arrays = inner_state, params, grads, updates, seen
            state, x_e, undo = jumps.advance(state, *arrays, length, max_C, by_gradient)
            # A line search would search again, and it admits no projection.
            if not by_gradient and not jumps.has_line_search(inner_state):
                x_e = _through_inner(
                    state.tracker.jump.made, functools.partial(inner_update, state), params, x_e
                )
            losses, loss_evals = None, 0
            if value_fn is not None:
                loss = _with_named_arguments(value_fn, extra_args)
                losses = _losses_if(state.tracker.jump.made, loss, params, x_e, value)
                loss_evals = 2 if value is None else 1
            return jumps.settle(state, params, updates, x_e, undo, losses, loss_evals)

        is_between = has_steps_between and ~snapshots.is_sampled(state.step % length, length)
        if isinstance(is_between, jax.core.Tracer):
            updates, state = jax.lax.cond(is_between, step_between, sampled_step, state)
        else:
            updates, state = (step_between if is_between else sampled_step)(state)
        in_range = (jnp.asarray(every) >= 1) & (jnp.asarray(max_C) >= 1)
        updates = jax.tree.map(_narrowed_like, updates, given)
        return trees.nan_unless(in_range, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


def _widened(gradient: Any) -> Any:
    return gradient.astype(jnp.float32) if _is_16_bit(gradient) else gradient


def _narrowed_like(update: Array, gradient: Any) -> Array:
    """Wrappers that may skip a step need updates of the gradients' type."""
    return update.astype(gradient.dtype) if _is_16_bit(gradient) else update


def _is_16_bit(leaf: Any) -> bool:
    return jnp.result_type(leaf) in (jnp.bfloat16, jnp.float16)


def _with_named_arguments(
    value_fn: Callable[..., Array], extra_args: dict[str, Any]
) -> Callable[[PyTree], Array]:
    """As in optax's line searches, `value_fn` gets the extra arguments that it names."""
    named = list(inspect.signature(value_fn).parameters.values())[1:]
    names = {parameter.name for parameter in named}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in named):
        names |= extra_args.keys() - {"value", "value_fn", "grad"}
    return lambda params: value_fn(params, **{n: v for n, v in extra_args.items() if n in names})


def _through_inner(
    needed: Array, inner_update: Callable[[PyTree], tuple[PyTree, Any]], params: PyTree, x_e: PyTree
) -> PyTree:
    """`x_e` as the result of an inner step, so that any projection in that step applies to it.

    The step starts from `x_e`, less the update that it would give at `params`.
    """

    def repeat_step() -> PyTree:
        shifted = _inputs.conform(trees.subtract(x_e, inner_update(params)[0]), params, "updates")
        return _inputs.conform(trees.add(shifted, inner_update(shifted)[0]), x_e, "updates")

    return _only_if(needed, repeat_step, x_e)


def _losses_if(
    needed: Array, loss: Callable[[PyTree], Array], params: PyTree, x_e: PyTree, value: Array | None
) -> tuple[Array, Array]:
    """The loss at `params` and at `x_e`, evaluated only if `needed`."""
    zero = jnp.zeros((), trees.scalar_dtype(x_e))

    def loss_at(x: PyTree) -> Array:
        return _inputs.as_real_scalar(loss(_inputs.conform(x, params, "x")), zero.dtype, "value_fn")

    def evaluate() -> tuple[Array, Array]:
        return loss_at(params) if value is None else value, loss_at(x_e)

    return _only_if(needed, evaluate, (zero, zero))


def _only_if(needed: Array, work: Callable[[], Any], otherwise: Any) -> Any:
    if isinstance(needed, jax.core.Tracer):
        return control.when(needed, work, lambda: otherwise)
    # Outside `jit`, `cond` would compile anew at every step.
    return work() if needed else otherwise
