"""Run a problem in the way that the call allows: compiled, or with concrete arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from jaxcaa import _inputs
from jaxcaa._arrays import control, meshes, packing, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._history import history as histories
from jaxcaa._methods import custom
from jaxcaa._methods.method import Workload
from jaxcaa._solve import implicit, recording
from jaxcaa._solve.options import Adjoint, Options
from jaxcaa._solve.solution import Solution
from jaxcaa._stopping.status import Status
from jaxcaa._tracing import debug_flags, staging

# What JAX raises when NumPy, or Python's `if`, meets a tracer.
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Binder(Protocol):
    """Makes `function(user_function_and_args, *arguments)` a function of the arguments alone."""

    def __call__(self, function: Callable[..., Any], given: PyTree, *examples: Any) -> Any: ...


Builder = Callable[[Binder, PyTree], implicit.Problem]


class _MetTracer(Exception):
    pass


def solve_in_jax(
    build: Builder, x0: PyTree, options: Options, adjoint: Adjoint, advice: str = ""
) -> Solution:
    """`advice` is added to the error if the user's function cannot be traced."""
    if debug_flags.jit_is_disabled() and not control.has_tracers((x0, options)):
        try:
            return _step_by_step(build, x0, options)
        except _MetTracer:
            pass  # under `grad` or `vmap`, which need the traced function
    # An outer `jit` may shard x by `in_shardings`, of which tracing shows nothing.
    may_be_sharded = staging.is_staging() and jax.device_count() > 1
    may_be_sharded |= meshes.on_mesh(x0) or not jax.sharding.get_abstract_mesh().empty
    try:
        problem, x = _trace(build, packing.pack(x0, may_be_sharded))
        if not may_be_sharded and (may_be_sharded := meshes.on_mesh(problem)):
            problem, x = _trace(build, packing.pack(x0, may_be_sharded))
        traced = _fitted(
            options, problem, staging.trace, x, Workload(may_sketch=not may_be_sharded)
        )
    except _NEEDS_VALUES as error:
        error.args = (f"{error.args[0]}\n\n{advice}".rstrip(), *error.args[1:])
        raise
    if adjoint.method is not None:
        method = custom.bound(adjoint.method, staging.trace, x, False)
        adjoint = dataclasses.replace(adjoint, method=method)
    if not debug_flags.stops_at_nans() or control.has_tracers((problem, x, options)):
        arguments = staging.copied_tracers((problem, x, traced, adjoint))
        return _for_the_user(implicit.solve(*arguments))
    with jax.debug_nans(False):
        solution = _for_the_user(implicit.solve(problem, x, traced, adjoint))
    # Run again, so that JAX can stop at the user's own line.
    return _step_by_step(build, x0, options) if solution.status == Status.NONFINITE else solution


def _trace(build: Builder, x0: PyTree) -> tuple[implicit.Problem, PyTree]:
    problem = build(staging.trace, x0)
    # Under `shard_map`, x differs between devices wherever the map does.
    if meshes.varying_axes(problem) - meshes.varying_axes(x0) or meshes.varying_axes(x0):
        x0 = meshes.vary_like(x0, (problem, x0))
        problem = build(staging.trace, x0)
        if meshes.varying_axes(x0) & set(staging.coupled_axes(*problem)):
            raise ValueError(
                "Under shard_map each device solves a problem of its own, but this function "
                "exchanges values between them. For one problem on several devices, pass sharded "
                "arrays to jax.jit."
            )
    return problem, x0


def _fitted(options: Options, problem: Any, bind: Binder, x: PyTree, workload: Workload) -> Options:
    """To the packed `x`."""
    method = custom.bound(options.method, bind, x, problem.has_objective)
    history = histories.packed_like(options.history, x)
    options = dataclasses.replace(options, method=method, history=history)
    return options.for_points_like(x, workload._replace(degree=problem.degree(x, options)))


def _for_the_user(solution: Solution) -> Solution:
    value = packing.unpack(solution.value)
    history = histories.unpacked(solution.history)
    trace = recording.padded(solution.trace)
    return dataclasses.replace(solution, value=value, history=history, trace=trace)


def _step_by_step(build: Builder, x0: PyTree, options: Options) -> Solution:
    """The NumPy loop, around a JAX function that gets concrete arrays."""

    def bind(function: Callable[..., Any], given: PyTree, *_: Any) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with jax.disable_jit():
                result = function(*staging.as_jax((given, *arguments)))
            if control.has_tracers(result):
                raise _MetTracer
            return jax.tree.map(lambda a: a if _inputs.is_key(a) else np.asarray(a), result)

        return call

    if staging.is_staging():
        raise _MetTracer
    return staging.as_jax(_in_numpy(build, bind, jax.tree.map(np.asarray, x0), options, False))


def solve_in_numpy(build: Builder, x0: PyTree, options: Options) -> Solution:
    user_settings = np.geterr()

    def bind(function: Callable[..., Any], given: PyTree, *_: Any) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            # The user's function may write into its arguments.
            try:
                with np.errstate(**user_settings):
                    return function(given, *(trees.each(_inputs.copied, a) for a in arguments))
            except _NEEDS_VALUES as error:
                error.add_note(str(_inputs.traced_by_mistake()))
                raise

        return call

    if control.has_tracers(options) or staging.is_staging():
        raise _inputs.traced_by_mistake()
    return _in_numpy(build, bind, x0, options, True)


def _in_numpy(
    build: Builder, bind: Binder, x0: PyTree, options: Options, is_expensive: bool
) -> Solution:
    history = jax.tree.map(np.asarray, options.history)
    problem = build(bind, x := packing.pack(x0))
    workload = Workload(may_sketch=True, is_expensive=is_expensive)
    options = _fitted(dataclasses.replace(options, history=history), problem, bind, x, workload)
    # Our own arithmetic may meet inf and NaN, and deals with them.
    with np.errstate(all="ignore"):
        return _for_the_user(problem.solve(x, options))
