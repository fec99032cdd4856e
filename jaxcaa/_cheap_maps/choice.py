"""Choose the degree from what an evaluation costs, beside a step of the method.

Both are counted in additions of two entries, so the choice never rests on a timing.
"""

from typing import Any

from jaxcaa._arrays import trees
from jaxcaa._arrays.control import has_tracers
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.adaptive import Adaptive

# What a step costs for each unknown, and besides; and what the loop adds to an evaluation.
_STEP_PER_UNKNOWN = 100
_STEP = 20_000
_LOOP_PER_UNKNOWN = 5
# A map is cheap if a step costs at least as much as so many evaluations.
_CHEAP = 2.5
_DEGREE = 16
# With a smaller budget, evaluations are scarcer than time.
_LEAST_BUDGET = 1000


def given_degree(method: Any) -> int | None:
    """None if the choice is ours."""
    return method.degree if type(method) is Adaptive else 1


def default_degree(method: Adaptive, work: float, x: PyTree, max_evals: Any) -> int:
    """`work` is that of one evaluation."""
    size = trees.unknowns(x)
    # In 16 bits, rounding leaves too few digits to measure a rate.
    if method._sets_the_steps() or not is_ample(max_evals) or trees.coarsest_eps(x) > 1e-5:
        return 1
    ratio = (_STEP_PER_UNKNOWN * size + _STEP) / (work + _LOOP_PER_UNKNOWN * size)
    # A symbolic size makes that NaN.
    return _DEGREE if ratio >= _CHEAP else 1


def is_ample(max_evals: Any) -> bool:
    return not has_tracers(max_evals) and bool(max_evals >= _LEAST_BUDGET)
