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


iterations = {"jaxcaa": pyblp.Iteration(accelerated), "SQUAREM": pyblp.Iteration("squarem")}
at_estimates = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}
theirs = problem.solve(sigma, pi, iteration=iterations["SQUAREM"], method="1s", **at_estimates)


def seconds(iteration: pyblp.Iteration) -> float:
    """For the inversion alone, in all markets."""
    start = time.perf_counter()
    theirs.compute_delta(iteration=iteration)
    return time.perf_counter() - start


print(f"jaxcaa, first call: {seconds(iterations['jaxcaa']):.2f} s")
ours = problem.solve(sigma, pi, iteration=iterations["jaxcaa"], method="1s", **at_estimates)
times = np.min([list(map(seconds, iterations.values())) for _ in range(5)], 0)
for name, results, best in zip(iterations, (ours, theirs), times, strict=True):
    print(f"{name}: {results.contraction_evaluations.sum()} evaluations, {best:.2f} s")
    assert results.fp_converged.all()
np.testing.assert_allclose(ours.delta, theirs.delta, rtol=0, atol=1e-11)
