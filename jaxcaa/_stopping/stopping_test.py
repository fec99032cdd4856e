"""The three stopping tests: on the error, on the residual, or the user's. A solve uses one."""

import abc
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import xp
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._stopping import error, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.result import Best, Ending, Result

# The residual's largest entry may fall this much faster than its norm between two checks.
_WATCH_MARGIN = 1.5


class Candidate(NamedTuple):
    """A point, as a test sees it."""

    is_eligible: Flag  # nothing but its residual speaks against it
    norm: Array  # of the residual
    scaled_norm: Array
    relative: Array  # the residual of the worst leaf
    rounding_level: Array
    first_norm: Array
    gain: Array
    passed: Flag | None = None  # the user's own test


class StoppingTest(abc.ABC):
    estimates_error = False

    def __init__(self, criteria: Criteria) -> None:
        self.criteria = criteria

    @staticmethod
    def chosen(criteria: Criteria, is_users_own: bool) -> "StoppingTest":
        if is_users_own:
            return UsersOwn(criteria)
        return OnError(criteria) if criteria.estimates_error else OnResidual(criteria)

    @abc.abstractmethod
    def passes(self, candidate: Candidate) -> Flag: ...

    @abc.abstractmethod
    def watch_level(self, candidate: Candidate) -> Array:
        """A later residual of less than this scaled norm may end the solve."""

    def has_levelled(self, best: Best, gain: Array, records: stalls.Records, count: Count) -> Flag:
        """Whether to take the solve for stalled, though it has not waited long."""
        return np.False_

    def accepts_stall(self, best: Best, estimate: Array) -> Flag:
        return np.False_

    def result(self, num_evals: Count, best: Best, gain: Array, ending: Ending) -> Result:
        relative = xp.where(ending.stalled, best.signal, best.relative)
        estimate = error.estimate(gain, relative, self.criteria)
        converged = ending.converged | (ending.stalled & self.accepts_stall(best, estimate))
        return Result(
            status=ending._replace(converged=converged).status,
            num_evals=num_evals,
            error=xp.where(xp.isfinite(best.norm), estimate, np.inf),
            best=best,
        )


class OnError(StoppingTest):
    """The default."""

    estimates_error = True

    def passes(self, candidate: Candidate) -> Flag:
        gain = candidate.gain
        relative = candidate.relative
        is_small = relative <= error.residual_needed(gain, self.criteria)
        is_accurate = error.estimate(gain, relative, self.criteria) <= self.criteria.error_limit
        return candidate.is_eligible & is_small & is_accurate

    def watch_level(self, candidate: Candidate) -> Array:
        needed = error.residual_needed(candidate.gain, self.criteria)
        fall = _WATCH_MARGIN * needed / xp.maximum(candidate.relative, needed)
        return fall * candidate.scaled_norm

    def has_levelled(self, best: Best, gain: Array, records: stalls.Records, count: Count) -> Flag:
        # The map's own noise may be above the safe residual, and is not worth a long wait.
        is_at_goal = error.estimate(gain, best.signal, self.criteria) <= self.criteria.goal
        is_at_goal &= best.signal <= self.criteria.relative_tolerance(best.signal)
        return is_at_goal & stalls.has_levelled(records, count)

    def accepts_stall(self, best: Best, estimate: Array) -> Flag:
        noisy = self.criteria.coarsest
        limit = xp.where(best.is_rounding, xp.like(estimate, noisy.error_limit), noisy.goal)
        return estimate <= limit


class OnResidual(StoppingTest):
    """With `rtol` or `atol`."""

    def passes(self, candidate: Candidate) -> Flag:
        return candidate.is_eligible & (candidate.norm <= self.watch_level(candidate))

    def watch_level(self, candidate: Candidate) -> Array:
        return self.criteria.tolerance(candidate.first_norm, candidate.rounding_level)


class UsersOwn(StoppingTest):
    def passes(self, candidate: Candidate) -> Flag:
        assert candidate.passed is not None
        return candidate.passed

    def watch_level(self, candidate: Candidate) -> Array:
        return candidate.rounding_level
