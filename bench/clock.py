"""Time to solution against jaxopt at its best single setting, on the classic problems."""

import functools

import jax
from matplotlib import pyplot as plt

from bench import report
from bench.peers import libraries
from bench.peers.plain import run_plain
from bench.problems.classic import PROBLEMS

SOLVERS = libraries.run_jaxcaa, functools.partial(libraries.run_jaxopt, **libraries.JAXOPT_BEST)


def problem_table() -> str:
    rows, ratios, compile_ratios = [], {}, []
    for name, make in PROBLEMS.items():
        fn, x0 = make()
        plain = functools.partial(run_plain, rtol=libraries.RTOL, max_evals=libraries.MAX_EVALS)
        runs = [report.compiled(functools.partial(solve, fn), x0) for solve in (*SOLVERS, plain)]
        times = report.best_times([run.run for run in runs])
        mine, theirs, plainly = (run.run() for run in runs)
        verdict = "jaxopt fails" if mine.converged else "we fail"
        if mine.converged and theirs.converged:
            ratios[name] = times[1] / times[0]
            verdict = f"{ratios[name]:.2f}x"
        compile_ratios.append(runs[0].compile_seconds / runs[1].compile_seconds)
        rows.append(
            [
                name,
                f"{mine.num_evals} / {theirs.num_evals} / {plainly.num_evals}",
                " / ".join(f"{1e3 * seconds:.3f}" for seconds in times),
                verdict,
                f"{times[2] / times[0]:.2f}x" if plainly.converged else "plain fails",
                " / ".join(f"{run.compile_seconds:.1f}" for run in runs[:2]),
            ]
        )
        report.progress(str(rows[-1]))
    draw(ratios)
    mean, best = report.geometric_mean, max(ratios, key=ratios.__getitem__)
    others = mean(ratio for name, ratio in ratios.items() if name != best)
    rows += [
        [
            "**geometric mean**",
            "",
            "",
            f"**{mean(ratios.values()):.2f}x**",
            "",
            f"{mean(compile_ratios):.2f}x",
        ],
        [f"excluding {best}", "", "", f"{others:.2f}x", "", ""],
    ]
    header = ["jaxcaa / jaxopt / plain", "evaluations", "ms", "speed-up on jaxopt", "on plain"]
    return report.table([*header, "compile, s"], rows)


def draw(ratios: dict[str, float]) -> None:
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    names = sorted(ratios, key=ratios.__getitem__)
    ax.barh(names, [ratios[name] - 1 for name in names], left=1)
    ax.axvline(1, color="black", linewidth=1)
    ax.set_xlabel("time to solution: tuned jaxopt over jaxcaa")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}x")
    figure.savefig(report.DOCS / "figures" / "clock.png", dpi=100)


def main() -> None:
    with jax.enable_x64(True):
        report.publish("clock", problem_table(), peers=["jaxopt"])


if __name__ == "__main__":
    main()
