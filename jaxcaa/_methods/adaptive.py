"""The default method: a sliding window, with `C` as a trust radius."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcaa import _trees
from jaxcaa._batching import max_in_batch
from jaxcaa._checks import require, require_scalar, require_size
from jaxcaa._methods import control, history, window
from jaxcaa._methods.control import Control, Proposal
from jaxcaa._methods.guard import Guard
from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._settings import keyword, settings, static
from jaxcaa._trees import PyTree
from jaxcaa._weights import feasible
from jaxcaa._weights.mixing import MAX_RESIDUALS


class AdaptiveState(NamedTuple):
    step: Array
    control: Control
    proposal: Proposal
    window: window.Window


@settings
class Adaptive(Method):
    """Constrained Anderson acceleration that adapts `C` by itself: the default.

    Every second step is `sum_i c_i F(x_i)` over a window of evaluations, with the `c` of least
    mixed residual under `sum(c) = 1` and `|c|_1 <= C`. `C` grows while that works and shrinks
    when it does not. On a `rho`-contraction in the 2-norm, some residual among the first `2 j`
    is at most `rho ** j` times the first: never more than twice plain iteration's worst case.

    Attributes:
        memory: Evaluations in the window, from 2 to 64. Each costs two vectors.
        damping: Iterate `x + damping * (F(x) - x)`, with `damping` in `(0, 1]`.
        min_C: A floor on `C`, at least 1. `inf` switches the constraint off.
        max_C: A cap on `C`, at least `min_C`.
        allow_repelling: Also converge to saddles and other fixed points that plain iteration
            moves away from. By default an extrapolation against the residual is skipped.
    """

    memory: int = static(default=10)
    damping: ArrayLike = keyword(default=1.0)
    min_C: ArrayLike = keyword(default=1.0)
    max_C: ArrayLike = keyword(default=float("inf"))
    allow_repelling: bool = static(default=False, kw_only=True)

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

    def _limits(self, dtype: DTypeLike) -> tuple[Array, Array]:
        return jnp.asarray(self.min_C, dtype), jnp.asarray(self.max_C, dtype)

    def _template(self, state: AdaptiveState, x: PyTree) -> PyTree:
        return history.read(state.window.images, 0)

    def _start(self, x0: PyTree) -> AdaptiveState:
        dtype = _trees.scalar_dtype(x0)
        return AdaptiveState(
            step=jnp.int32(0),
            control=control.start(self.memory, self._limits(dtype)),
            proposal=control.plain_step(dtype),
            window=window.empty_window(x0, self.memory),
        )

    def _first_plan(self, x0: PyTree) -> Array:
        return jnp.int32(self.memory)

    def _tell(
        self, state: AdaptiveState, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[Array, AdaptiveState, Report]:
        """The plan is the slot of the image to go on from, short of an extrapolation."""
        scale = _residual_scale(state.control.guard, x, fx)
        slot = window.slot_of(state.step, self.memory)
        recent, products = self._record(state.window, slot, x, fx, scale)
        limits, eps = self._limits(scale.dtype), _trees.coarsest_eps(x)
        after, report, source = control.decide(
            state.control, state.proposal, state.step, scale, products, objective, limits, eps
        )
        return source, AdaptiveState(state.step + 1, after, state.proposal, recent), report

    def _ask(self, state: AdaptiveState, plan: Array) -> tuple[PyTree, AdaptiveState]:
        ledger = state.control.ledger

        def extrapolate() -> tuple[PyTree, Proposal, Array]:
            whole = self._whole_ledger(state)
            return *self._extrapolate(state, whole, plan), whole.products

        def go_on() -> tuple[PyTree, Proposal, Array]:
            plain = control.plain_step(ledger.scales.dtype)
            return history.read(state.window.images, plan), plain, ledger.products

        # Under `vmap` the false branch sets the sharding, so it must not be that of constants.
        is_plain = (state.step == 0) | (state.step & 1 == 1)
        x_next, proposal, products = jax.lax.cond(is_plain, go_on, extrapolate)
        after = state.control._replace(ledger=ledger._replace(products=products))
        return x_next, state._replace(control=after, proposal=proposal)

    def _record(
        self, recent: window.Window, slot: Array, x: PyTree, fx: PyTree, scale: Array
    ) -> tuple[window.Window, Array]:
        return window.record(recent, slot, self._damp(x, fx), scaled_residual(x, fx, scale))

    def _whole_ledger(self, state: AdaptiveState) -> window.Ledger:
        return state.control.ledger

    def _inner(self, first: PyTree, second: PyTree) -> Array:
        return _trees.inner(first, second)

    def _damp(self, x: PyTree, fx: PyTree) -> PyTree:
        def damp(start: Array, image: Array) -> Array:
            start, image = _trees.widen(start), _trees.widen(image)
            held_back = 1 - jnp.asarray(self.damping, image.dtype)
            # Without damping, `x` need not be read.
            return jnp.where(held_back == 0, image, image - held_back * (image - start))

        return jax.tree.map(damp, x, fx)

    def _extrapolate(
        self, state: AdaptiveState, ledger: window.Ledger, source: Array
    ) -> tuple[PyTree, Proposal]:
        """The mix of the window, or else a plain step from the image in slot `source`."""
        images, slot = state.window.images, window.slot_of(state.step - 1, self.memory)
        norm, eps = state.control.guard.residual_norm, _trees.coarsest_eps(state.window.residuals)
        mix = window.best_mix(ledger, norm, state.control.C, eps)
        x_e = history.mix(images, mix.c, slot)
        taken = wanted = control.may_extrapolate(state.control, slot) & (mix.squared_residual < 1)
        if not self.allow_repelling:
            # The solution of a contraction always lies on the side that the residual points to.
            image, scaled = history.read(state.window, slot)
            heading = _trees.divide(scaled, norm / history.read(ledger.scales, slot))
            beyond_image = self._inner(_trees.subtract(x_e, image), heading)
            taken &= beyond_image + jnp.asarray(self.damping, norm.dtype) * norm > 0
        proposal = Proposal(
            first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED)),
            jnp.where(taken, feasible.l1_norm(mix.c), 1),
            mix.squared_residual,
            mix.tight.astype(jnp.int32),
        )
        # With a select, XLA would compute the mix twice.
        return jax.lax.cond(taken, lambda: x_e, lambda: history.read(images, source)), proposal


def scaled_residual(x: PyTree, fx: PyTree, scale: Array) -> PyTree:
    return _trees.divide(_trees.subtract(fx, x), scale)


def _residual_scale(last: Guard, x: PyTree, fx: PyTree) -> Array:
    """The last norm, if there is one: it saves a pass to find the largest entry."""
    # After a blow-up, a residual far above the tolerance could underflow on that scale.
    last_norm = last.residual_norm
    largest = jnp.minimum(1e9 * last.first_norm, 1 / jnp.finfo(last_norm.dtype).tiny)
    known = (last_norm > 0) & (last_norm < largest)
    return jax.lax.cond(
        max_in_batch(~known),
        lambda: jnp.where(known, last_norm, _trees.binary_scale(_trees.subtract(fx, x))),
        lambda: last_norm,
    )
