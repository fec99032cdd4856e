"""Hand a solve from the gradient method to Newton's, and if need be back.

With few unknowns Newton's step is exact, and soon pays for itself where gradient steps crawl. So
those get a limited first turn. If Newton's method then fails, as it may where `f` is not smooth,
they get the rest of the budget.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._minimize import newton_step
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._minimize.verification import verified
from jaxcaa._solve import recording
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.criteria import MOST_EVALS
from jaxcaa._stopping.status import Status
from jaxcaa._vectors import trees
from jaxcaa._vectors.trees import PyTree

# The first turn costs as much as this many of Newton's steps.
_FIRST_TURN = 60


def in_rounds(
    problem: GradientStep,
    iterate: Callable[..., Solution],
    x0: PyTree,
    options: Options,
    blank: Point,
    valid: Any,
) -> Solution:
    ops, criteria, products = trees.backend(x0), options.criteria, newton_step.most_products(x0)
    is_exact = products >= trees.unknowns(x0)
    turn = _FIRST_TURN * (products + newton_step.PROBES + 2) if is_exact else MOST_EVALS

    def one_round(count: Array, carry: tuple[Solution, Any]) -> tuple[Solution, Any]:
        before, wanted = carry
        left = xp.like(before.num_evals, criteria.max_evals) - before.num_evals
        budget = xp.where(count == 0, xp.minimum(left, turn), left)
        limited = dataclasses.replace(criteria, max_evals=budget)
        now = dataclasses.replace(options, criteria=limited, history=before.history)
        found = iterate(before.value, now, valid=valid & wanted)
        is_cut_short = (found.status == Status.MAX_EVALS) & (budget < left)
        found = dataclasses.replace(
            found,
            num_evals=before.num_evals + found.num_evals,
            trace=recording.joined(before.trace, before.num_evals, found.trace),
            # A fresh start knows less of the map, and must not seem the more accurate for it.
            error_estimate=xp.maximum(
                found.error_estimate, xp.where(count == 0, 0.0, before.error_estimate)
            ),
        )
        is_candidate = found.converged | (found.status == Status.STALLED) | is_cut_short
        found = verified(problem, found, is_candidate, x0, criteria)
        again = is_cut_short & ~found.converged & (found.num_evals - before.num_evals < left)
        return xp.select(wanted, found, before), again

    unknown, trace = blank.value + np.inf, recording.start(options.trace_length, x0)
    status, count = Status.INVALID_ARGUMENT, ops.as_arrays(np.int32(0))
    first = Solution(x0, status, count, unknown, blank, trace, unknown, unknown, options.history)
    carry = ops.as_arrays((first, np.True_))
    if not is_exact:
        return one_round(count, carry)[0]
    return ops.while_loop(lambda carry: carry[1], one_round, carry)[0]
