"""The best point of a solve so far, and whether the solve has ended."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._stopping.status import RUNNING, Status, first_status


class Best(NamedTuple):
    """The residual of the best point."""

    norm: Array
    scaled_norm: Array  # what it is best in; inf if it only stands in
    relative: Array  # as `Accuracy.worst`
    signal: Array  # as `Accuracy.worst_signal`
    is_rounding: Flag


class Result(NamedTuple):
    status: Count
    num_evals: Count
    error: Array  # of the best point
    best: Best

    @classmethod
    def start(cls, x0: PyTree, valid: Flag) -> "Result":
        unknown = trees.zero(x0) + np.inf
        return cls(
            status=xp.where(valid, RUNNING.code, Status.INVALID_ARGUMENT.code),
            num_evals=np.int32(0),
            error=unknown,
            best=Best(
                norm=unknown,
                scaled_norm=unknown,
                relative=unknown,
                signal=unknown,
                is_rounding=np.False_,
            ),
        )

    @property
    def is_running(self) -> Flag:
        return self.status == RUNNING.code


class Ending(NamedTuple):
    """The reasons to end a solve at one evaluation."""

    converged: Flag
    failed: Flag
    diverged: Flag
    stalled: Flag
    is_spent: Flag  # the budget

    @property
    def status(self) -> Count:
        return first_status(
            (self.converged, Status.CONVERGED),
            (self.failed, Status.NONFINITE),
            (self.diverged, Status.DIVERGED),
            (self.stalled, Status.STALLED),
            (self.is_spent, Status.MAX_EVALS),
            otherwise=RUNNING,
        )
