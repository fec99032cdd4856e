"""Is `minimize` right when the entries are in other units? And EM on the edge of its domain?"""

import jax
import numpy as np

from bench import report
from bench.problems import mixed_units, mixtures

PER_SIZE = 1000


def units_row(dtype: str) -> list[str]:
    found = []
    for size in mixed_units.SIZES:
        problems = mixed_units.draw(PER_SIZE, size, dtype)
        with jax.enable_x64(dtype == "float64"):
            sol = jax.lax.map(mixed_units.solve, problems)
            found.append([sol.converged, mixed_units.is_right(sol.value, problems), sol.num_evals])
    converged, right, evaluations = np.hstack(found)
    shares = (f"{np.mean(converged * verdict):.2%}" for verdict in (1 - right, right))
    return [dtype, f"{len(right):,}", *shares, f"{report.geometric_mean(evaluations):.0f}"]


def mixture_row(weights: int) -> list[str]:
    likelihoods, cells = mixtures.draw(100, weights), []
    for guard in (None, "lower", "objective"):
        with jax.enable_x64(True):
            sol = jax.device_get(mixtures.solve_all(likelihoods, guard, degree=1))
        solved = (sol.status.code == 0) & mixtures.is_maximum(sol.value, likelihoods)
        cells.append(f"{np.median(sol.num_evals):g} ({solved.sum()})")
    return [f"{weights} weights", *cells]


def main() -> None:
    header = ["dtype", "problems", "converged and wrong", "converged and right", "evaluations"]
    units = report.table(header, map(units_row, mixed_units.WRONG_ABOVE))
    header = ["median evaluations (maxima of 100)", "unguarded", "`lower=0`", "`objective`"]
    report.publish("units", units, report.table(header, map(mixture_row, (3, 15))))


if __name__ == "__main__":
    main()
