"""A fixed-point problem, and the stepper that the user's options make for it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import control, trees, xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._cheap_maps import choice, head_start
from jaxcaa._cheap_maps.cheap_map import CheapMap
from jaxcaa._cheap_maps.powers import WithPowers
from jaxcaa._history.predicting import WithHistory
from jaxcaa._limits.confined import confined
from jaxcaa._limits.limits import Limits, admitted
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.evaluation import RawEvaluation
from jaxcaa._methods.stepper import Stepper
from jaxcaa._residual.measuring import OwnResidual
from jaxcaa._solve.carrying import WithCarry
from jaxcaa._solve.drifting import WithDriftProbe, can_probe
from jaxcaa._solve.loop import iterate
from jaxcaa._solve.options import Options
from jaxcaa._solve.recording import recorded
from jaxcaa._solve.solution import Solution, solution_of
from jaxcaa._stopping.evidence import HeadStart
from jaxcaa._stopping.stopping_test import StoppingTest
from jaxcaa._tracing import staging


class Map(NamedTuple):
    fn: Callable[..., tuple[PyTree, Any]]  # of x and any carry: the image and the auxiliary output
    objective: Callable[[PyTree], Array] | None = None
    stop: Callable[[PyTree, PyTree, Any], Array] | None = None
    limits: Limits | None = None
    carry: PyTree = None  # the first
    residual: Callable[[PyTree, PyTree, Any], tuple[PyTree]] | None = None

    @property
    def has_objective(self) -> bool:
        return self.objective is not None

    @property
    def has_carry(self) -> bool:
        return self.carry is not None

    def at(self, x: PyTree, carry: PyTree) -> tuple[PyTree, Any]:
        return self.fn(x) if self.carry is None else self.fn(x, carry)

    def unclipped(self, x: PyTree, solution: Solution) -> tuple[PyTree, Any]:
        return self.at(x, solution.aux)

    def degree(self, x0: PyTree, options: Options) -> int:
        """The most evaluations in a step. Some features need to see every one."""
        features = {"carry": self.carry, "history": options.history, "residual": self.residual}
        in_use = [name for name, feature in features.items() if feature is not None]
        in_use += ["trace"] if options.trace_length else []
        if (chosen := choice.given_degree(options.method)) is not None:
            if chosen > 1 and in_use:
                raise ValueError(f"{in_use[0]} needs every evaluation, but degree is {chosen}.")
            return chosen
        if in_use or options.progress or self.has_objective or staging.has_effects(self):
            return 1
        work = staging.work_of(self.fn)
        return choice.default_degree(options.method, work, x0, options.criteria.max_evals)

    def stopping_test(self, options: Options) -> StoppingTest:
        criteria = options.criteria.for_each_dtype()
        return StoppingTest.chosen(criteria, is_users_own=self.stop is not None)

    def has_head_start(self, options: Options) -> bool:
        """Heavy-ball steps would have to ask an objective about every point."""
        return options.workload.degree > 1 and not self.has_objective

    def image(self, x: PyTree, carry: PyTree = None) -> tuple[PyTree, Any]:
        fx, aux = self.at(x, carry)
        return fx if self.limits is None else self.limits.clip(fx), aux

    def solve(self, x0: PyTree, options: Options) -> Solution:
        blank_aux = staging.blank_aux(self.fn, x0)
        axes = staging.coupled_axes(*self)
        return solve_map(self, x0, options, blank_aux, np.True_, axes)


def solve_map(
    problem: Map, x0: PyTree, options: Options, blank_aux: Any, valid: Flag, axes: tuple[Any, ...]
) -> Solution:
    """The map exchanges values between the members of a `vmap` or `pmap` along these `axes`."""
    if axes:
        return _solve_jointly(problem, x0, options, blank_aux, valid, axes)
    if not problem.has_head_start(options):
        return by_method(problem, x0, options, blank_aux, valid)
    return second_phase(problem, x0, options, first_phase(problem, x0, options, blank_aux, valid))


def first_phase(
    problem: Map, x0: PyTree, options: Options, blank_aux: Any, valid: Flag
) -> HeadStart:
    x0, is_inside = admitted(x0, problem.limits)
    return head_start.run(
        _as_cheap_map(problem, options),
        x0,
        blank_aux,
        valid & is_inside & options.in_range(x0),
        options.workload.degree,
        problem.stopping_test(options),
    )


def second_phase(problem: Map, x0: PyTree, options: Options, start: HeadStart) -> Solution:
    def go_on(_: Solution) -> Solution:
        return by_method(problem, x0, options, start.aux, np.True_, start)

    so_far = solution_of(start.x, start.aux, start.result)
    return control.update_if(start.result.is_running, go_on, so_far)


def by_method(
    problem: Map,
    x0: PyTree,
    options: Options,
    blank_aux: Any,
    valid: Flag,
    start: HeadStart | None = None,
) -> Solution:
    x0, is_inside = admitted(x0, problem.limits)
    stepper = _stepper(problem, x0, options)

    def apply(x: PyTree, state: Any) -> tuple[PyTree, Any]:
        return problem.image(x, None if problem.carry is None else state.own)

    def evaluate(x: PyTree, state: Any) -> RawEvaluation:
        if problem.objective is None:
            objective = None
            fx, aux = apply(x, state)
        else:
            # The map may raise where the objective is not finite, so it gets the start instead.
            objective = problem.objective(x)
            is_ruled_out = ~xp.isfinite(objective) & stepper.is_guarded(state)
            fx, aux = apply(xp.select(is_ruled_out, x0, x), state)
            fx = trees.each(lambda leaf: xp.where(is_ruled_out, np.nan, leaf), fx)
        passed = None if problem.stop is None else problem.stop(x, fx, aux)
        return RawEvaluation(x, fx, aux, objective, passed)

    valid = valid & is_inside & options.in_range(x0)
    test = problem.stopping_test(options)
    return iterate(evaluate, stepper, test, x0, blank_aux, valid, options, start)


def _as_cheap_map(problem: Map, options: Options) -> CheapMap:
    # A method with a damping gets no degree by default.
    damping = None if options.method.degree is None else options.method.damping
    return CheapMap(problem.image, problem.stop, problem.limits, damping, options.is_linear)


def _stepper(problem: Map, x0: PyTree, options: Options) -> Stepper:
    """The method, inside a wrapper for each feature that is in use."""
    degree = options.workload.degree
    own = None
    # With a degree, the damping goes into each of the evaluations.
    settings = options.method._undamped() if degree > 1 else options.method
    method = settings._stepper(x0, options.workload)
    if problem.residual is not None:
        is_tested = problem.stop is not None or not options.criteria.estimates_error
        own = OwnResidual(
            function=problem.residual,
            x0=x0,
            may_sketch=options.workload.may_sketch,
            is_tested=is_tested,
        )
        method = own.steering(method)
    stepper = confined(method, problem.limits, problem.objective, not options.is_linear)
    if degree > 1:
        cheap_map = _as_cheap_map(problem, options)
        stepper = WithPowers(stepper, cheap_map, degree, options.criteria.max_evals)
    if options.history is not None:
        stepper = WithHistory(stepper, options.history, method)
    # The user's own test may well pass while x drifts, as one on the span of the residual does.
    has_own_test = problem.stop is not None or (own is not None and own.is_tested)
    if isinstance(method, AdaptiveStepper) and not has_own_test and can_probe(x0):
        stepper = WithDriftProbe(stepper, problem.limits)
    if own is not None:
        stepper = own.measuring(stepper)
    stepper = recorded(stepper, options.trace_length)
    return stepper if problem.carry is None else WithCarry(stepper, problem.carry)


def _solve_jointly(
    problem: Map, x0: PyTree, options: Options, blank_aux: Any, valid: Flag, axes: tuple[Any, ...]
) -> Solution:
    """Left alone, each member would mix with its own weights and stop at its own time, and so
    change the others' maps. Instead, every member steps all the points, and evaluates its own."""
    _, objective, stop, limits, carry, residual = problem
    axis = axes[0]
    if options.history is not None:
        raise ValueError(
            f"A history belongs to one member along the axis {axis!r}, but this map exchanges "
            "values between them. Solve for the whole batch in one call."
        )

    def gathered(tree: PyTree) -> PyTree:
        return jax.lax.all_gather(jax.tree.map(jax.numpy.asarray, tree), axis)

    def own(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda stack: stack[jax.lax.axis_index(axis)], tree)

    def for_all(points: PyTree, carry: PyTree = None) -> tuple[PyTree, Any]:
        fx, aux = problem.at(own(points), carry)
        return gathered(fx), aux

    def of_all(_: Any, x: PyTree, fx: PyTree, aux: Any) -> Any:
        return residual and gathered(residual(own(x), own(fx), aux))

    whole = Map(
        fn=for_all,
        objective=None if objective is None else lambda x: gathered(objective(own(x))).sum(),
        stop=None
        if stop is None
        else lambda x, fx, aux: gathered(stop(own(x), own(fx), aux)).all(),
        limits=None if limits is None else gathered(limits.whole(x0)),
        carry=carry,
        residual=residual and staging.trace(of_all, (), gathered(x0), gathered(x0), blank_aux),
    )
    # All must decide alike, so the first member's settings hold.
    options = jax.tree.map(lambda leaf: gathered(leaf)[0], options)
    x0 = gathered(x0)
    options = options.for_points_like(x0, options.workload)
    solution = solve_map(whole, x0, options, blank_aux, gathered(valid).all(), axes[1:])
    return dataclasses.replace(solution, value=own(solution.value))
