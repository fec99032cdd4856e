"""Keep the best point of a fixed-point solve, and decide when and why the solve ends.

The monitor sees one evaluation in each step, and `count` is the number of steps so far.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import Report
from jaxcaa._stopping import check, error, leaf_scales, small_entries
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.evidence import Evidence, HeadStart
from jaxcaa._stopping.result import Result
from jaxcaa._stopping.small_entries import Unsettled
from jaxcaa._stopping.status import RUNNING, Status
from jaxcaa._stopping.stopping_test import StoppingTest


class Monitor(NamedTuple):
    scalars: check.Scalars
    best_x: PyTree
    best_aux: Any
    anchor: PyTree  # an earlier point, for the estimate of the error
    unsettled: Unsettled | None

    @classmethod
    def start(
        cls,
        x0: PyTree,
        blank_aux: Any,
        valid: Flag,
        period: int,
        test: StoppingTest,
        judges_entries: bool,
    ) -> "Monitor":
        # In compiled code, a check of a short x costs less than to decide against it.
        skips_checks = period > (1 if trees.library(x0) is np else 2)
        leaves = leafwise.count(x0)
        has_scales = test.estimates_error and leaves > 1
        judges_entries &= test.estimates_error and test.criteria.size > leaves
        scalars = check.Scalars(
            result=Result.start(x0, valid),
            evidence=Evidence.start(x0),
            watch_level=trees.zero(x0) + np.inf if skips_checks else None,
            scales=leaf_scales.start(leafwise.zeros(x0)) if has_scales else None,
        )
        return cls(
            scalars=scalars,
            best_x=x0,
            best_aux=blank_aux,
            anchor=trees.each(xp.zeros_like, x0),
            unsettled=small_entries.start(x0) if judges_entries else None,
        )

    @property
    def result(self) -> Result:
        return self.scalars.result

    @property
    def evidence(self) -> Evidence:
        return self.scalars.evidence

    @property
    def best_norm(self) -> Array:
        """Of the residual, with its leaves scaled."""
        return self.result.best.scaled_norm

    @property
    def scales(self) -> Array | None:
        return None if self.scalars.scales is None else self.scalars.scales.factors

    def resumed(self, head_start: HeadStart) -> "Monitor":
        """A new monitor, for a solve that goes on after a first phase."""
        so_far = head_start.result
        result = self.result._replace(status=so_far.status, num_evals=so_far.num_evals)
        return self._with(result, head_start.earlier.added_to(self.evidence))

    def after(
        self, count: Array, is_due: Flag, evaluation: Evaluation, report: Report, test: StoppingTest
    ) -> tuple["Monitor", Flag]:
        """Check the point if that `is_due`, or the solve may end. Also: are the scales new?"""
        before = self.scalars
        criteria = test.criteria
        checked = functools.partial(
            check.check, before, count, self.anchor, evaluation, report, test
        )
        watched = functools.partial(check.watch, before, count, evaluation, report, criteria)
        if before.watch_level is None:
            scalars, actions = checked()
        else:
            is_due = is_due | check.may_end(before, evaluation, report, criteria)
            # Under `vmap`, one member's check must not change the steps of another.
            scalars, actions = control.spare_unless(
                is_due, lambda: xp.select(is_due, checked(), watched()), watched
            )
        after = Monitor(
            scalars=scalars,
            best_x=control.replace_if(actions.is_best, evaluation.x, self.best_x),
            best_aux=control.replace_if(actions.is_best, evaluation.aux, self.best_aux),
            anchor=control.replace_if(actions.is_anchor, evaluation.x, self.anchor),
            unsettled=self.unsettled,
        )
        return after, actions.rescales

    def confirmed(
        self, count: Array, evaluation: Evaluation, x0: PyTree, criteria: Criteria
    ) -> "Monitor":
        """If the solve has just converged, take that back while a small entry is unsettled."""
        if self.unsettled is None:
            return self
        result = self.result
        is_due = evaluation.is_running & (result.status == Status.CONVERGED.code)
        if not xp.possibly(is_due):
            return self

        def judge(before: tuple[Unsettled, Flag]) -> tuple[Unsettled, Flag]:
            return small_entries.judge(before[0], evaluation, self.best_x, x0, criteria)

        unsettled, goes_on = control.rarely_update(is_due, judge, (self.unsettled, xp.NO))
        is_spent = criteria.is_spent(result.num_evals)
        # The norm does not see the entry improve, so the next point replaces the best in any case.
        resumed = result._replace(
            status=xp.where(is_spent, Status.MAX_EVALS.code, RUNNING.code),
            best=result.best._replace(scaled_norm=self.best_norm + np.inf),
        )
        evidence = self.evidence.postponing_stall(count, goes_on)
        after = self._with(xp.select(goes_on, resumed, result), evidence)
        return after._replace(unsettled=unsettled)

    def final_result(self, criteria: Criteria) -> Result:
        """With an estimate that also allows for what the solve has had no chance to see."""
        result = self.result
        estimate = error.with_unseen(
            result.error, result.best.signal, self.evidence.first_relative, criteria
        )
        return result._replace(error=estimate)

    def _with(self, result: Result, evidence: Evidence) -> "Monitor":
        return self._replace(scalars=self.scalars._replace(result=result, evidence=evidence))
