"""A method whose points stay where plain steps could go.

That is inside the user's limits, inside the domain of the objective, and within what `signs.py` and
`one_way.py` infer from the map itself.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, leafwise, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._limits import confining, leaving
from jaxcaa._limits.limits import Limits, at_zero, unlimited
from jaxcaa._limits.one_way import OneWay
from jaxcaa._limits.signs import Signs
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.guidance import Mixing, Prediction, Region
from jaxcaa._methods.stepper import Report, Stepper, Wrapped, Wrapper, is_kept

# A mix outside the objective's domain is halved up to so many times.
_MOST_HALVINGS = 4

_Objective = Callable[[PyTree], Array]


def confined(
    inner: Stepper,
    limits: Limits | None,
    objective: _Objective | None = None,
    follows_signs: bool = False,
) -> Stepper:
    """Only `Adaptive` follows signs, or asks the objective about a point before the map does."""
    if not isinstance(inner, AdaptiveStepper):
        return inner if limits is None else _BroughtBack(inner, limits)
    if limits is None and objective is None and not follows_signs:
        return inner
    return _Confined(inner, limits, objective, follows_signs)


class _BroughtBack(Wrapper):
    """For a method that knows nothing of limits. The state is each entry's growth away from one."""

    def __init__(self, inner: Stepper, limits: Limits) -> None:
        super().__init__(inner)
        self.limits = limits

    def start(self, x0: PyTree) -> Wrapped[PyTree]:
        return Wrapped(self.inner.start(x0), trees.each(xp.zeros_like, x0))

    def step(
        self, state: Wrapped[PyTree], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[PyTree], Report]:
        limits = self.limits
        growth = leaving.growth_rates(limits, evaluation.x, evaluation.fx, state.own, count == 0)
        is_leaving = leaving.fastest(limits, growth) > 0
        x, inner, report = self.inner.step(state.inner, count, evaluation)
        x = limits.clip(limits.bring_back(x, evaluation.fx))
        return x, Wrapped(inner, growth), report._replace(is_leaving=is_leaving)


class _Watch(NamedTuple):
    """What one evaluation has shown."""

    signs: Signs
    growth: PyTree  # of each entry, away from its limit
    fastest: Array  # steady growth
    relative_residual: Array


class _State(NamedTuple):
    watch: _Watch
    one_way: OneWay
    was_left: Flag  # the objective's domain


