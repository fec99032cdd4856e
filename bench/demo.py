"""Fit two real data sets with and without acceleration, solve a sequence, and plot it all."""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib import pyplot as plt

import jaxcaa
from bench.peers.libraries import JAXOPT_BEST, jaxopt
from bench.problems.classic import PROBLEMS
from bench.problems.sequences import moving_sinkhorn
from bench.report import COLOURS
from jaxcaa import plot

FITS = {
    "logistic": "Logistic regression, breast-cancer data",
    "poisson_mixture": "Poisson mixture by EM, death notices",
}


def by_jaxopt(fn: Any, x0: jax.Array) -> np.ndarray:
    """Its best residual so far, at its best setting on the classic problems, down to 1e-10."""
    solver = jaxopt.AndersonAcceleration(fn, **JAXOPT_BEST)

    def step(carry: Any, _: None) -> Any:
        x, state = solver.update(*carry)
        return (x, state), state.error

    norms = np.asarray(jax.lax.scan(step, (x0, solver.init_state(x0)), length=2000)[1])
    norms = np.fmin.accumulate(norms)
    return norms[np.r_[np.inf, norms[:-1]] > 1e-10 * norms[0]]


def along_a_sequence(ax: Any) -> None:
    fn, x0, settings = moving_sinkhorn()
    fewest = jaxcaa.Adaptive(degree=1)
    print(title := "A sequence of Sinkhorn problems")
    for label, history in (("jaxcaa", None), ("jaxcaa with a history", jaxcaa.empty_history(x0))):
        x, counts = x0, []
        for setting in settings:
            sol = jaxcaa.fixed_point(fn, x, (x, setting), method=fewest, history=history)
            assert sol.converged, sol.status
            x, history, counts = sol.value, sol.history, [*counts, int(sol.num_evals)]
        print(f"  {label:<22}{sum(counts):>7,} evaluations for {len(counts)} solves")
        ax.plot(np.arange(1, len(counts) + 1), counts, ".-", label=label)
    ax.set(title=title, xlabel="solve", ylabel="evaluations", ylim=0)


def main(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.5), layout="constrained")
    for (name, title), ax in zip(FITS.items(), axes[:2], strict=True):
        print(title)
        solutions = {}
        for label, method in (("jaxcaa", None), ("plain iteration", jaxcaa.Plain())):
            solutions[label] = sol = jaxcaa.fixed_point(
                *PROBLEMS[name](), method=method, max_evals=100_000, trace=True
            )
            count, head = int(sol.num_evals), np.asarray(sol.value[:3]).round(4)
            ending = f"{sol.status.name}, estimated error {float(sol.error_estimate):.0e}"
            print(f"  {label:<22}{count:>7,} evaluations  {ending}  x[:3] = {head}")
        plot.compare(solutions, ax).set(title=title, xscale="log")
        norms = by_jaxopt(*PROBLEMS[name]())
        ax.plot(np.arange(1, len(norms) + 1), norms, label="tuned jaxopt")
        ax.get_legend().remove()
    along_a_sequence(axes[2])
    lines = [line for ax in axes for line in ax.lines]
    for line in lines:
        line.set_color(COLOURS[line.get_label()])
    figure.legend(
        handles={line.get_label(): line for line in lines}.values(),
        loc="outside lower center",
        ncols=4,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/demo.png"))
