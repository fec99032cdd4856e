"""The second phase of a solve: the method accelerates `G = F^k`, and not `F`.

`G` goes only where plain steps do, so the safeguards treat it as any other map. But it has fixed
points that `F` lacks, so the monitor sees only the first of the `k` evaluations, which is `F(x)`.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._cheap_maps.cheap_map import CheapMap
from jaxcaa._limits.limits import kept_from_underflow, negligible
from jaxcaa._methods.evaluation import Evaluation, RawEvaluation
from jaxcaa._methods.stepper import CODES, Outcome, Report, Stepper, Wrapped, Wrapper, is_kept

# The residual is level if `k` steps change its norm by less than this share.
_LEVEL = 1e-4
# The map has jumped if the steps are on average this many times as long as the first and the last.
_JUMP = 2


class WithPowers(Wrapper):
    """The state is whether `k` is still the degree. Where that does not help, it falls to 1."""

    def __init__(self, inner: Stepper, problem: CheapMap, degree: int, max_evals: Any) -> None:
        super().__init__(inner)
        self.problem = problem
        self.degree = degree
        self.max_evals = max_evals

    def start(self, x0: PyTree) -> Wrapped[Flag]:
        return Wrapped(self.inner.start(x0), self._is_affordable(np.int32(0)))

    def measure(
        self,
        state: Wrapped[Flag],
        evaluation: RawEvaluation,
        scales: Array | None,
        is_running: Flag,
    ) -> Evaluation:
        return evaluation.measured(None, scales, is_running)

    def step(
        self, state: Wrapped[Flag], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[Flag], Report]:
        inner, has_degree = state
        repeats = has_degree & evaluation.is_running & evaluation.is_finite
        plain_step = self.problem.plain_step(evaluation.x, evaluation.fx)

        def once_more(pair: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            return pair[1], self.problem.plain_step(pair[1])

        more = xp.where(repeats, np.int32(self.degree - 1), np.int32(0))
        before, image = control.repeat(more, once_more, (evaluation.x, plain_step))
        if not self.problem.is_linear:
            image = kept_from_underflow(image, evaluation.x, negligible(evaluation.x))
        image = xp.select(repeats, image, plain_step)
        power = RawEvaluation(evaluation.x, image, objective=evaluation.objective)
        power = self.inner.measure(inner, power, evaluation.scales, evaluation.is_running)
        x, inner, report = self.inner.step(inner, count, power)

        # Steps that cycle or blow up get no further than the last of them does. A level residual
        # may mean that there is no solution, which takes many steps to show at any degree.
        last_norm = trees.norm(trees.change(image, before))
        first_norm = trees.norm(trees.change(plain_step, evaluation.x))
        is_useless = ~(power.norm >= last_norm) | ~power.is_finite
        is_useless |= abs(last_norm - first_norm) < _LEVEL * first_norm
        # The safeguards cannot see a jump of the map between the first step and the last.
        is_useless |= power.norm > _JUMP * self.degree * xp.maximum(first_norm, last_norm)
        is_useless |= ~self._is_affordable(count + 1)
        # A mix that was rejected says nothing about the map where plain steps go.
        falls = repeats & is_useless & (is_kept(report.outcome) | ~report.extrapolated)
        report = report._replace(
            outcome=xp.where(falls & ~report.extrapolated, CODES[Outcome.PLAIN], report.outcome),
            failed=report.failed & ~falls,
            num_evals=more + 1,
        )
        if xp.possibly(falls):
            inner = self.inner.forget(inner, falls, xp.like(evaluation.norm, np.inf))
        return xp.select(falls, plain_step, x), Wrapped(inner, has_degree & ~falls), report

    def forget(self, state: Wrapped[Flag], condition: Flag, norm: Array) -> Wrapped[Flag]:
        inner, has_degree = state
        return Wrapped(
            self.inner.forget(inner, condition, xp.where(has_degree, np.inf, norm)), has_degree
        )

    def _is_affordable(self, count: Count) -> Array:
        """Degree 1 needs the fewest evaluations, so each phase leaves it most of the budget."""
        return count < xp.asarray(self.max_evals, np.int32) // (4 * self.degree)
