"""Maps that overshoot, against Pulay mixing at its best single setting."""

import itertools
from typing import Any

import numpy as np

import jaxcaa
from bench import report
from bench.problems.overshooting import OVERSHOOTING

RTOL, MAX_EVALS = 1e-8, 500
PULAY_GRID = list(itertools.product((5, 10, 20, 40), (0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 1)))
# The defaults were tuned on the first, and on no other draw of each map's data.
SEEDS = {"tuning draw": [0], "other draws": [1, 2, 3]}


def by_pulay(fn: Any, x: np.ndarray, memory: int, damping: float) -> float:
    """Evaluations, or inf. Every step mixes by least squares, and damps the mixed residual."""
    points, residuals, first = [], [], np.linalg.norm(fn(x) - x)
    for count in range(1, MAX_EVALS + 1):
        points = [*points[-memory:], x.ravel()]
        residuals = [*residuals[-memory:], (fn(x) - x).ravel()]
        if (norm := np.linalg.norm(residuals[-1])) <= RTOL * first:
            return count
        if not norm < 1e10 * first:
            break
        moves, changes = np.diff(points, axis=0), np.diff(residuals, axis=0)
        lengths = np.linalg.norm(changes, axis=1) + 1e-300
        weights = np.linalg.lstsq(changes.T / lengths, residuals[-1])[0] / lengths
        mixed = residuals[-1] - weights @ changes
        x = (points[-1] - weights @ moves + damping * mixed).reshape(x.shape)
    return np.inf


def by_jaxcaa(fn: Any, x0: np.ndarray) -> float:
    sol = jaxcaa.fixed_point(fn, x0, rtol=RTOL, max_evals=MAX_EVALS, jit=False)
    return int(sol.num_evals) if sol.converged else np.inf


def measure(name: str, seed: int) -> list[float]:
    """Our count, and then Pulay's at each setting."""
    fn, x0 = OVERSHOOTING[name](seed=seed)
    with np.errstate(all="ignore"):
        return [by_jaxcaa(fn, x0), *(by_pulay(fn, x0, *setting) for setting in PULAY_GRID)]


def mean(counts: np.ndarray) -> float:
    return report.geometric_mean(np.minimum(counts, 2 * MAX_EVALS))


def main() -> None:
    solvers, rows = ["jaxcaa", "Pulay, one setting", "Pulay, best for each"], []
    for label, seeds in SEEDS.items():
        counts = np.array([measure(name, seed) for seed in seeds for name in OVERSHOOTING])
        ours, theirs = counts[:, 0], counts[:, 1:]
        best = np.argmin([mean(column) for column in theirs.T])
        columns = ours, theirs[:, best], theirs.min(1)
        if len(seeds) == 1:
            report.details(["map", *solvers], zip(OVERSHOOTING, *columns, strict=True))
        means = (f"{mean(c):.1f} ({np.isfinite(c).sum()} of {len(c)})" for c in columns)
        setting = "memory {}, damping {}".format(*PULAY_GRID[best])
        rows.append([f"**{label}**, geometric mean (solved)", *means, setting])
        solved = np.isfinite(columns[1])
        means = (f"{mean(column[solved]):.1f}" for column in columns)
        rows.append([f"{label}, where that setting converges", *means, ""])
        if len(seeds) > 1:
            report.headline(
                "overshoot",
                f"{mean(ours[solved]) / mean(columns[1][solved]):.2f}x its evaluations where it "
                f"converges; jaxcaa solves {np.isfinite(ours).sum()} of {len(ours)}, "
                f"and it solves {solved.sum()}",
            )
    report.publish("overshoot", report.table(["evaluations", *solvers, "that setting"], rows))


if __name__ == "__main__":
    main()
