"""A method that is guided by a history. It records the solve, and checks each prediction."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, indexing, leafwise, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._history import history as histories
from jaxcaa._history import totals
from jaxcaa._history.folding import NOISE_ULPS, Record, folded, least_change
from jaxcaa._history.state import History
from jaxcaa._methods.adaptive.overshoot import damped
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.adaptive.window import slot_of
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Prediction
from jaxcaa._methods.stepper import Stepper, Wrapper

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


class _State(NamedTuple):
    record: Record
    last: _Entry  # held apart, as a ring that is read before it is written gets copied
    moves: PyTree  # of the history, for each residual in the method's window, if it has one
    misfit: Array
    is_trusted: Any
    conserved: Any  # the sums that no step of this solve has changed


class WithHistory(Wrapper):
    """A history seeks `M`, so that the solution is `image + M residual` for every evaluation."""

    def __init__(self, inner: Stepper, history: History, mixer: AdaptiveStepper | None) -> None:
        """`mixer` is the method at the core of `inner`, if that mixes a window."""
        super().__init__(inner)
        self.history = history
        self.mixer = mixer

    def image_and_residual(self, evaluation: Evaluation) -> tuple[PyTree, PyTree]:
        damping = 1 if self.mixer is None else self.mixer.method.damping
        return damped(evaluation, xp.like(evaluation.norm, damping)), evaluation.residual

    def step_size(self, aux: Any) -> Array | None:
        """What brings the residual to the units of `x`, if it has others."""
        return None

    def start(self, x0: PyTree) -> Any:
        history = self.history
        zeros = trees.wide_zeros(x0)
        slots = int(np.clip(histories.size_of(history), *_LENGTHS)) + 1
        sketch = trees.library(x0).zeros(histories.width_for(x0), history.scales.dtype)
        return self.inner.start(x0), _State(
            record=Record(
                images=stacks.zeros(x0, slots),
                sketches=stacks.zeros(sketch, slots),
                length=np.int32(0),
            ),
            last=_Entry(image=zeros, sketch=sketch, move=zeros),
            moves=None if self.mixer is None else stacks.zeros(x0, self.mixer.memory),
            misfit=trees.zero(x0),
            # After a history that misled, the next must first prove itself.
            is_trusted=history.doubt <= 0,
            conserved=totals.all_conserved(x0),
        )

    def step(self, state: Any, count: Array, evaluation: Evaluation) -> tuple[PyTree, Any, Any]:
        own, prediction, errors = self._predict(state[1], count, evaluation)
        x, inner, report = self.inner.step(state[0], count, evaluation, prediction=prediction)
        return x, (inner, own), report._replace(errors=errors)

    def results(self, state: Any, x: PyTree, aux: Any) -> dict[str, Any]:
        own = state[1]
        # One that has misled is worth less than none.
        misled = ~own.is_trusted & (own.misfit > 0)
        history = folded(self.history, misled, own.record, x, self.step_size(aux))
        doubt = trees.library(x).asarray(own.misfit, history.scales.dtype)
        return super().results(state, x, aux) | {"history": history._replace(doubt=doubt)}

    def _predict(
        self, state: _State, count: Array, evaluation: Evaluation
    ) -> tuple[_State, Prediction, Array]:
        """The new state, the prediction, and the largest error that it implies in each leaf."""
        history = self.history
        record = state.record
        last = state.last
        image, residual = self.image_and_residual(evaluation)
        image = trees.each(lambda leaf: trees.widen(trees.finite_part(leaf)), image)
        sketch = histories.sketched(history, residual)
        conserved = state.conserved & totals.are_conserved(evaluation)
        move = totals.conserving(histories.move(history, sketch), evaluation.x, conserved)

        # A perfect history would lead from this point and the last to the same one.
        apart = trees.subtract(image, last.image)
        missed = trees.add(apart, trees.subtract(move, last.move))
        to_go = trees.add(trees.each(trees.finite_part, trees.subtract(image, evaluation.x)), move)
        (*_, move_sizes, errors), norms = leafwise.magnitudes(
            image, apart, missed, move, to_go, normed=3
        )
        scales = history.scales.squeeze()
        image_norm, distance, error = (leafwise.joint_norm(scales * norm) for norm in norms)

        step_size = self.step_size(evaluation.aux)
        unit = image_norm if step_size is None else image_norm / step_size
        change = xp.like(unit, passes.norm(sketch - last.sketch))
        is_first = record.length == 0
        is_usable = evaluation.is_running & evaluation.is_finite
        is_new = is_usable & (
            is_first | (change > NOISE_ULPS * trees.coarsest_eps(evaluation.x) * unit)
        )
        # The last evaluations of a long solve would push out all that it can learn from.
        is_recorded = is_new & (is_first | (change > least_change(evaluation.x, step_size) * unit))
        ratio = xp.clip(error * trees.reciprocal(distance), *map(float, np.exp(_EVIDENCE)))
        size = xp.largest(move_sizes)
        is_broken = evaluation.is_running & ~(
            evaluation.is_finite & xp.isfinite(size) & xp.isfinite(ratio)
        )
        evidence = xp.where(is_broken, _EVIDENCE[1], xp.log(ratio))
        counts = is_broken | (is_new & (record.length > 0))
        misfit = xp.where(counts, _FADING * state.misfit + evidence, state.misfit)
        is_trusted = xp.where(state.is_trusted, misfit < _IGNORED, misfit < _USED_AGAIN)

        ring = len(record.sketches) - 1
        moves = state.moves
        slot = xp.where(is_recorded, record.length % ring, np.int32(ring))
        if self.mixer is not None:
            moves = stacks.write(moves, slot_of(count, self.mixer.memory), move)
        longer = Record(
            images=stacks.write(record.images, slot, image),
            sketches=indexing.overwrite(record.sketches, slot, sketch),
            length=xp.where(is_recorded, record.length + 1, record.length),
        )
        last = control.replace_if(is_new, _Entry(image, sketch, move), last)
        is_given = is_trusted & (size > 0)

        def if_given(tree: PyTree) -> PyTree:
            return trees.each(lambda leaf: xp.where(is_given, trees.finite_part(leaf), 0), tree)

        prediction = Prediction(
            is_given=is_given,
            for_mix=lambda c: if_given(stacks.combine(c, moves)),
            for_residual=lambda other: if_given(
                histories.move(history, histories.sketched(history, other))
            ),
            keeping_sums=lambda other: totals.conserving(other, evaluation.x, conserved),
            explained=if_given(xp.where(record.length > 0, xp.maximum(1 - ratio, 0), 1)),
        )
        after = _State(
            record=longer,
            last=last,
            moves=moves,
            misfit=misfit,
            is_trusted=is_trusted,
            conserved=conserved,
        )
        return after, prediction, xp.where(is_given, errors, 0.0)
