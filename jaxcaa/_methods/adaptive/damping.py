"""Two ways to put the damping `d` into a mix, `sum c_i (x_i + d r_i)`. A solve uses one of them.

`overshoot.py` chooses `d`, which multiplies the damping that the user chose.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxcaa._arrays import leafwise, passes, stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive import overshoot, window
from jaxcaa._methods.adaptive.state import Inputs, Proposal, State
from jaxcaa._methods.adaptive.window import Gram, LastStep
from jaxcaa._methods.evaluation import Evaluation

# A damping in the images is lowered or raised only by more than these factors.
_LOWERED = 4.0
_RAISED = 30.0
# Within so many evaluations, an overshoot to a point worse than the start goes back to the start.
_EARLY = 30


class Weights(NamedTuple):
    c: Array  # of the mix
    at_base: Array  # of the plain step that it replaces
    base_slot: Array


class Move(NamedTuple):
    """To a mix, with all damping in it."""

    plain_step: PyTree  # from the base
    offset: PyTree  # from there to the mix
    step_length: Array  # of the plain step, over that of the residual
    images: Callable[[], PyTree]  # of the window, perhaps with x0 after them; may make a copy


class Next(NamedTuple):
    """What a step decides."""

    x: PyTree
    gram: Gram
    proposal: Proposal


class Damping(abc.ABC):
    def __init__(self, users_damping: ArrayLike) -> None:
        self.users_damping = users_damping

    @abc.abstractmethod
    def for_new_window(self, damping: Array) -> Array | None:
        """What its images will hold."""

    @abc.abstractmethod
    def image_to_store(self, evaluation: Evaluation, last: Proposal) -> PyTree: ...

    @abc.abstractmethod
    def move(
        self, state: State, evaluation: Evaluation, weights: Weights, damping: Array
    ) -> Move: ...

    def settled(
        self,
        proposed: Next,
        state: State,
        inputs: Inputs,
        last_step: LastStep,
        is_at_base: Flag,
        damping: Array,
    ) -> Next:
        """`proposed`, unless the new `damping` cannot be had with the present window."""
        return proposed


class InEachMix(Damping):
    """With whole residuals in the window, each mix applies the present `d` to all of it."""

    def for_new_window(self, damping: Array) -> None:
        return None

    def image_to_store(self, evaluation: Evaluation, last: Proposal) -> PyTree:
        return overshoot.damped(evaluation, xp.like(evaluation.scaled_norm, self.users_damping))

    def move(self, state: State, evaluation: Evaluation, weights: Weights, damping: Array) -> Move:
        users_damping = xp.like(state.C, self.users_damping)
        images, residuals = state.window

        def damped(vector: PyTree, combine: Callable[[Array, Array], Array]) -> PyTree:
            """Add what the images lack. `combine` is how `vector` came from them."""
            if not xp.possibly(damping != 1):
                return vector
            factors = users_damping * (damping - 1) * state.gram.scales
            moves = trees.each(lambda stack: combine(factors, stack), residuals)
            scales = evaluation.scales
            unscaled = leafwise.scaled(moves, None if scales is None else 1 / scales)
            return trees.extrapolated(vector, unscaled)

        def as_base(factors: Array, stack: Array) -> Array:
            # The slot of x0 has no residual, and its factor is 0.
            residual = stacks.read(stack, xp.minimum(weights.base_slot, len(stack) - 1))
            return trees.times(residual, (factors * weights.at_base).sum())

        def as_offset(factors: Array, stack: Array) -> Array:
            return passes.combine(factors * (weights.c - weights.at_base), stack, fuses=True)

        def all_images() -> PyTree:
            without_start = trees.each(lambda stack: stack[:-1], images)
            return damped(
                without_start, lambda factors, stack: stacks.along(factors, stack) * stack
            )

        image = stacks.read(images, weights.base_slot)
        return Move(
            plain_step=damped(image, as_base),
            offset=damped(stacks.offset_of_mix(images, weights.c, image), as_offset),
            step_length=users_damping * damping,
            images=all_images,
        )


class InImages(Damping):
    """A sketch, or the user's own residual, cannot damp an image later. So `d` goes into each image
    as it is stored. A new `d` then needs a new window, and only a large change is made."""

    def for_new_window(self, damping: Array) -> Array:
        return damping

    def image_to_store(self, evaluation: Evaluation, last: Proposal) -> PyTree:
        return overshoot.damped(evaluation, self._with_users(last.window_damping))

    def move(self, state: State, evaluation: Evaluation, weights: Weights, damping: Array) -> Move:
        images = state.window.images
        image = stacks.read(images, weights.base_slot)
        return Move(
            plain_step=image,
            offset=stacks.offset_of_mix(images, weights.c, image),
            step_length=self._with_users(state.proposal.window_damping),
            images=lambda: images,
        )

    def settled(
        self,
        proposed: Next,
        state: State,
        inputs: Inputs,
        last_step: LastStep,
        is_at_base: Flag,
        damping: Array,
    ) -> Next:
        stored = state.proposal.window_damping
        assert stored is not None
        renews = is_at_base & ((_LOWERED * damping < stored) | (damping > _RAISED * stored))
        if not xp.possibly(renews):
            return proposed

        overshoots = proposed.proposal.overshoots
        has_done_harm = overshoots & (last_step.growth > 1) & (inputs.count < _EARLY)
        has_done_harm &= inputs.evaluation.scaled_norm > state.envelope.first_norm
        shorter_step = overshoot.damped(inputs.evaluation, self._with_users(damping))
        x = xp.select(has_done_harm, window.start_of(state.window), shorter_step)
        plain = Proposal.plain(overshoots, damping, window_damping=damping)
        return Next(
            x=xp.select(renews, x, proposed.x),
            gram=window.forget(proposed.gram, xp.where(renews, inputs.count + 1, 0)),
            proposal=xp.select(renews, plain, proposed.proposal),
        )

    def _with_users(self, damping: Array | None) -> Array:
        return xp.like(damping, self.users_damping) * damping
