"""The optax transformation."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs, _versions
from jaxcaa._arrays import control, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_instance, require_scalar, require_size
from jaxcaa._optax import ring
from jaxcaa._optax.call import Call
from jaxcaa._optax.state import AccelerateState, Tracker, start
from jaxcaa._weights.mixing import MAX_RESIDUALS

_DEFAULT_MEMORY = 10


def accelerate(
    inner: optax.GradientTransformation,
    every: ArrayLike = 1,
    *,
    memory: int | None = None,
    max_C: ArrayLike = 1e4,
    sketch: bool = False,
    quasi_newton: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optax optimiser, so that it extrapolates from snapshots of its parameters.

    It must come last in a chain, and `update` needs `params`. While the gradients are exact, each
    step is a quasi-Newton jump. Under noise, in a game, or if `inner` reads `params`, it may jump
    to a constrained mix after every second snapshot. If the next gradient shows that a jump was
    bad, it is undone, which wastes one step.

    `update` takes the loss as optax's line searches do. With `value_fn`, a jump is made only if
    the loss at the new point is at most `value`, the loss at `params`. `value_fn` is called only
    before a jump. With `value` alone, a jump that raised the loss is undone. All keywords are also
    passed to `inner`.

    Args:
        inner: The optimiser, with any weight decay or projection that belongs to it. Jumps pass
            through that projection too.
        every: Steps between snapshots: 1 for full batches, an epoch for mini-batches.
        memory: Snapshots kept, from 2 to 64; by default 10. The state holds `2 * memory + 1`
            copies of the parameters.
        max_C: The largest value of the bound `C` on the weights, which adapts by itself.
        sketch: Keep past gradients only as short sketches, so that the state holds `memory + 1`
            copies of the parameters and little else. Such a state has other shapes.
        quasi_newton: False for the constrained mix alone, as with sketches or `every` above 1.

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
    if isinstance(inner, optax.MultiSteps):
        inner = optax.GradientTransformationExtraArgs(inner.init, inner.update)
    require_instance("inner", inner, optax.GradientTransformation, "optax.adam(1e-3)")
    require_scalar("every", every, lambda n: (n >= 1) & (n % 1 == 0), "a whole number from 1 on")
    require_scalar("max_C", max_C, lambda C: C >= 1, "at least 1")
    size = _DEFAULT_MEMORY if memory is None else require_size("memory", memory, 2, MAX_RESIDUALS)
    is_traced = control.has_tracers(every)
    has_steps_between = is_traced or bool(np.asarray(every) > 2)
    # The test of symmetry takes three snapshots.
    may_use_pairs = bool(quasi_newton) and size > 2 and (is_traced or bool(np.asarray(every) == 1))
    inner = optax.with_extra_args_support(inner)

    def init(params: PyTree) -> AccelerateState:
        # 16-bit parameters get a float32 state, which float32 gradients will not change.
        wide = jax.tree.map(trees.widen, _inputs.as_inexact(_arrays_of(params), "params"))
        return start(inner.init(wide), wide, size, max_C, bool(sketch))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, AccelerateState]:
        if params is None:
            raise ValueError("accelerate needs params: call update(grads, state, params).")
        params = _arrays_of(params)
        grads = jax.tree.map(_widened, updates)

        def inner_update(params: PyTree) -> tuple[PyTree, Any]:
            return inner.update(grads, state.inner_state, params, **extra_args)

        if not jax.tree.leaves(params):
            new_updates, inner_state = inner_update(params)
            return new_updates, state._replace(inner_state=inner_state)
        _versions.require_current(getattr(state, "tracker", None), Tracker)
        _require_one_gradient(grads, params)
        length = jnp.asarray(every, jnp.int32)
        call = Call(inner_update, params, grads, extra_args, state, may_use_pairs)
        between = functools.partial(call.between_samples, length)
        sampled = functools.partial(call.sample, length, max_C)
        is_between = has_steps_between and ~ring.is_sampled(state.step % length, length)
        if isinstance(is_between, jax.core.Tracer):
            new_updates, new_state = jax.lax.cond(is_between, between, sampled)
        else:
            new_updates, new_state = between() if is_between else sampled()
        in_range = (jnp.asarray(every) >= 1) & (jnp.asarray(max_C) >= 1)
        new_updates = jax.tree.map(_narrowed_like, new_updates, updates)
        return trees.nan_unless(in_range, new_updates), new_state

    return optax.GradientTransformationExtraArgs(init, update)


def _arrays_of(params: PyTree) -> PyTree:
    """An Equinox model also holds functions and flags, and an abstract one holds only shapes."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jnp.zeros_like(leaf)
        return None if callable(leaf) or type(leaf) is bool else leaf

    return jax.tree.map(convert, params)


def _require_one_gradient(grads: PyTree, params: PyTree) -> None:
    if operator.ne(jax.tree.structure(grads), jax.tree.structure(params)):
        raise ValueError(
            "params must have the structure of the gradients. Leave out what is not trained, in "
            "init too: for an Equinox model, pass eqx.filter(model, eqx.is_inexact_array)."
        )
    for (path, gradient), leaf in zip(
        jax.tree.leaves_with_path(grads), jax.tree.leaves(params), strict=True
    ):
        if np.shape(gradient) != np.shape(leaf):
            raise ValueError(
                f"grads{jax.tree_util.keystr(path)} must have the shape {np.shape(leaf)}, but has "
                f"{np.shape(gradient)}. If it has a row for each example, as for dpsgd, aggregate "
                "them earlier in the chain, so that no jump sees them."
            )


def _widened(gradient: Any) -> Any:
    return gradient.astype(jnp.float32) if _is_16_bit(gradient) else gradient


def _narrowed_like(update: Array, gradient: Any) -> Array:
    """Wrappers that may skip a step need updates of the gradients' type."""
    return update.astype(gradient.dtype) if _is_16_bit(gradient) else update


def _is_16_bit(leaf: Any) -> bool:
    return jnp.result_type(leaf) in (jnp.bfloat16, jnp.float16)
