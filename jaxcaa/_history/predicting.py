"""A method that is guided by a history. It records the solve, and checks each prediction."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, indexing, leafwise, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._history import history as histories
from jaxcaa._history import totals
from jaxcaa._history.folding import NOISE_ULPS, Record, folded, least_change
from jaxcaa._history.state import History
from jaxcaa._methods.adaptive.overshoot import damped
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.adaptive.window import slot_of
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Prediction
from jaxcaa._methods.stepper import Stepper, Wrapped, Wrapper

# So many of the last evaluations are kept, as near to the history's size as this range allows.
_LENGTHS = 16, 64
# Each new pair of points adds to the *misfit* the logarithm of the history's error in predicting
# it, over that of no history, within these bounds. The old misfit fades by the factor.
_EVIDENCE = (-1.0, 3.0)
_FADING = 0.7
# The history is ignored above the first level of misfit, and used again below the second.
_IGNORED = 1.0
_USED_AGAIN = -0.5


class _Entry(NamedTuple):
    image: PyTree
    sketch: Array  # of the residual
    move: PyTree  # what the history makes of that


class _Fit(NamedTuple):
    """Of the history, to the newest pair of points."""

    ratio: Array  # its error in predicting the pair, over that of no history
    move_size: Array
    errors: Array  # the largest in each leaf of the point, if the history is right
    is_new: Flag  # the pair is more than noise
    change: Array  # of the residual, relative to the point


class _State(NamedTuple):
    record: Record
    last: _Entry  # held apart, as a ring that is read before it is written gets copied
    moves: PyTree  # of the history, for each residual in the method's window, if it has one
    weight_norm: Array  # the largest of any mix since the newest point of the record
    misfit: Array
    is_trusted: Flag
    conserved: Array  # the sums that no step of this solve has changed


class WithHistory(Wrapper):
    """A history seeks `M`, so that the solution is `image + M residual` for every evaluation."""

    def __init__(self, inner: Stepper, history: History, mixer: AdaptiveStepper | None) -> None:
        """`mixer` is the method at the core of `inner`, if that mixes a window."""
        super().__init__(inner)
        self.history = history
        self.mixer = mixer

    def image_and_residual(self, evaluation: Evaluation) -> tuple[PyTree, PyTree]:
        damping = 1 if self.mixer is None else self.mixer.config.damping.users_damping
        return damped(evaluation, xp.like(evaluation.norm, damping)), evaluation.residual

    def step_size(self, aux: Any) -> Array | None:
        """What brings the residual to the units of `x`, if it has others."""
        return None

    def start(self, x0: PyTree) -> Wrapped[_State]:
        history = self.history
        zeros = trees.wide_zeros(x0)
        slots = int(np.clip(histories.size_of(history), *_LENGTHS)) + 1
        sketch = trees.library(x0).zeros(histories.width_for(x0), history.scales.dtype)
        return Wrapped(
            self.inner.start(x0),
            _State(
                record=Record(
                    images=stacks.zeros(x0, slots),
                    sketches=stacks.zeros(sketch, slots),
                    length=np.int32(0),
                ),
                last=_Entry(image=zeros, sketch=sketch, move=zeros),
                moves=None if self.mixer is None else stacks.zeros(x0, self.mixer.config.memory),
                weight_norm=trees.zero(x0),
                misfit=trees.zero(x0),
                # After a history that misled, the next must first prove itself.
                is_trusted=history.doubt <= 0,
                conserved=totals.all_conserved(x0),
            ),
        )

    def step(
        self, state: Wrapped[_State], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[_State], Any]:
        last = state.own
        conserved = last.conserved & totals.are_conserved(evaluation)
        entry = self._entry(evaluation, conserved)
        fit = self._fit(entry, last, evaluation)
        own = _with_evidence(last._replace(conserved=conserved), fit, evaluation)
        own = self._with_entry(own, entry, fit, count)
        prediction = self._prediction(own, fit, evaluation, is_first=last.record.length == 0)
        errors = xp.where(prediction.is_given, fit.errors, 0.0)
        x, inner, report = self.inner.step(state.inner, count, evaluation, prediction=prediction)
        own = self._recorded(own, entry, fit, evaluation, report.weight_norm)
        return x, Wrapped(inner, own), report._replace(errors=errors)

    def results(self, state: Wrapped[_State], x: PyTree, aux: Any) -> dict[str, Any]:
        own = state.own
        # One that has misled is worth less than none.
        misled = ~own.is_trusted & (own.misfit > 0)
        history = folded(self.history, misled, own.record, x, self.step_size(aux))
        doubt = trees.library(x).asarray(own.misfit, history.scales.dtype)
        return super().results(state, x, aux) | {"history": history._replace(doubt=doubt)}

    def _entry(self, evaluation: Evaluation, conserved: Array) -> _Entry:
        image, residual = self.image_and_residual(evaluation)
        sketch = histories.sketched(self.history, residual)
        return _Entry(
            image=trees.each(lambda leaf: trees.widen(trees.finite_part(leaf)), image),
            sketch=sketch,
            move=totals.conserving(histories.move(self.history, sketch), evaluation.x, conserved),
        )

    def _fit(self, entry: _Entry, state: _State, evaluation: Evaluation) -> _Fit:
        # A perfect history would lead from this point and the last to the same one.
        apart = trees.subtract(entry.image, state.last.image)
        missed = trees.add(apart, trees.subtract(entry.move, state.last.move))
        plain_step = trees.each(trees.finite_part, trees.subtract(entry.image, evaluation.x))
        (*_, move_sizes, errors), norms = leafwise.magnitudes(
            entry.image, apart, missed, entry.move, trees.add(plain_step, entry.move), normed=3
        )
        scales = self.history.scales.squeeze()
        image_norm, distance, error = (leafwise.joint_norm(scales * norm) for norm in norms)
        is_new, change = self._novelty(entry, state, evaluation, image_norm)
        return _Fit(
            ratio=xp.clip(error * trees.reciprocal(distance), *map(float, np.exp(_EVIDENCE))),
            move_size=xp.largest(move_sizes),
            errors=errors,
            is_new=is_new,
            change=change,
        )

    def _novelty(
        self, entry: _Entry, state: _State, evaluation: Evaluation, image_norm: Array
    ) -> tuple[Flag, Array]:
        """`is_new` and `change`."""
        step_size = self.step_size(evaluation.aux)
        unit = image_norm if step_size is None else image_norm / step_size
        change = xp.like(unit, passes.norm(entry.sketch - state.last.sketch))
        is_above_noise = change > NOISE_ULPS * trees.coarsest_eps(evaluation.x) * unit
        is_first = state.record.length == 0
        is_new = evaluation.is_running & evaluation.is_finite & (is_first | is_above_noise)
        return is_new, change / trees.positive(unit)

    def _with_entry(self, state: _State, entry: _Entry, fit: _Fit, count: Array) -> _State:
        moves = state.moves
        if self.mixer is not None:
            moves = stacks.write(moves, slot_of(count, self.mixer.config.memory), entry.move)
        return state._replace(last=control.replace_if(fit.is_new, entry, state.last), moves=moves)

    def _recorded(
        self, state: _State, entry: _Entry, fit: _Fit, evaluation: Evaluation, weight_norm: Any
    ) -> _State:
        """`weight_norm` is that of the mix that gave the point."""
        record = state.record
        weight_norm = xp.maximum(state.weight_norm, xp.like(state.weight_norm, weight_norm))
        # The last evaluations of a long solve would push out all that it can learn from.
        least = least_change(evaluation.x, self.step_size(evaluation.aux), weight_norm)
        is_recorded = fit.is_new & ((record.length == 0) | (fit.change > least))
        # What is not recorded goes to a spare slot, which saves a branch.
        spare = len(record.sketches) - 1
        slot = xp.where(is_recorded, record.length % spare, np.int32(spare))
        return state._replace(
            record=Record(
                images=stacks.write(record.images, slot, entry.image),
                sketches=indexing.overwrite(record.sketches, slot, entry.sketch),
                length=xp.where(is_recorded, record.length + 1, record.length),
            ),
            weight_norm=xp.where(is_recorded, 0.0, weight_norm),
        )

    def _prediction(
        self, state: _State, fit: _Fit, evaluation: Evaluation, is_first: Flag
    ) -> Prediction:
        is_given = state.is_trusted & (fit.move_size > 0)

        def if_given(tree: PyTree) -> PyTree:
            return trees.each(lambda leaf: xp.where(is_given, trees.finite_part(leaf), 0), tree)

        def for_residual(residual: PyTree) -> PyTree:
            sketch = histories.sketched(self.history, residual)
            return if_given(histories.move(self.history, sketch))

        return Prediction(
            is_given=is_given,
            for_mix=lambda c: if_given(stacks.combine(c, state.moves)),
            for_residual=for_residual,
            keeping_sums=lambda move: totals.conserving(move, evaluation.x, state.conserved),
            explained=if_given(xp.where(is_first, 1, xp.maximum(1 - fit.ratio, 0))),
        )


def _with_evidence(state: _State, fit: _Fit, evaluation: Evaluation) -> _State:
    is_sound = evaluation.is_finite & xp.isfinite(fit.move_size) & xp.isfinite(fit.ratio)
    is_broken = evaluation.is_running & ~is_sound
    evidence = xp.where(is_broken, max(_EVIDENCE), xp.log(fit.ratio))
    counts = is_broken | (fit.is_new & (state.record.length > 0))
    misfit = xp.where(counts, _FADING * state.misfit + evidence, state.misfit)
    is_trusted = xp.where(state.is_trusted, misfit < _IGNORED, misfit < _USED_AGAIN)
    return state._replace(misfit=misfit, is_trusted=is_trusted)
