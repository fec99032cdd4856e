"""What Newton's check carries from one evaluation to the next. See `verification.py`."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import stacks, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._minimize import newton_step
from jaxcaa._minimize.accuracy import GradientError
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._stopping.result import Result
from jaxcaa._stopping.status import RUNNING

# A move that fails is divided by this, and the next may be this many times the last that did not.
MOVE_FACTOR = 4.0
# What a question is for.
NOTHING, DIFFERENCE, STEP, VALLEY = map(np.int32, range(4))


class Progress(NamedTuple):
    status: Count
    num_evals: Count
    error: Array  # as `Solution.error_estimate`
    unchecked: Count  # the gradient method's status, which stands where no check is possible
    last_length: Array  # of Newton's step, relative to the entries
    has_fallen: Flag  # f, by more than rounding, since the check began
    reach: Array  # how far the next move may go, in that measure

    @classmethod
    def after_descent(cls, descent: Result, is_candidate: Flag) -> "Progress":
        one = xp.like(descent.error, 1)
        return cls(
            status=xp.where(is_candidate, RUNNING.code, descent.status),
            num_evals=descent.num_evals,
            error=descent.error,
            unchecked=descent.status,
            last_length=one * np.inf,
            has_fallen=np.False_,
            reach=one,
        )

    @property
    def is_running(self) -> Flag:
        return self.status == RUNNING.code


class Question(NamedTuple):
    """A point at which the check needs `f`."""

    kind: Count
    x: PyTree
    factor: Array  # a difference's weight in the product, or a trial's share of the whole move
    penalty_rise: Array
    margin: Array  # by which a trial must lower the objective


class Line(NamedTuple):
    """A backtracking search."""

    shrinkage: Array  # of its first move
    accepted: Flag = np.False_

    def after_trial(self, is_own: Flag, accepted: Flag) -> "Line":
        return xp.select(is_own, Line(self.shrinkage / MOVE_FACTOR, accepted), self)

    @property
    def side(self) -> Array:
        """1 and -1, from one trial to the next."""
        return 1 - 2 * (xp.round(xp.log(self.shrinkage) / float(np.log(MOVE_FACTOR))) % 2)


class Round(NamedTuple):
    search: newton_step.Search
    # If products are by differences: how many of the two gradients have come, and the first of
    # them, which then becomes the product.
    sides: Count
    image: PyTree
    step: Line
    valley: Line
    # The last trial that was accepted, its share of the move, and whether f fell beyond rounding.
    trial: Point
    share: Array
    fell: Flag
    gradient_error: GradientError

    @classmethod
    def start(cls, problem: GradientStep, point: Point) -> "Round":
        zero = trees.zero(point.x)
        return cls(
            search=newton_step.start(point.x),
            sides=np.int32(0),
            image=None if problem.hessian else trees.wide_zeros(point.x),
            step=Line(zero + 1),
            valley=Line(zero + 1),
            trial=point,
            share=zero + 1,
            fell=np.False_,
            gradient_error=GradientError(factor=zero, unexplained=zero),
        )


class Check(NamedTuple):
    progress: Progress
    round: Round
    question: Question
    is_waiting: Flag  # for the answer
    basis: PyTree  # for conjugate gradients

    @classmethod
    def start(cls, problem: GradientStep, point: Point, progress: Progress) -> "Check":
        zero = trees.zero(point.x)
        return cls(
            progress=progress,
            round=Round.start(problem, point),
            question=Question(kind=NOTHING, x=point.x, factor=zero, penalty_rise=zero, margin=zero),
            is_waiting=np.False_,
            basis=stacks.zeros(point.x, newton_step.most_products(point.x)),
        )
