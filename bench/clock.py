"""Time to solution against jaxopt at its best single setting, one problem at a time and batched."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import jaxcaa
from bench import peers, report
from bench.problems import PROBLEMS, breast_cancer


def ours(fn: Any, x0: jax.Array, *args: Any) -> peers.Result:
    sol = jaxcaa.fixed_point(fn, x0, args, rtol=peers.RTOL, max_evals=peers.MAX_EVALS)
    return peers.Result(sol.value, sol.num_evals, sol.converged)


SOLVERS = ours, functools.partial(peers.run_jaxopt, **peers.JAXOPT_BEST)


def problem_tables() -> list[str]:
    rows, ratios = [], {}
    for name, make in PROBLEMS.items():
        fn, x0 = make()
        mine, theirs = (report.compiled(functools.partial(solve, fn), x0) for solve in SOLVERS)
        times = report.best_times([mine.run, theirs.run])
        both = mine.run().converged and theirs.run().converged
        if both:
            ratios[name] = times[1] / times[0]
        verdict = (
            f"{ratios[name]:.2f}x"
            if both
            else "jaxopt fails"
            if mine.run().converged
            else "we fail"
        )
        compiles = f"{mine.compile_seconds:.1f} / {theirs.compile_seconds:.1f}"
        rows.append([name, *(f"{1e3 * t:.3g}" for t in times), verdict, compiles])
        report.progress(str(rows[-1]))
    rows.append(
        ["**geometric mean**", "", "", f"**{report.geometric_mean(ratios.values()):.2f}x**", ""]
    )

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    names = sorted(ratios, key=ratios.__getitem__)
    ax.barh(names, [ratios[name] - 1 for name in names], left=1)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="time to solution: tuned jaxopt over jaxcaa")
    figure.savefig(report.DOCS / "figures" / "clock.png", dpi=100)
    return [
        report.table(
            ["problem", "jaxcaa, ms", "jaxopt, ms", "speed-up", "compile, s (ours / theirs)"], rows
        )
    ]


def path_table() -> str:
    x, y = breast_cancer()
    smoothness = np.linalg.norm(x, 2) ** 2 / (4 * len(y))

    def step(w: jax.Array, ridge: jax.Array) -> jax.Array:
        gradient = -x.T @ (y * jax.nn.sigmoid(-y * (x @ w))) / len(y) + ridge * w
        return w - gradient / (smoothness + ridge)

    ridges = jnp.geomspace(1e-4, 1, 1024)
    runs = [
        report.compiled(jax.vmap(functools.partial(s, step, jnp.zeros(30))), ridges)
        for s in SOLVERS
    ]
    times, rows = report.best_times([run.run for run in runs]), []
    for name, run, seconds in zip(("jaxcaa", "jaxopt"), runs, times, strict=True):
        result = run.run()
        counts = result.converged.sum(), result.num_evals.max()
        rows.append(
            [
                name,
                *counts,
                f"{seconds:.2f}",
                f"{seconds / times[0]:.2f}x",
                f"{run.compile_seconds:.1f}",
            ]
        )
    return report.table(
        ["1,024 ridges", "solved", "most evaluations", "seconds", "over ours", "compile, s"], rows
    )


def main() -> None:
    with jax.enable_x64(True):
        report.publish("clock", *problem_tables(), path_table(), peers=["jaxopt"])


if __name__ == "__main__":
    main()
