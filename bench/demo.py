"""Fit two real data sets with and without acceleration, and plot how they converge."""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxcaa
from bench.problems.classic import PROBLEMS
from jaxcaa import plot

FITS = {
    "logistic": "Logistic regression, breast-cancer data",
    "poisson_mixture": "Poisson mixture by EM, death notices",
}


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for (name, title), ax in zip(FITS.items(), axes, strict=True):
        print(title)
        solutions = {}
        for label, method in (("jaxcaa", None), ("plain iteration", jaxcaa.Plain())):
            solutions[label] = sol = jaxcaa.fixed_point(
                *PROBLEMS[name](), method=method, max_evals=100_000, trace=True
            )
            count, head = int(sol.num_evals), np.asarray(sol.value[:3]).round(4)
            ending = f"{sol.status.name}, estimated error {float(sol.error_estimate):.0e}"
            print(f"  {label:<16}{count:>7,} evaluations  {ending}  x[:3] = {head}")
        plot.compare(solutions, ax).set(title=title, xscale="log")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/demo.png"))
