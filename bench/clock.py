"""Time to solution against jaxopt at its best single setting, one problem at a time and batched."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import jaxcaa
from bench import report
from bench.peers import libraries
from bench.problems.classic import PROBLEMS, breast_cancer


def ours(fn: Any, x0: jax.Array, *args: Any) -> libraries.Result:
    sol = jaxcaa.fixed_point(fn, x0, args, rtol=libraries.RTOL, max_evals=libraries.MAX_EVALS)
    return libraries.Result(sol.value, sol.num_evals, sol.converged)


SOLVERS = ours, functools.partial(libraries.run_jaxopt, **libraries.JAXOPT_BEST)


def problem_table(in_brief: bool) -> str:
    rows, ratios, compile_ratios = [], {}, []
    for name, make in PROBLEMS.items():
        fn, x0 = make()
        runs = [report.compiled(functools.partial(solve, fn), x0) for solve in SOLVERS]
        times = report.best_times([run.run for run in runs], 3)
        mine, theirs = (run.run() for run in runs)
        verdict = "jaxopt fails" if mine.converged else "we fail"
        if mine.converged and theirs.converged:
            ratios[name] = times[1] / times[0]
            verdict = f"{ratios[name]:.2f}x"
        compile_ratios.append(runs[0].compile_seconds / runs[1].compile_seconds)
        rows.append(
            [
                name,
                f"{mine.num_evals} / {theirs.num_evals}",
                " / ".join(f"{1e3 * seconds:.3f}" for seconds in times),
                verdict,
                " / ".join(f"{run.compile_seconds:.1f}" for run in runs),
            ]
        )
        report.progress(str(rows[-1]))
    if in_brief:
        rows.clear()
    else:
        draw(ratios)
    mean, best = report.geometric_mean, max(ratios, key=ratios.__getitem__)
    others = mean(ratio for name, ratio in ratios.items() if name != best)
    rows += [
        [
            "**geometric mean**",
            "",
            "",
            f"**{mean(ratios.values()):.2f}x**",
            f"{mean(compile_ratios):.2f}x",
        ],
        [f"without our best, {best}", "", "", f"{others:.2f}x", ""],
    ]
    return report.table(["jaxcaa / jaxopt", "evaluations", "ms", "speed-up", "compile, s"], rows)


def draw(ratios: dict[str, float]) -> None:
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    names = sorted(ratios, key=ratios.__getitem__)
    ax.barh(names, [ratios[name] - 1 for name in names], left=1)
    ax.axvline(1, color="black", linewidth=1)
    ax.set_xlabel("time to solution: tuned jaxopt over jaxcaa")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}x")
    figure.savefig(report.DOCS / "figures" / "clock.png", dpi=100)


def path_table() -> str:
    x, y = breast_cancer()
    smoothness = np.linalg.norm(x, 2) ** 2 / (4 * len(y))

    def step(w: jax.Array, ridge: jax.Array) -> jax.Array:
        gradient = -x.T @ (y * jax.nn.sigmoid(-y * (x @ w))) / len(y) + ridge * w
        return w - gradient / (smoothness + ridge)

    ridges = jnp.geomspace(1e-4, 1, 1024)
    solvers = {
        "jaxcaa": ours,
        "jaxopt": SOLVERS[1],
        "jaxopt, history 10, every 5th step": functools.partial(
            libraries.run_jaxopt, history_size=10, ridge=1e-20, mixing_frequency=5
        ),
    }
    runs = [
        report.compiled(jax.vmap(functools.partial(solve, step, jnp.zeros(30))), ridges)
        for solve in solvers.values()
    ]
    times, rows = report.best_times([run.run for run in runs]), []
    for name, run, seconds in zip(solvers, runs, times, strict=True):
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
        is_oldest = jax.__version__.startswith("0.10.")
        tables = problem_table(is_oldest), path_table()
        report.publish(
            "clock on the oldest JAX" if is_oldest else "clock", *tables, peers=["jaxopt"]
        )


if __name__ == "__main__":
    main()
