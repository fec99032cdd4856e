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
from jaxcaa._methods.control import Control, Decision, Proposal
from jaxcaa._methods.guard import Guard
from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._packing import packed_cond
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

    def _advance(
        self, state: AdaptiveState, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[PyTree, AdaptiveState, Report]:
        scale = _residual_scale(state.control.guard, x, fx)
        scaled = _scaled_residual(x, fx, scale)
        slot = window.slot_of(state.step, self.memory)
        recent, products = window.record(state.window, slot, self._damp(x, fx), scaled)
        limits, eps = self._limits(scale.dtype), _trees.coarsest_eps(x)
        decision = control.decide(
            state.control, state.proposal, state.step, scale, products, objective, limits, eps
        )
        plain = control.plain_step(scale.dtype)
        x_next, proposal = packed_cond(
            state.step & 1 == 1,
            lambda: self._extrapolate(recent.images, slot, x, fx, decision),
            lambda: (history.read(recent.images, decision.source), plain),
            like=(x, plain),
        )
        state = AdaptiveState(state.step + 1, decision.control, proposal, recent)
        return x_next, state, decision.report

    def _damp(self, x: PyTree, fx: PyTree) -> PyTree:
        def damp(start: Array, image: Array) -> Array:
            start, image = _trees.widen(start), _trees.widen(image)
            return image - (1 - jnp.asarray(self.damping, image.dtype)) * (image - start)

        return jax.tree.map(damp, x, fx)

    def _extrapolate(
        self, images: PyTree, slot: Array, x: PyTree, fx: PyTree, decision: Decision
    ) -> tuple[PyTree, Proposal]:
        """The mix of the window, whose newest entry is in `slot`, or else a plain step."""
        norm, C, ledger = decision.report.residual_norm, decision.control.C, decision.control.ledger
        heading = _scaled_residual(x, fx, norm)
        mix = window.best_mix(ledger, norm, C, _trees.coarsest_eps(heading))
        x_e = history.mix(images, mix.c, slot)
        taken = wanted = decision.may_extrapolate & (mix.squared_residual < 1)
        if not self.allow_repelling:
            # The solution of a contraction always lies on the side that the residual points to.
            taken &= _trees.inner(_trees.subtract(x_e, x), heading) > 0
        proposal = Proposal(
            first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED)),
            jnp.where(taken, feasible.l1_norm(mix.c), 1),
            mix.squared_residual,
            mix.tight.astype(jnp.int32),
        )
        # With a select, XLA would compute the mix twice.
        return jax.lax.cond(
            taken, lambda: x_e, lambda: history.read(images, decision.source)
        ), proposal


def _scaled_residual(x: PyTree, fx: PyTree, scale: Array) -> PyTree:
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
