"""Record a solve's evaluations for its next history, and hold the present one to account."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._history import history as histories
from jaxcaa._history import totals
from jaxcaa._methods.adaptive.window import slot_of
from jaxcaa._methods.evaluation import Advice, Evaluation
from jaxcaa._methods.stepper import Stepper
from jaxcaa._released.states import History
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.trees import PyTree

# So many of the last evaluations are kept, as near to the history's size as this range allows.
_LENGTHS = 16, 64
# Two residuals that differ by less than so many eps of x teach nothing.
NOISE_ULPS = 30
# Each new pair of points adds to the *doubt* the logarithm of the history's error in predicting it,
# over that of no history, within these bounds. The old doubt fades by the factor.
_EVIDENCE, _FADING = (-1.0, 3.0), 0.7
# The history loses its say above the first level of doubt, and regains it below the second.
_LOSES, _REGAINS = 1.0, -0.5


class Entry(NamedTuple):
    image: PyTree
    sketch: Array  # of the residual
    move: PyTree  # what the history makes of that


class Logbook(NamedTuple):
    images: PyTree  # a ring, and one more slot for what is not wanted
    sketches: Array  # of the residuals
    length: Any  # of the whole record
    last: Entry  # held apart, as a ring that is read before it is written gets copied
    moves: PyTree  # of the history, for each residual in the method's window, if it has one
    doubt: Array
    is_trusted: Any
    conserved: Any  # the sums that no step of this solve has changed

    @classmethod
    def start(cls, history: History, x0: PyTree, stepper: Stepper) -> "Logbook":
        slots = int(np.clip(histories.size_of(history), *_LENGTHS)) + 1
        sketch = trees.backend(x0).xp.zeros(histories.width_for(x0), history.scales.dtype)
        zeros = stacks.read(stacks.zeros(x0, 1), 0)
        return cls(
            stacks.zeros(x0, slots),
            stacks.zeros(sketch, slots),
            np.int32(0),
            Entry(zeros, sketch, zeros),
            None if stepper.window_size is None else stacks.zeros(x0, stepper.window_size),
            trees.per_leaf([], x0),
            # After a history that misled, the next must first prove itself.
            history.doubt <= 0,
            totals.all_conserved(x0),
        )

    def after(
        self,
        history: History,
        stepper: Stepper,
        count: Array,
        found: Evaluation,
        running: Array,
    ) -> tuple["Logbook", Advice]:
        """Under `vmap`, a member that is no longer `running` records nothing."""
        ops, ring = trees.backend(found.x), len(self.sketches) - 1
        scales, lesson = history.scales.squeeze(), stepper.lesson(found)
        image = trees.each(lambda leaf: trees.widen(trees.finite_part(leaf)), lesson.image)
        sketch = histories.sketched(history, lesson.residual)
        conserved = self.conserved & totals.are_conserved(found)
        move = totals.conserving(histories.move(history, sketch), found.x, conserved)

        # A perfect history would lead from this point and the last to the same one.
        apart = trees.subtract(image, self.last.image)
        missed = trees.add(apart, trees.subtract(move, self.last.move))
        to_go = trees.add(trees.each(trees.finite_part, trees.subtract(image, found.x)), move)
        (*_, move_sizes, errors), norms = trees.magnitudes(
            image, apart, missed, move, to_go, normed=3
        )
        image_norm, distance, error = (trees.joint_norm(scales * norm) for norm in norms)

        noise = NOISE_ULPS * trees.coarsest_eps(found.x) * image_norm / lesson.step_size
        change = xp.like(noise, ops.norm(sketch - self.last.sketch))
        is_new = running & found.is_finite & ((self.length == 0) | (change > noise))
        ratio = xp.clip(error * trees.reciprocal(distance), *map(float, np.exp(_EVIDENCE)))
        size = xp.largest(move_sizes)
        is_broken = running & ~(found.is_finite & xp.isfinite(size) & xp.isfinite(ratio))
        evidence = xp.where(is_broken, _EVIDENCE[1], xp.log(ratio))
        counts = is_broken | (is_new & (self.length > 0))
        doubt = xp.where(counts, _FADING * self.doubt + evidence, self.doubt)
        is_trusted = xp.where(self.is_trusted, doubt < _LOSES, doubt < _REGAINS)

        slot = xp.where(is_new, self.length % ring, np.int32(ring))
        moves = self.moves
        if stepper.window_size is not None:
            moves = stacks.write(moves, slot_of(count, stepper.window_size), move)
        after = Logbook(
            stacks.write(self.images, slot, image),
            ops.overwrite(self.sketches, slot, sketch),
            xp.where(is_new, self.length + 1, self.length),
            ops.replace_if(is_new, Entry(image, sketch, move), self.last),
            moves,
            doubt,
            is_trusted,
            conserved,
        )
        is_given = is_trusted & (size > 0)

        def if_given(tree: PyTree) -> PyTree:
            return trees.each(lambda leaf: xp.where(is_given, trees.finite_part(leaf), 0), tree)

        return after, Advice(
            is_given,
            lambda c: if_given(trees.each(lambda stack: ops.combine(c, stack), moves)),
            lambda other: if_given(histories.move(history, histories.sketched(history, other))),
            lambda other: totals.conserving(other, found.x, conserved),
            if_given(xp.where(self.length > 0, xp.maximum(1 - ratio, 0), 1)),
            xp.where(is_given, errors, 0.0),
        )
