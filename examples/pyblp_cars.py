"""Invert market shares in pyblp, against its own SQUAREM.

The data, and the estimates used here, are those of Berry, Levinsohn and Pakes (1995) on US cars,
as pyblp ships them.
"""

import time
from typing import Any

import numpy as np
import pyblp

import jaxcaa

pyblp.options.verbose = False
pyblp.options.weights_tol = np.inf  # these agents were drawn by importance sampling
products, agents = (
    np.genfromtxt(path, delimiter=",", names=True, dtype=None)
    for path in (pyblp.data.BLP_PRODUCTS_LOCATION, pyblp.data.BLP_AGENTS_LOCATION)
)
formulas = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space"
problem = pyblp.Problem(
    [*map(pyblp.Formulation, formulas)], products, pyblp.Formulation("0 + I(1 / income)"), agents
)
sigma, pi = np.diag([3.612, 0, 4.628, 1.818, 1.050, 2.056]), np.c_[[0, -43.501, 0, 0, 0, 0]]


def accelerated(start: np.ndarray, contraction: Any, callback: Any) -> tuple[np.ndarray, bool]:
    """What `pyblp.Iteration` takes as a method of your own."""
    sol = jaxcaa.fixed_point(
        lambda delta: contraction(delta)[0],
        start,
        stop=lambda delta, new, _: np.abs(new - delta).max() <= 1e-14,
        jit=False,
    )
    return sol.value, sol.converged


def invert(method: Any) -> tuple[float, Any]:
    """The time and the result of one GMM objective, which inverts all markets."""
    start = time.perf_counter()
    results = problem.solve(
        sigma,
        pi,
        iteration=pyblp.Iteration(method),
        optimization=pyblp.Optimization("return"),
        check_optimality="gradient",
        method="1s",
    )
    return time.perf_counter() - start, results


print(f"jaxcaa, first call: {invert(accelerated)[0]:.2f} s")
methods, deltas = {"jaxcaa": accelerated, "SQUAREM": "squarem"}, []
turns = [{name: invert(method) for name, method in methods.items()} for _ in range(10)]
for name in methods:
    seconds, results = min((turn[name] for turn in turns), key=lambda run: run[0])
    print(f"{name}: {results.contraction_evaluations.sum()} evaluations, {seconds:.2f} s")
    assert results.fp_converged.all()
    deltas.append(results.delta)
np.testing.assert_allclose(*deltas, rtol=0, atol=1e-11)
