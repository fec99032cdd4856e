"""The default method: a sliding window, with `C` as a trust radius."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcaa import _inputs, _trees
from jaxcaa._checks import require, require_scalar, require_size
from jaxcaa._methods import control as decisions
from jaxcaa._methods import history, planning, saved_state, window
from jaxcaa._methods.control import Controls, Orders, Request
from jaxcaa._methods.method import Method, Report
from jaxcaa._methods.reading import Evaluation, Reading, weighted
from jaxcaa._methods.window import Window
from jaxcaa._settings import keyword, settings, static
from jaxcaa._trees import PyTree
from jaxcaa._weights.mixing import MAX_RESIDUALS

_Store = tuple[Window, window.Gram]

# With fewer unknowns than this, a window twice as long costs little, and saves evaluations.
FEW_UNKNOWNS = 2048


def default_memory(x: PyTree) -> int:
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    return 20 if not jax.export.is_symbolic_dim(size) and size < FEW_UNKNOWNS else 10


@settings
class Adaptive(Method):
    """Constrained Anderson acceleration that adapts `C` by itself: the default.

    Every second step is `sum_i c_i F(x_i)` over a window of evaluations, with weights of small
    mixed residual under `sum(c) = 1` and `|c|_1 <= C`. Where plain steps overshoot, every step is.
    `C` grows while that works and shrinks when it does not. On a `rho`-contraction in the 2-norm,
    some residual among the first `2 j` is at most `rho ** j` times the first: never more than
    twice plain iteration's worst case.

    Attributes:
        memory: Evaluations in the window, from 2 to 64. Each costs two vectors.
        damping: Iterate `x + damping * (F(x) - x)`, with `damping` in `(0, 1]`.
        min_C: A floor on `C`, at least 1. `inf` switches the constraint off.
        max_C: A cap on `C`, at least `min_C`.
        allow_repelling: Also converge to saddles and other fixed points that plain iteration
            moves away from. By default an extrapolation towards one is skipped.
    """

    memory: int = static(default=10)
    damping: ArrayLike = keyword(default=1.0)
    min_C: ArrayLike = keyword(default=1.0)
    max_C: ArrayLike = keyword(default=float("inf"))
    allow_repelling: bool = static(default=False, kw_only=True)

    _reweighs = True

    def __post_init__(self) -> None:
        require_size("memory", self.memory, 2, MAX_RESIDUALS)
        require_scalar("damping", self.damping, lambda d: (d > 0) & (d <= 1), "in (0, 1]")
        for name in ("min_C", "max_C"):
            require_scalar(name, getattr(self, name), lambda C: C >= 1, "at least 1")
        require("(min_C, max_C)", (self.min_C, self.max_C), lambda C: C[0] <= C[1], "in order")

    def _in_range(self) -> Array:
        damping = jnp.asarray(self.damping)
        min_C, max_C = self._limits(float)
        return (damping > 0) & (damping <= 1) & (min_C >= 1) & (max_C >= min_C)

    def _simplified(self) -> "Adaptive":
        """A `max_C` of None is known to be no cap, so the code for a cap is never compiled."""
        if self.max_C is None or _inputs.has_tracers(self.max_C) or np.asarray(self.max_C) < np.inf:
            return self
        simpler = copy.copy(self)
        vars(simpler)["max_C"] = None
        return simpler

    def _limits(self, dtype: DTypeLike) -> tuple[Array, Array]:
        max_C = jnp.inf if self.max_C is None else self.max_C
        return jnp.asarray(self.min_C, dtype), jnp.asarray(max_C, dtype)

    def _template(self, store: _Store, x: PyTree) -> PyTree:
        return history.read(store[0].images, 0)

    def _first_store(self, x0: PyTree) -> _Store:
        return window.empty_window(x0, self.memory), window.empty_gram(x0, self.memory)

    def _first_control(self, dtype: Any) -> Controls:
        return decisions.start(self._limits(dtype), dtype)

    def _inspect(self, step: Array, store: _Store, control: Controls, found: Evaluation) -> Array:
        return window.oldest_step(store[1], window.slot_of(step, self.memory))

    def _judge(
        self, control: Controls, step: Array, reading: Reading
    ) -> tuple[Controls, Report, Orders]:
        return decisions.judge(
            control, step, reading, self.memory, self._limits(reading.norm.dtype)
        )

    def _propose(
        self,
        step: Array,
        store: _Store,
        control: Controls,
        orders: Orders,
        found: Evaluation,
        weights: Any = None,
    ) -> tuple[PyTree, _Store, Controls]:
        ops, slot, residual = (
            _trees.backend(found.x),
            window.slot_of(step, self.memory),
            weighted(found.residual, weights),
        )
        recent = window.write(store[0], slot, self._damped(found, orders), residual, orders.norm)
        gram = window.enter(store[1], step, slot, orders.norm, orders.usable, control.horizon)

        def plain_step(control: Controls, orders: Orders) -> Any:
            return (
                history.read(recent.images, orders.base),
                gram.products,
                control.overshoots,
                control.proposal,
            )

        def mixed_step(control: Controls, orders: Orders) -> Any:
            rows, eps = window.last_rows(recent, step), _trees.coarsest_eps(found.x)
            whole = window.with_rows(gram, step, rows)
            plan = ops.small(planning.plan, whole, rows[1], control, orders, step, eps, self)
            x_next, proposal = self._follow(plan, recent, orders.base, weights)
            return x_next, whole.products, plan.overshoots, proposal

        x_next, products, overshoots, proposal = ops.when(
            orders.mix_due, mixed_step, plain_step, control, orders
        )
        store = recent, gram._replace(products=products)
        return x_next, store, control._replace(overshoots=overshoots, proposal=proposal)

    def _follow(
        self, plan: planning.Plan, recent: Window, base: Array, weights: Any
    ) -> tuple[PyTree, Request]:
        ops, image = _trees.backend(recent), history.read(recent.images, base)
        offset = history.offset_of_mix(recent.images, plan.c, image)
        share, proposal = plan.shares[0], plan.forwards
        if not self.allow_repelling:
            heading = history.read(recent.residuals, ops.xp.minimum(base, self.memory - 1))
            backwards = _trees.inner(weighted(offset, weights), heading) <= plan.threshold
            share, proposal = ops.replace_if(
                backwards, (plan.shares[1], plan.backwards), (share, proposal)
            )
        # An offset that is not used may have overflowed.
        move = _trees.each(lambda leaf: _trees.times(_trees.finite_part(leaf), share), offset)
        return _trees.extrapolated(image, move), proposal

    def _damped(self, found: Evaluation, orders: Orders) -> PyTree:
        xp = _trees.backend(found.x).xp
        held_back = xp.asarray(self.damping, xp.result_type(orders.damping)) * orders.damping - 1
        return _trees.add(
            found.fx, _trees.scale(_trees.each(_trees.finite_part, found.residual), held_back)
        )

    def _forget(self, control: Controls, step: Array, condition: Array) -> Controls:
        return decisions.forget(control, step, condition)

    def _to_state(self, step: Array, store: _Store, control: Controls) -> Any:
        return saved_state.to_state(step, store, control)

    def _from_state(self, state: Any) -> tuple[Array, _Store, Controls]:
        return saved_state.from_state(state)