class _Confined(Wrapper):
    """Most solves soon show both signs, and from then on skip all work here."""

    def __init__(
        self,
        inner: Stepper,
        limits: Limits | None,
        objective: _Objective | None,
        follows_signs: bool,
    ) -> None:
        super().__init__(inner)
        self.limits = limits
        self.objective = objective
        self.follows_signs = follows_signs

    def start(self, x0: PyTree) -> Wrapped[_State]:
        zero = trees.zero(x0)
        watch = _Watch(
            signs=Signs.of_start(x0, has_meaning=self.follows_signs),
            growth=trees.each(xp.zeros_like, x0),
            fastest=zero,
            relative_residual=zero,
        )
        return Wrapped(
            self.inner.start(x0),
            _State(
                watch=watch, one_way=OneWay.of_start(x0, self.follows_signs), was_left=np.False_
            ),
        )

    def step(
        self, state: Wrapped[_State], count: Array, evaluation: Evaluation, **guidance: Prediction
    ) -> tuple[PyTree, Wrapped[_State], Report]:
        inner, last = state
        own, has_overrun = self._observe(last, count, evaluation, is_mix=inner.proposal.is_mix)
        region = Region(
            confine=functools.partial(self._confine, own, evaluation, guidance.get("prediction")),
            has_limits=self._has_limits(own.watch.signs),
            is_irreversible=has_overrun,
            may_be_exact=has_overrun & own.one_way.is_first_overrun,
            leaving_rate=own.watch.fastest,
            relative_residual=own.watch.relative_residual,
        )
        x, inner, report = self.inner.step(inner, count, evaluation, region=region, **guidance)
        x = x if self.limits is None else self.limits.clip(x)
        mixes_next = is_kept(report.outcome) & inner.proposal.is_mix
        own = own._replace(one_way=own.one_way.before_mix(mixes_next, evaluation.fx))
        return x, Wrapped(inner, own), report._replace(is_leaving=own.watch.fastest > 0)

    def _observe(
        self, last: _State, count: Array, evaluation: Evaluation, is_mix: Flag
    ) -> tuple[_State, Flag]:
        """Also whether the evaluation has taken a one-way entry too far."""
        was_left = last.was_left
        if self.objective is not None:
            was_left |= (count > 0) & ~(evaluation.is_finite & evaluation.is_in_domain)
        is_needed = (self._has_limits(last.watch.signs) | was_left) & evaluation.is_running
        look = functools.partial(self._look, count, evaluation, was_left)
        watch = control.update_if(is_needed, look, last.watch)
        is_start_or_mix = ((count == 0) | is_mix) & evaluation.is_running
        one_way, has_overrun = last.one_way.after(is_start_or_mix, evaluation)
        return _State(watch, one_way, was_left), has_overrun

    def _confine(
        self,
        own: _State,
        evaluation: Evaluation,
        prediction: Prediction | None,
        mixing: Mixing,
        mix: PyTree,
    ) -> PyTree:
        watch, one_way, was_left = own
        has_limits = self._has_limits(watch.signs)
        limits = self._limits(watch.signs, evaluation.x)
        inside = functools.partial(confining.inside, mixing, evaluation, prediction)

        def adjust(point: PyTree) -> PyTree:
            cautious = _part_of_the_way(mixing.image, point, one_way.share(point))
            point = xp.select(one_way.is_cautious, cautious, point)
            # New weights are a quarter of the code to compile, which most solves never run.
            # But a history's long moves often cross zero, and to shorten them gains nothing.
            chooses_weights = self.limits is not None or prediction is not None
            within = inside(limits, point, chooses_weights=chooses_weights)
            point = xp.select(has_limits, within, point)
            edges = self._edges(watch.signs, was_left, evaluation.x)
            return leaving.helped(edges, watch.growth, evaluation.x, mixing.image, point)

        comes_near = functools.partial(confining.comes_near, limits, mixing.image, mix)
        is_near = has_limits & control.spare_unless(has_limits, comes_near, lambda: xp.NO)
        is_due = (is_near | one_way.is_cautious | (watch.fastest > 0)) & evaluation.is_running
        mix = control.update_if(is_due, adjust, mix)
        return _in_domain(self.objective, was_left, mixing.image, inside, mix)

    def _look(self, count: Array, evaluation: Evaluation, was_left: Flag, last: _Watch) -> _Watch:
        signs = last.signs.after(count, evaluation)
        edges = self._edges(signs, was_left, evaluation.x)
        growth = leaving.growth_rates(edges, evaluation.x, evaluation.fx, last.growth, count == 0)
        return _Watch(
            signs=signs,
            growth=growth,
            fastest=leaving.fastest(edges, growth),
            relative_residual=_relative_residual(evaluation),
        )

    def _has_limits(self, signs: Signs) -> Flag:
        return signs.has_limits | (self.limits is not None)

    def _limits(self, signs: Signs, x: PyTree) -> Limits:
        return signs.limits(self.limits or unlimited(x))

    def _edges(self, signs: Signs, was_left: Flag, x: PyTree) -> Limits:
        """Most domains end where some entry is zero, so a mix that left one is brought there."""
        limits = self._limits(signs, x)
        if self.objective is None or self.limits is not None:
            return limits
        return xp.select(was_left, at_zero(x), limits.whole(x))


def _part_of_the_way(image: PyTree, point: PyTree, share: Array | float) -> PyTree:
    return trees.add(image, trees.scale(trees.change(point, image), share))


def _relative_residual(evaluation: Evaluation) -> Array:
    """Of the worst leaf."""
    finite = (trees.each(trees.finite_part, tree) for tree in (evaluation.x, evaluation.residual))
    (sizes, residuals), _ = leafwise.magnitudes(*finite, normed=0)
    return xp.largest(residuals * trees.reciprocal(xp.maximum(sizes, residuals)))


def _in_domain(
    objective: _Objective | None,
    was_left: Flag,
    image: PyTree,
    inside: Callable[..., PyTree],
    mix: PyTree,
) -> PyTree:
    """Shorten a mix that the objective rules out. `image` is the plain step that it replaces."""
    if objective is None:
        return mix

    def is_outside(point: PyTree) -> Array:
        return ~xp.isfinite(objective(point))

    def halve(tries: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        point, outside = carry
        point = xp.select(outside, _part_of_the_way(image, point, 0.5), point)
        return point, outside & (tries + 1 < _MOST_HALVINGS) & is_outside(point)

    def shortened() -> PyTree:
        outside = was_left & is_outside(mix)
        signed = control.update_if(outside, functools.partial(inside, at_zero(image)), mix)
        start = signed, outside & is_outside(signed)
        return control.while_loop(lambda carry: carry[1], halve, start)[0]

    # A solve that has never left the domain need not pay for the objective twice.
    return control.when(was_left, shortened, lambda: mix)
