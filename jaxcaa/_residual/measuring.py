"""Measure each evaluation by the user's residual `g`, and go back to `F(x) - x` if that fails.

Under `rtol`, `atol` or `stop`, the method and the monitor both see `g`. The default stop needs
`F(x) - x` to be small as well. There the monitor sees that, and the method sees `g` only for as
long as it leads there.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import packing, trees, xp
from jaxcaa._arrays.sketch import MANY_UNKNOWNS, sketch
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.evaluation import Evaluation, RawEvaluation
from jaxcaa._methods.stepper import Stepper, Wrapped, Wrapper, is_kept
from jaxcaa._residual.steered import SteeredStepper
from jaxcaa._tracing import staging

# `g` misses something if it has fallen so many times further than `F(x) - x`.
_MISSES = 1e3
# It is noise, or no help, if so many evaluations have not lowered it to this share.
_PATIENCE = 20
_LOWER = 0.9


class OwnResidual(NamedTuple):
    function: Callable[[PyTree, PyTree, Any], tuple[PyTree]]
    x0: PyTree
    may_sketch: bool
    is_tested: bool  # the stop measures it

    def steering(self, method: Stepper) -> Stepper:
        """The method at the core of a solve."""
        if not isinstance(method, AdaptiveStepper):
            return method
        if (example := staging.blank_aux(self.function, self.x0)) is not None:
            example = self.shortened(example)[0]
        if example is not None and not self.is_tested:
            example = RawEvaluation(self.x0, self.x0).measured(method.sketch_size).sketch, example
        return SteeredStepper(method, example)

    def measuring(self, inner: Stepper) -> Stepper:
        """The wrapper around that, and around its other features."""
        return (_Tested if self.is_tested else _WithFallback)(inner, self)

    def shortened(self, g: PyTree) -> tuple[PyTree, Array]:
        """`g`, or a sketch of it that has the same norm; and that norm."""
        g = packing.pack(g, may_be_sharded=not self.may_sketch)
        norm = trees.norm(g)
        if not (self.may_sketch and MANY_UNKNOWNS <= trees.size(g) < np.inf):
            return g, norm
        short = sketch(g)[0]
        return trees.scale(short, norm * trees.reciprocal(trees.norm(short))), norm


class _Tested(Wrapper):
    def __init__(self, inner: Stepper, residual: OwnResidual) -> None:
        super().__init__(inner)
        self.residual = residual

    def start(self, x0: PyTree) -> Wrapped[Any]:
        return Wrapped(self.inner.start(x0), None)

    def measure(
        self, state: Wrapped[Any], evaluation: RawEvaluation, scales: Array | None, is_running: Flag
    ) -> Evaluation:
        evaluation, g, norm = self._with_own(super().measure(state, evaluation, scales, is_running))
        norm = xp.where(evaluation.is_finite, norm, evaluation.norm)
        return dataclasses.replace(evaluation, norm=norm, scaled_norm=norm, sketch=g)

    def step(
        self, state: Wrapped[Any], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[Any], Any]:
        x, inner, report = self.inner.step(state.inner, count, evaluation)
        return x, Wrapped(inner, None), report

    def _with_own(self, evaluation: Evaluation) -> tuple[Evaluation, PyTree, Array]:
        """Also `g` and its norm. If that is not finite, the evaluation counts as NaN."""
        g, norm = self.residual.shortened(
            *self.residual.function(evaluation.x, evaluation.fx, evaluation.aux)
        )
        is_broken = evaluation.is_finite & ~xp.isfinite(norm)
        checked = dataclasses.replace(
            evaluation,
            norm=xp.where(is_broken, np.nan, evaluation.norm),
            scaled_norm=xp.where(is_broken, np.nan, evaluation.scaled_norm),
            is_finite=evaluation.is_finite & ~is_broken,
        )
        return checked, g, norm


class _Progress(NamedTuple):
    is_followed: Flag
    first_ratio: Array  # of the norms of `g` and of `F(x) - x`; inf until it is known
    lowest: Array  # norm of `g`
    newest: Count  # the count of evaluations at that record


class _WithFallback(_Tested):
    """The method gets the pair of both residuals, with zeros for the one that is not in use."""

    def start(self, x0: PyTree) -> Wrapped[_Progress]:
        unknown = trees.zero(x0) + np.inf
        return Wrapped(
            self.inner.start(x0),
            _Progress(
                is_followed=np.True_, first_ratio=unknown, lowest=unknown, newest=np.int32(0)
            ),
        )

    def measure(
        self,
        state: Wrapped[_Progress],
        evaluation: RawEvaluation,
        scales: Array | None,
        is_running: Flag,
    ) -> Evaluation:
        evaluation, g, _ = self._with_own(
            self.inner.measure(state.inner, evaluation, scales, is_running)
        )
        is_followed = state.own.is_followed
        pair = _only_if(~is_followed, evaluation.sketch), _only_if(is_followed, g)
        return dataclasses.replace(evaluation, sketch=pair)

    def step(
        self, state: Wrapped[_Progress], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[_Progress], Any]:
        x, inner, report = self.inner.step(state.inner, count, evaluation)
        before = state.own
        usable = evaluation.is_finite & is_kept(report.outcome)
        norm = xp.where(usable, trees.norm(evaluation.sketch[1]), 0.0)
        ratio = norm * trees.reciprocal(xp.where(usable, evaluation.scaled_norm, 1.0))
        is_low = norm < _LOWER * before.lowest
        after = _Progress(
            is_followed=before.is_followed,
            first_ratio=xp.where(before.first_ratio == np.inf, ratio, before.first_ratio),
            lowest=xp.where(is_low, norm, before.lowest),
            newest=xp.where(is_low, count, before.newest),
        )
        has_failed = (_MISSES * ratio <= after.first_ratio) | (count - after.newest > _PATIENCE)
        gives_up = usable & before.is_followed & has_failed
        if xp.possibly(gives_up):
            inner = self.inner.forget(inner, gives_up, evaluation.scaled_norm)
        after = after._replace(is_followed=before.is_followed & ~gives_up)
        return x, Wrapped(inner, xp.select(usable, after, before)), report

    def forget(self, state: Wrapped[_Progress], condition: Flag, norm: Array) -> Wrapped[_Progress]:
        """The scales of the leaves do not apply to `g`."""
        return super().forget(state, condition & ~state.own.is_followed, norm)


def _only_if(condition: Flag, tree: PyTree) -> PyTree:
    return xp.select(condition, tree, trees.wide_zeros(tree))
