"""Is "converged" true? Seeded contractions with known solutions, each solver at its defaults."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optimistix as optx
import scipy.optimize

from bench import report
from bench.peers.libraries import jaxopt
from bench.problems import contractions, drifting
from bench.problems.contractions import SHAPES, Contraction

PER_SHAPE, PER_SHAPE_IN_SCIPY, LONG = 2000, 200, 400
SEQUENCES = 250  # for each shape
GOALS = {"float32": 1e-4, "float64": 1e-8}
TOLERANCES = {"float32": 1e-5, "float64": 1e-10}


def ours(problem: Contraction, shape: tuple[int, ...], **options: Any) -> tuple[Any, ...]:
    sol = contractions.solve(problem, shape, **options)
    return jax.numpy.concatenate(sol.value), sol.converged, sol.num_evals, sol.error_estimate


def by_jaxopt(problem: Contraction, shape: tuple[int, ...]) -> tuple[Any, ...]:
    solver = jaxopt.AndersonAcceleration(contractions.apply)
    value, state = solver.run(problem.start, problem)
    return value, state.error <= solver.tol, state.iter_num


def by_optimistix(problem: Contraction, shape: tuple[int, ...]) -> tuple[Any, ...]:
    tolerance = TOLERANCES[problem.rate.dtype.name]
    solver = optx.FixedPointIteration(tolerance, tolerance)
    sol = optx.fixed_point(contractions.apply, solver, problem.start, problem, throw=False)
    return sol.value, sol.result == optx.RESULTS.successful, sol.stats["num_steps"]


def by_scipy(solve: Callable[..., Any], problem: Contraction) -> tuple[Any, ...]:
    calls = [0]

    def fn(x: np.ndarray) -> np.ndarray:
        calls[0] += 1
        if calls[0] > contractions.MAX_EVALS:
            raise RuntimeError
        return contractions.apply(x.astype(problem.start.dtype), problem, np)

    try:
        with warnings.catch_warnings(action="ignore"):
            return solve(fn, problem.start), True, calls[0]
    except (RuntimeError, ValueError, ArithmeticError, scipy.optimize.NoConvergence):
        return problem.start, False, calls[0]


IN_JAX = {
    "jaxcaa": ours,
    "jaxopt": by_jaxopt,
    "optimistix": by_optimistix,
}
IN_SCIPY = {
    "SciPy's `fixed_point`": scipy.optimize.fixed_point,
    "SciPy's `anderson`": lambda fn, x: scipy.optimize.anderson(lambda x: fn(x) - x, x),
}


def outcomes(name: str, problems: Contraction, shape: tuple[int, ...]) -> np.ndarray:
    if name in IN_JAX:
        results = jax.lax.map(functools.partial(IN_JAX[name], shape=shape), problems)
    else:
        problems = Contraction(*(field[:PER_SHAPE_IN_SCIPY] for field in problems))
        each = (by_scipy(IN_SCIPY[name], Contraction(*p)) for p in zip(*problems, strict=True))
        results = zip(*each, strict=True)
    return judged(results, problems, shape)


def long_outcomes(dtype: str) -> np.ndarray:
    problems = contractions.draw_long(LONG, dtype)
    sol = jax.lax.map(contractions.solve_long, problems)
    results = sol.value, sol.converged, sol.num_evals, sol.error_estimate
    return judged(results, problems, sol.value.shape[1:])


def judged(results: Any, problems: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Rows of: converged, right, evaluations, estimate near enough, and promise kept."""
    values, converged, evaluations, *estimate = map(np.array, results)
    errors = contractions.errors(values, problems, shape)
    covered = estimate[0] >= errors / 10 if estimate else np.full(len(errors), np.nan)
    goal = GOALS[problems.rate.dtype.name]
    kept = errors <= (np.where(estimate[0] <= goal, goal, 0.01) if estimate else goal)
    return np.array(
        [converged, contractions.is_right(errors, problems), evaluations, covered, kept]
    )


def rows(dtype: str) -> list[list[str]]:
    drawn, found = {shape: contractions.draw(PER_SHAPE, shape, dtype) for shape in SHAPES}, []
    tables = {"jaxcaa, on long problems": long_outcomes(dtype)}
    for name in IN_JAX | IN_SCIPY:
        tables[name] = np.hstack([outcomes(name, each, shape) for shape, each in drawn.items()])
    for name, (converged, right, evaluations, covered, kept) in tables.items():
        shares = (f"{np.mean(converged * verdict):.2%}" for verdict in (1 - right, right))
        ours = [
            f"{share:.1%}"
            for share in (
                np.average(kept, weights=converged),
                np.average(covered, weights=converged),
            )
        ]
        ours = ["", ""] if np.isnan(covered).all() else ours
        mean = report.geometric_mean(np.maximum(evaluations, 1))
        found.append([dtype, name, f"{len(right):,}", *shares, *ours, f"{mean:.1f}"])
        report.progress(str(found[-1]))
    return found


def sequence_row(dtype: str, reuses: bool) -> list[str]:
    with jax.enable_x64(dtype == "float64"):
        found = [
            judged(
                *drifting.solve_all(drifting.draw(SEQUENCES, shape, dtype), shape, reuses),
                shape,
            )
            for shape in SHAPES
        ]
    converged, right, evaluations, covered, _ = np.hstack(found)
    shares = [*(np.mean(converged * verdict) for verdict in (1 - right, right))]
    shares += [np.average(covered, weights=converged)]
    label = f"{dtype}, {'with a history' if reuses else 'warm start'}"
    mean = f"{report.geometric_mean(evaluations):.1f}"
    return [label, f"{len(right):,}", *(f"{share:.2%}" for share in shares), mean]


def main() -> None:
    found = []
    for dtype in TOLERANCES:
        with jax.enable_x64(dtype == "float64"):
            found += rows(dtype)
    header = ["dtype", "solver", "problems", "converged and wrong", "converged and right"]
    header += ["within the goal", "estimate at least a tenth of the error"]
    report.publish(
        "trust",
        report.table([*header, "evaluations"], found),
        peers=["jaxopt", "optimistix", "scipy"],
    )
    single, double = (row[5] for row in found if row[1] == "jaxcaa")
    report.headline("trust", f"{single} of converged solves in float32, and {double} in float64")
    header = ["drifting contractions", "solves", "converged and wrong", "converged and right"]
    header += ["estimate at least a tenth of the error", "evaluations"]
    drifts = itertools.starmap(sequence_row, itertools.product(GOALS, (False, True)))
    report.publish("trust in sequences", report.table(header, drifts))


if __name__ == "__main__":
    main()
