"""Hand a solve from the gradient method to Newton's, and if need be back.

With few unknowns Newton's step is exact, and soon pays for itself where gradient steps crawl. So
those get a limited first round. If Newton's method then fails, as it may where `f` is not smooth,
they get the rest of the budget.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._limits.limits import admitted
from jaxcaa._minimize import newton_step
from jaxcaa._minimize.gradient_step import GradientStep, Point
from jaxcaa._minimize.loop import Loop
from jaxcaa._solve import recording
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.status import Status
from jaxcaa._tracing import staging

# The first round costs as much as this many of Newton's steps.
_FIRST_ROUND = 60


def in_rounds(problem: GradientStep, x0: PyTree, options: Options) -> Solution:
    criteria = options.criteria
    library = trees.library(x0)
    products = newton_step.most_products(x0)
    x0, valid = admitted(x0, problem.limits)
    valid &= options.in_range(x0) & _is_positive(problem.first_step(trees.zero(x0) + 1))
    aux = staging.blank_aux(problem.first_order, x0)
    start = Point(x=x0, value=trees.zero(x0), gradient=trees.each(xp.zeros_like, x0), aux=aux)
    if not criteria.estimates_error or products < trees.unknowns(x0):
        solution, _ = Loop(problem, x0, options, descent=criteria).run(start, valid)
        return solution

    def one_round(count: Array, carry: tuple[Solution, Any]) -> tuple[Solution, Any]:
        before, wanted = carry
        left = xp.like(before.num_evals, criteria.max_evals) - before.num_evals
        first_share = xp.minimum(left, _FIRST_ROUND * (products + newton_step.PROBES + 2))
        rest = dataclasses.replace(criteria, max_evals=left)
        share = xp.where(count == 0, first_share, left)
        loop = Loop(
            problem,
            x0,
            options=dataclasses.replace(options, criteria=rest, history=before.history),
            descent=dataclasses.replace(criteria, max_evals=share),
            # A fresh start knows less of the map, and must not seem the more accurate for it.
            least_error=xp.where(count == 0, 0.0, before.error_estimate),
        )
        solution, is_cut_short = loop.run(start._replace(x=before.value), valid & wanted)
        again = is_cut_short & ~solution.converged & (solution.num_evals < left)
        trace = recording.joined(before.trace, before.num_evals, solution.trace)
        solution = dataclasses.replace(
            solution, num_evals=before.num_evals + solution.num_evals, trace=trace
        )
        return xp.select(wanted, solution, before), again

    unknown = start.value + np.inf
    trace = recording.start(options.trace_length, x0)
    status = Status.INVALID_ARGUMENT
    count = library.zeros((), np.int32)[()]
    first = Solution(
        value=x0,
        status=status,
        num_evals=count,
        residual_norm=unknown,
        aux=aux,
        trace=trace,
        step_size=unknown,
        error_estimate=unknown,
        history=options.history,
    )
    return control.while_loop(lambda carry: carry[1], one_round, (first, np.True_))[0]


def _is_positive(size: Array) -> Array:
    return (size > 0) & (size < np.inf)
