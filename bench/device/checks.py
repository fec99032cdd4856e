"""What the device is, and whether jaxcaa's answers are right there."""

import collections
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logsumexp

import jaxcaa
from bench import report
from bench.device.measuring import Row
from bench.problems.classic import PROBLEMS, breast_cancer
from bench.problems.sequences import moving_sinkhorn

# What CONVERGED promises. The published estimate of the mixture has only six decimals.
LARGEST_ERROR = {"float32": 1e-2, "float64": 1e-6}
# Two cores cannot run all the quick tests in the time, so there these stand for them.
SAMPLE_OF_TESTS = "test_precision or test_mixing or test_released or test_tracing or test_docs"


def hardware(small: bool) -> Iterator[Row]:
    yield {"platform": jax.default_backend(), "machine": report.machine()}
    array = jnp.ones(2**22 if small else 2**28, "float32")
    [seconds] = report.best_times([report.compiled(jnp.negative, array).run], 0.3)
    yield {"GB/s": 2 * array.nbytes / seconds / 1e9}


def answers(small: bool) -> Iterator[Row]:
    """The demo's problems, against answers that owe nothing to JAX."""
    expected = {
        "logistic": _logistic_by_newton(ridge=1e-3),
        "poisson_mixture": np.array([0.359885, 1.256095, 2.663404]),
    }
    for dtype in LARGEST_ERROR:
        with jax.enable_x64(dtype == "float64"):
            for name, answer in expected.items():
                sol = jaxcaa.fixed_point(*PROBLEMS[name]())
                error = abs(np.asarray(sol.value) - answer).max() / abs(answer).max()
                yield _verdict(name, dtype, [sol], error)
            yield _verdict("moving_sinkhorn", dtype, *_transport_plans())


def _logistic_by_newton(ridge: float) -> np.ndarray:
    x, y = breast_cancer()
    weights = np.zeros(x.shape[1])
    for _ in range(30):
        misses = expit(-y * (x @ weights))
        gradient = -x.T @ (y * misses) / len(y) + ridge * weights
        hessian = x.T * (misses * (1 - misses)) @ x / len(y) + ridge * np.eye(len(weights))
        weights -= np.linalg.solve(hessian, gradient)
    return weights


def _transport_plans() -> tuple[list[jaxcaa.Solution], float]:
    """Solves with a history, and the largest error in a plan's marginal."""
    fn, x0, costs = moving_sinkhorn()
    x = jnp.asarray(x0)
    history, solutions, errors = jaxcaa.empty_history(x), [], []
    for cost in costs:
        sol = jaxcaa.fixed_point(fn, x, (x, cost), history=history)
        x, history = sol.value, sol.history
        scores = np.asarray(x, float)[:, None] - cost
        plan = np.exp(scores - logsumexp(scores, 0))
        solutions.append(sol)
        errors.append(abs(plan.sum(1) - 1).max())
    return solutions, max(errors)


def _verdict(name: str, dtype: str, solutions: list[jaxcaa.Solution], error: float) -> Row:
    is_right = all(sol.converged for sol in solutions) and error <= LARGEST_ERROR[dtype]
    return {
        "case": f"{name}, {dtype}",
        "evaluations": sum(int(sol.num_evals) for sol in solutions),
        "error": float(error),
        "passed": bool(is_right),
    }


def quick_tests(small: bool, seconds: float) -> Iterator[Row]:
    """Counts by outcome, with the reason for each skip and the name of each failure."""
    # The tests' own flags are for a CPU, and they would simulate several devices.
    environment = {"JAX_NUM_CPU_DEVICES": "1"} | ({} if small else {"XLA_FLAGS": ""})
    with tempfile.NamedTemporaryFile(suffix=".xml") as summary:
        command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", "--tb=short"]
        command += ["-n", str(min(os.cpu_count() or 1, 14)), "-p", "no:cacheprovider"]
        # Stopping early by itself, pytest still writes its summary.
        command += [f"--junitxml={summary.name}", f"--session-timeout={0.8 * seconds}"]
        command += ["-k", SAMPLE_OF_TESTS] if small else []
        code = subprocess.run(command, env=os.environ | environment).returncode
        cases = ElementTree.parse(summary.name).iter("testcase")
        outcomes = collections.Counter(map(_outcome, cases))
    for outcome, count in outcomes.items():
        yield {"outcome": outcome, "tests": count}
    yield {"passed": code == 0}


def _outcome(case: Any) -> str:
    if case.find("failure") is not None or case.find("error") is not None:
        return f"failed: {case.get('classname')}.{case.get('name')}"
    skipped = case.find("skipped")
    if skipped is None:
        return "passed"
    return f"skipped: {skipped.get('message')}"
