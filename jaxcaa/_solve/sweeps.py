"""Under `vmap`, solve small problems a few at a time, and hard ones apart from easy ones."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import groups, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._solve.options import Options
from jaxcaa._solve.problem import Map, first_phase, second_phase
from jaxcaa._solve.solution import Solution, solution_of
from jaxcaa._stopping.evidence import HeadStart
from jaxcaa._tracing import staging

# A group stays in the second cache.
_CACHE_BYTES = 2**20
# A map that is not cheap may share a large matrix between members, and is slow in smaller groups.
_SMALLEST_GROUP = 16
# The members that need a second phase differ most in the time that they take.
_LARGEST_SECOND_GROUP = 32
# About how many scalars a step of the method computes.
_SCALARS = 100
# The first phase is given room for so many copies of x, and so many numbers besides.
_FIRST_PHASE_COPIES = 16
_FIRST_PHASE_NUMBERS = 512


def solve(problem: Any, x0: PyTree, options: Options) -> Solution:
    """`problem.solve`. Only the members that the first phase leaves over get a second."""
    is_plain_map = isinstance(problem, Map) and not staging.has_effects(problem)
    if not is_plain_map or options.progress or not problem.has_head_start(options):
        return in_groups(type(problem).solve, problem, x0, options)
    largest = groups.largest_for(staging.longest_reduction(problem.fn))
    group = min(_fitting(_FIRST_PHASE_COPIES * trees.size(x0) + _FIRST_PHASE_NUMBERS, x0), largest)
    start = groups.in_groups(_first_phase, group, problem, x0, options)
    group = min(_fitting(_numbers_of_method(x0, options), x0), _LARGEST_SECOND_GROUP, largest)
    return groups.in_groups(second_phase, group, problem, x0, options, start, triage=_triage)


def in_groups(solve: Callable[..., Any], functions: Any, x: PyTree, *more: Any) -> Any:
    """`solve(functions, x, *more)`, where `more` begins with the options."""
    if more[0].progress or staging.has_effects((functions, more)):
        return solve(functions, x, *more)
    group = _fitting(_numbers_of_method(x, more[0]), x)
    if more[0].workload.degree > 1:
        group = min(group, groups.largest_for(staging.longest_reduction(functions)))
    return groups.in_groups(solve, group if group >= _SMALLEST_GROUP else None, functions, x, *more)


def _first_phase(problem: Map, x0: PyTree, options: Options) -> HeadStart:
    return first_phase(problem, x0, options, staging.blank_aux(problem.fn, x0), np.True_)


def _triage(_problem: Map, _x0: PyTree, _options: Options, start: HeadStart) -> tuple[Array, Any]:
    """Members whose residuals have fallen alike are likely to take alike long."""
    result = start.result
    fall = start.earlier.first_norm * trees.reciprocal(result.best.norm)
    rank = xp.where(result.is_running, xp.where(fall < 1e30, fall, 1.0), np.inf)
    return rank, solution_of(start.x, start.aux, result)


def _numbers_of_method(x: PyTree, options: Options) -> float:
    memory: Any = options.workload.memory
    return (2 * memory + 8) * trees.size(x) + 6 * memory**2 + _SCALARS


def _fitting(numbers: float, x: PyTree) -> int:
    """How many members of so many `numbers` fit the cache: a power of two."""
    members = _CACHE_BYTES / (numbers * trees.scalar_dtype(x).itemsize)
    return 2 ** int(math.log2(max(members, 1)))
