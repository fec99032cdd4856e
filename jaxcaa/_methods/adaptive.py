"""The default method: a sliding window, with `C` as a trust radius."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _trees
from jaxcaa._batching import max_in_batch
from jaxcaa._checks import require_scalar, require_size
from jaxcaa._methods import guard, history, radius, window
from jaxcaa._methods.method import Method, Outcome, Report, first_outcome
from jaxcaa._settings import keyword, settings, static
from jaxcaa._trees import PyTree
from jaxcaa._weights import feasible
from jaxcaa._weights.mixing import MAX_RESIDUALS

# After a rejection or a skip the older pairs mislead, and only these last steps are kept.
_KEPT_STEPS = 5
# A kept extrapolation can lead plain steps out of the map's domain later on. The first few such
# setbacks rewind the window. The next starts over with the initial C as a cap, and the last
# starts over as plain iteration, so that the method only fails where plain iteration does.
_REWINDS = 3
_LAST_SETBACK = _REWINDS + 2


class Proposal(NamedTuple):
    """The point that the method asked for last."""

    outcome: Array  # if it is kept
    weight_norm: Array
    shrinkage: Array
    tight: Array


class AdaptiveState(NamedTuple):
    step: Array
    C: Array
    num_accepted: Array
    setbacks: Array
    proposal: Proposal
    guard: guard.Guard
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
        max_C: A cap on `C`, at least 1.
        allow_repelling: Also converge to saddles and other fixed points that plain iteration
            moves away from. By default an extrapolation against the residual is skipped.
    """

    memory: int = static(default=10)
    damping: ArrayLike = keyword(default=1.0)
    max_C: ArrayLike = keyword(default=float("inf"))
    allow_repelling: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require_size("memory", self.memory, 2, MAX_RESIDUALS)
        require_scalar("damping", self.damping, lambda d: (d > 0) & (d <= 1), "in (0, 1]")
        require_scalar("max_C", self.max_C, lambda C: C >= 1, "at least 1")

    def _in_range(self) -> Array:
        damping = jnp.asarray(self.damping)
        return (damping > 0) & (damping <= 1) & (jnp.asarray(self.max_C) >= 1)

    def _template(self, state: AdaptiveState, x: PyTree) -> PyTree:
        return history.read(state.window.images, 0)

    def _start(self, x0: PyTree) -> AdaptiveState:
        dtype = _trees.scalar_dtype(x0)
        zero = jnp.int32(0)
        return AdaptiveState(
            step=zero,
            C=jnp.minimum(radius.INITIAL, jnp.asarray(self.max_C, dtype)),
            num_accepted=zero,
            setbacks=zero,
            proposal=_plain_step(dtype),
            guard=guard.start(dtype),
            window=window.empty(x0, self.memory),
        )

    def _advance(
        self, state: AdaptiveState, x: PyTree, fx: PyTree, objective: Array | None
    ) -> tuple[PyTree, AdaptiveState, Report]:
        residual, last = _trees.subtract(fx, x), state.guard
        # The last norm is a safe scale for this one, and saves a pass to find the largest entry.
        scale = jax.lax.cond(
            max_in_batch(~((last.residual_norm > 0) & (last.residual_norm < jnp.inf))),
            lambda: _trees.binary_scale(_trees.subtract(fx, x)),
            lambda: last.residual_norm,
        )
        scale = jnp.where((last.residual_norm > 0) & (last.residual_norm < jnp.inf), last.residual_norm, scale)
        slot = window.slot_of(state.step, self.memory)
        recent, norm = window.record(state.window, slot, self._damp(x, fx), residual, scale)

        report = _judge(state, norm, objective, _trees.coarsest_eps(x))
        on_trial = report.extrapolated
        rejected, lost = on_trial & ~report.kept, ~on_trial & ~report.kept
        setbacks = jnp.where(lost, state.setbacks + 1, state.setbacks)
        retreat = jnp.where(setbacks > _REWINDS, self.memory, window.oldest_slot(recent, slot))
        source = jnp.where(rejected, window.slot_of(state.step - 1, self.memory), slot)
        source = jnp.where(lost, retreat, source)
        misled = rejected | (state.proposal.outcome == Outcome.SKIPPED.value)
        horizon = jnp.where(lost, state.step, jnp.where(misled, state.step - _KEPT_STEPS, 0))
        recent = window.admit(recent, slot, state.step, report.kept, horizon)
        moved_on = guard.keep(last, norm, objective, ~on_trial & (state.step > 0))

        C = self._next_radius(state, norm, on_trial, ~report.kept, setbacks)
        wanted = report.kept & (setbacks < _LAST_SETBACK)
        x_next, proposal = jax.lax.cond(
            state.step % 2 == 1,
            lambda: self._extrapolate(recent, slot, source, norm, C, wanted),
            lambda: (history.read(recent.images, source), _plain_step(C.dtype)),
        )
        state = AdaptiveState(
            step=state.step + 1,
            C=C,
            num_accepted=state.num_accepted + (on_trial & report.kept).astype(jnp.int32),
            setbacks=setbacks,
            proposal=proposal,
            guard=_trees.select(report.kept, moved_on, state.guard),
            window=recent,
        )
        return x_next, state, report

    def _damp(self, x: PyTree, fx: PyTree) -> PyTree:
        def damp(start: Array, image: Array) -> Array:
            start, image = _trees.widen(start), _trees.widen(image)
            return image - (1 - jnp.asarray(self.damping, image.dtype)) * (image - start)

        return jax.tree.map(damp, x, fx)

    def _next_radius(
        self, state: AdaptiveState, norm: Array, on_trial: Array, dropped: Array, setbacks: Array
    ) -> Array:
        _, weight_norm, promised, tight = state.proposal
        achieved = norm / state.guard.residual_norm
        adapted = radius.adapt(state.C, weight_norm, tight, promised, achieved, dropped)
        cap = jnp.asarray(self.max_C, norm.dtype)
        cap = jnp.where(setbacks > _REWINDS, jnp.minimum(cap, radius.INITIAL), cap)
        return jnp.minimum(jnp.where(on_trial | dropped, adapted, state.C), cap)

    def _extrapolate(
        self, recent: window.Window, slot: Array, source: Array, norm: Array, C: Array, wanted: Array
    ) -> tuple[PyTree, Proposal]:
        """The mix of the window, whose newest entry is in `slot`, or else the image at `source`."""
        mix = window.best_mix(recent, norm, C)
        jump = history.offset(recent.images, mix.c, history.read(recent.images, slot), True)
        wanted &= mix.residual_norm < 1
        forward = jnp.asarray(True)
        if not self.allow_repelling:
            # <x_e - x, F(x) - x> > 0, which the solution of a contraction always meets.
            along = _trees.inner(jump, history.read(recent.residuals, slot))
            plain_step = jnp.asarray(self.damping, C.dtype) * norm
            forward = along * (recent.scales[slot] / norm) > -plain_step
        image = history.read(recent.images, source)
        taken = wanted & forward
        proposal = Proposal(
            first_outcome((taken, Outcome.ACCEPTED), (wanted, Outcome.SKIPPED)),
            jnp.where(taken, feasible.l1_norm(mix.c), 1),
            mix.residual_norm,
            mix.tight,
        )
        return _trees.select(taken, _trees.add(image, jump), image), proposal


