"""`Adaptive`, with weights and safeguards that see only the user's residual `g`.

The safeguards compare moves with residuals, and a move of `x` is not in the space of `g`. So a
second variable `y` goes along, whose map is `y + g`. Its residual is `g`, it is mixed with the same
weights as `x`, and the safeguards look at its moves. Only those matter, so `y` is kept at zero.
"""

import dataclasses
from typing import Any

from jax import Array

from jaxcaa._arrays import stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive.damping import InImages
from jaxcaa._methods.adaptive.direction import Direction
from jaxcaa._methods.adaptive.state import State
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.adaptive.window import Window
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Mixing, Prediction, Region
from jaxcaa._methods.stepper import Report


class SteeredStepper(AdaptiveStepper):
    """It takes each evaluation's `sketch` for `g`."""

    def __init__(self, inner: AdaptiveStepper, example: PyTree) -> None:
        """`example` is like `g`, or None in the NumPy loop, which learns that at the first step."""
        config = inner.config._replace(
            # Stored residuals cannot damp an image afterwards: they are not differences of points.
            damping=InImages(inner.config.damping.users_damping),
            # As in DIIS. Plain steps lower `F(x) - x`, and need not lower `g`.
            mixes_always=True,
            direction_of=_direction_of_y,
        )
        super().__init__(config)
        self.example = example

    def start(self, x0: PyTree) -> State:
        return self._with_room(super().start(x0), self.example)

    def _with_room(self, state: State, example: PyTree) -> State:
        if example is None:
            return state
        images = state.window.images, stacks.zeros(example, self.config.memory + 1)
        return state._replace(window=Window(images, stacks.zeros(example, self.config.memory)))

    def step(
        self,
        state: State,
        count: Array,
        evaluation: Evaluation,
        prediction: Prediction | None = None,
        region: Region | None = None,
    ) -> tuple[PyTree, State, Report]:
        g = evaluation.sketch
        zeros = trees.wide_zeros(evaluation.sketch)
        if self.example is None and count == 0:
            state = self._with_room(state, g)
        norm = xp.where(evaluation.is_finite, trees.norm(g), evaluation.norm)
        paired = dataclasses.replace(
            evaluation, x=(evaluation.x, zeros), fx=(evaluation.fx, g), scaled_norm=norm
        )
        if prediction is not None:
            for_x = prediction.for_mix
            prediction = prediction._replace(for_mix=lambda c: (for_x(c), zeros))
        if region is not None:
            region = region._replace(confine=_for_pairs(region.confine))
        (x, y), state, report = super().step(state, count, paired, prediction, region)

        images, moves = state.window.images
        moves = trees.each(lambda stack, leaf: stack - trees.finite_part(leaf)[None], moves, y)
        return x, state._replace(window=state.window._replace(images=(images, moves))), report


def _direction_of_y(
    offset: PyTree, image: PyTree, evaluation: Evaluation, last_residual: PyTree
) -> Direction:
    of_y = dataclasses.replace(
        evaluation, x=evaluation.x[1], fx=evaluation.sketch, exact_residual=None, scales=None
    )
    return Direction.of(offset[1], image[1], of_y, last_residual)


def _for_pairs(confine: Any) -> Any:
    def confine_x(mixing: Mixing, point: PyTree) -> PyTree:
        of_x = mixing._replace(images=lambda: mixing.images()[0], image=mixing.image[0])
        return confine(of_x, point[0]), point[1]

    return confine_x
