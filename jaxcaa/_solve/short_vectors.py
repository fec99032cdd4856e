"""The loop for a NumPy map of one short array, with each step of ours as one compiled call.

On so few numbers, NumPy's many calls cost several times their arithmetic. Zeros change no norm, so
every length is padded to the same one and shares its code.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _xla
from jaxcaa._methods.adaptive import FEW_UNKNOWNS, Adaptive, default_memory
from jaxcaa._methods.reading import Evaluation
from jaxcaa._solve import loop
from jaxcaa._solve.monitor import RUNNING
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import debug_flags


def suits(x0: Any, options: Options) -> bool:
    """Only the default memory does, as its code changes at this length anyway."""
    is_short = type(x0) is np.ndarray and x0.dtype == np.float64 and x0.size < FEW_UNKNOWNS
    method = options.method
    is_usual = isinstance(method, Adaptive) and method.memory == default_memory(x0)
    return is_short and is_usual and not (options.progress or debug_flags.any_is_on())


def iterate(evaluate: Callable[..., Evaluation], x0: np.ndarray, options: Options) -> Solution:
    def unpadded(vector: np.ndarray) -> np.ndarray:
        return vector[: x0.size].reshape(x0.shape).copy()

    with _xla.on_the_host():
        state = _start(_padded(x0), options)
    x, status, best_aux = x0, RUNNING, None
    while status == RUNNING:
        found = evaluate(x, None)
        # Every array that crosses to JAX costs time, so the scalars ride at the end of the vector.
        scalars = found.objective, found.passed
        message = _padded(found.fx, *(scalar for scalar in scalars if scalar is not None))
        with _xla.on_the_host():
            state, reply = _step(state, message, *(scalar is not None for scalar in scalars))
        reply = np.asarray(reply)
        x, status, is_best = unpadded(reply), reply[-2], reply[-1]
        best_aux = found.aux if is_best else best_aux
    with _xla.on_the_host():
        solution = jax.tree.map(lambda leaf: np.array(leaf)[()], _finish(state))
    return dataclasses.replace(solution, value=unpadded(solution.value), aux=best_aux)


def _padded(x: np.ndarray, *scalars: Any) -> np.ndarray:
    vector = np.zeros(FEW_UNKNOWNS + len(scalars))
    vector[: x.size], vector[FEW_UNKNOWNS:] = x.ravel(), scalars
    return vector


@jax.jit
def _start(x0: Array, options: Options) -> Any:
    return _xla.hold((loop.start(x0, options, jnp.int32(0)), options))


@functools.partial(jax.jit, donate_argnums=0, static_argnums=(2, 3))
def _step(state: Any, message: Array, has_objective: bool, has_stop: bool) -> Any:
    """The new state, and in one vector the next point, the status, and whether this was the best.

    The user's aux may be anything, so the evaluation's number stands in for it.
    """
    run, options = state.value
    count, fx = run.seen.num_evals, message[:FEW_UNKNOWNS]
    objective = message[FEW_UNKNOWNS] if has_objective else None
    passed = message[-1] != 0 if has_stop else None
    found = Evaluation.of(run.x, fx, aux=count, objective=objective, passed=passed)
    run = loop.take_in(found, count, run, options)
    verdict = jnp.array([run.seen.status, run.best[1] == count], float)
    return _xla.hold((run, options)), jnp.concatenate([run.x, verdict])


@jax.jit
def _finish(state: Any) -> Solution:
    return loop.solution(*state.value)