def _plain_step(dtype: jnp.dtype) -> Proposal:
    one = jnp.ones((), dtype)
    return Proposal(jnp.int32(Outcome.PLAIN), one, one, jnp.asarray(False))


def _judge(state: AdaptiveState, norm: Array, objective: Array | None, eps: float) -> Report:
    last = state.guard
    on_trial = state.proposal.outcome == Outcome.ACCEPTED.value
    we_may_be_at_fault = (state.num_accepted > 0) & (state.setbacks < _LAST_SETBACK)
    left_domain = too_high = jnp.asarray(False)
    if objective is not None:
        # A start outside the objective's domain is the user's business: plain steps may enter it.
        left_domain = ~jnp.isfinite(objective) & (on_trial | we_may_be_at_fault)
        too_high = objective > guard.objective_limit(last.objective, eps, last.objective_noise)
    outcome = first_outcome(
        (~jnp.isfinite(norm) | left_domain, Outcome.REJECTED_NONFINITE),
        (on_trial & (norm > guard.residual_limit(last)), Outcome.REJECTED_RESIDUAL),
        (on_trial & too_high, Outcome.REJECTED_OBJECTIVE),
        (on_trial, Outcome.ACCEPTED),
        (state.proposal.outcome == Outcome.SKIPPED.value, Outcome.SKIPPED),
    )
    failed = ~jnp.isfinite(norm) & ~on_trial & ~we_may_be_at_fault
    return Report(norm, state.C, state.proposal.weight_norm, outcome, on_trial, failed)
