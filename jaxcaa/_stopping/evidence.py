"""What the evaluations so far show, as `fixed_point` and `minimize` both gather it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._stopping import error, stalls
from jaxcaa._stopping.criteria import Criteria
from jaxcaa._stopping.result import Best, Result
from jaxcaa._stopping.stopping_test import Candidate


class CheckedPoint(NamedTuple):
    """What a check has measured of one evaluation."""

    is_usable: Flag  # it was kept, and is finite
    norm: Array  # of the residual, or 0 unless it is usable
    scaled_norm: Array
    rounding_level: Array  # the norm of the point's rounding errors
    is_resolved: Flag  # far enough out, x + 1 rounds to x, and a small residual says nothing
    accuracy: error.Accuracy

    def as_candidate(self, is_eligible: Flag, first_norm: Array, gain: Array) -> Candidate:
        return Candidate(
            is_eligible=is_eligible,
            norm=self.norm,
            scaled_norm=self.scaled_norm,
            relative=self.accuracy.worst,
            rounding_level=self.rounding_level,
            first_norm=first_norm,
            gain=gain,
        )

    def as_best(self, evaluation: Evaluation, scaled_norm: Array) -> Best:
        return Best(
            norm=evaluation.norm,
            scaled_norm=scaled_norm,
            relative=self.accuracy.worst,
            signal=self.accuracy.worst_signal,
            is_rounding=self.accuracy.is_rounding,
        )


class Evidence(NamedTuple):
    first_norm: Array  # inf until a residual is finite
    first_relative: Array
    resolution: Array  # the largest rounding error beside which a small residual means anything
    error_model: error.ErrorModel
    records: stalls.Records

    @classmethod
    def start(cls, x0: PyTree) -> "Evidence":
        zero = trees.zero(x0)
        return cls(
            first_norm=zero + np.inf,
            first_relative=zero + np.inf,
            resolution=zero,
            error_model=error.start(leafwise.zeros(x0)),
            records=stalls.start(zero, np.int32(0)),
        )

    def after(
        self,
        count: Count,
        evaluation: Evaluation,
        is_usable: Flag,
        anchor: PyTree,
        is_leaving: Flag,
        criteria: Criteria,
    ) -> tuple["Evidence", CheckedPoint]:
        """Take in the evaluation number `count`, at the cost of several passes over `x`."""
        sizes = error.measure(evaluation, is_usable, anchor)
        error_model, accuracy = error.observe(self.error_model, sizes, is_leaving, criteria)
        rounding_level = criteria.rounding_level(sizes.point_norm)
        # Only finite numbers go into the arithmetic, or JAX's debugging tools would blame it.
        norm = xp.where(is_usable, evaluation.norm, 0.0)
        scaled_norm = xp.where(is_usable, evaluation.scaled_norm, 0.0)
        step_norm = xp.where(is_usable, evaluation.step_norm, 0.0)

        scales = evaluation.scales
        moves = sizes.move_norm if scales is None else scales * sizes.move_norm
        # Moves of a few ulps go on for ever along a direction that the map leaves free.
        drift = xp.where(accuracy.worst_signal > criteria.floor, leafwise.joint_norm(moves), 0.0)
        is_first = self.first_norm == np.inf
        resolution = xp.where(is_first, 2 * rounding_level, self.resolution)
        after = Evidence(
            first_norm=xp.where(is_first, norm, self.first_norm),
            first_relative=xp.where(is_first, accuracy.worst, self.first_relative),
            resolution=xp.maximum(resolution, step_norm / 2),
            error_model=error_model,
            records=stalls.observe(self.records, count, scaled_norm, drift, accuracy.is_anchor),
        )
        after = xp.select(is_usable, after, self)
        return after, CheckedPoint(
            is_usable=is_usable,
            norm=norm,
            scaled_norm=scaled_norm,
            rounding_level=rounding_level,
            is_resolved=rounding_level <= after.resolution,
            accuracy=accuracy,
        )

    def postponing_stall(self, count: Count, is_moving: Flag) -> "Evidence":
        if not xp.possibly(is_moving):
            return self
        return self._replace(records=stalls.postponed(self.records, count, is_moving))


class Earlier(NamedTuple):
    """The evidence that a first phase leaves for the monitor."""

    first_norm: Array
    first_relative: Array
    resolution: Array
    peaks: Array
    gain: Array

    @classmethod
    def nothing(cls, x0: PyTree) -> "Earlier":
        zero = trees.zero(x0)
        return cls(
            first_norm=zero + np.inf,
            first_relative=zero + np.inf,
            resolution=zero,
            peaks=leafwise.zeros(x0),
            gain=zero,
        )

    @classmethod
    def of_start(
        cls, norm: Array, relative: Array, rounding_level: Array, peaks: Array
    ) -> "Earlier":
        return cls(
            first_norm=norm,
            first_relative=relative,
            resolution=xp.maximum(2 * rounding_level, norm / 2),
            peaks=peaks,
            gain=xp.like(norm, 0),
        )

    def added_to(self, evidence: Evidence) -> Evidence:
        return evidence._replace(
            first_norm=self.first_norm,
            first_relative=self.first_relative,
            resolution=self.resolution,
            error_model=evidence.error_model._replace(peaks=self.peaks, gain=self.gain),
        )


class HeadStart(NamedTuple):
    """Where a first phase has got. Unless its status is `RUNNING`, that is the result."""

    x: PyTree
    aux: Any
    result: Result
    earlier: Earlier
