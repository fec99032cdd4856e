"""Wall time on small problems, one at a time, against jaxopt at its best single setting."""

import functools

import jax
from matplotlib import pyplot as plt

from bench import report
from bench.peers import calls, libraries
from bench.peers.plain import run_plain
from bench.problems.classic import PROBLEMS

SOLVERS = calls.run_jaxcaa, functools.partial(libraries.run_jaxopt, **libraries.JAXOPT_BEST)


def problem_table() -> str:
    rows, ratios, failures = [], {}, {}
    for name, make in PROBLEMS.items():
        fn, x0 = make()
        plain = functools.partial(run_plain, rtol=calls.RTOL, max_evals=calls.MAX_EVALS)
        runs = [report.compiled(functools.partial(solve, fn), x0) for solve in (*SOLVERS, plain)]
        times = report.best_times([run.run for run in runs])
        mine, theirs, plainly = (run.run() for run in runs)
        verdict = "jaxopt fails" if mine.converged else "jaxcaa fails"
        if mine.converged and theirs.converged:
            ratios[name] = times[1] / times[0]
            verdict = f"{ratios[name]:.2f}x"
        else:
            failures[name] = verdict
        rows.append(
            [
                name,
                f"{mine.num_evals} / {theirs.num_evals} / {plainly.num_evals}",
                " / ".join(f"{1e3 * seconds:.3f}" for seconds in times),
                verdict,
                f"{times[2] / times[0]:.2f}x" if plainly.converged else "plain fails",
            ]
        )
        report.progress(str(rows[-1]))
    draw(ratios, failures)
    mean, best = report.geometric_mean, max(ratios, key=ratios.__getitem__)
    others = mean(ratio for name, ratio in ratios.items() if name != best)
    rows += [
        ["**geometric mean**", "", "", f"**{mean(ratios.values()):.2f}x**", ""],
        [f"excluding {best}", "", "", f"{others:.2f}x", ""],
    ]
    report.headline(
        "small", f"{others:.2f}x the speed of jaxopt, excluding our best case, `{best}`"
    )
    header = ["jaxcaa / jaxopt / plain", "evaluations", "ms", "speed-up over jaxopt", "over plain"]
    return report.table(header, rows)


def draw(ratios: dict[str, float], failures: dict[str, str]) -> None:
    """Each bar has the colour of the faster solver."""
    figure, ax = plt.subplots(figsize=(7, 4.4), layout="constrained")
    names = sorted(ratios, key=ratios.__getitem__)
    colours = [report.COLOURS["jaxcaa" if ratios[name] > 1 else "tuned jaxopt"] for name in names]
    ax.barh(names, [ratios[name] - 1 for name in names], left=1, color=colours)
    for name, verdict in failures.items():
        ax.barh(name, 0, left=1)
        ax.text(1.03, name, verdict, verticalalignment="center", fontsize="small")
    ax.axvline(1, color="black", linewidth=1)
    ax.set_xlabel("speed-up of jaxcaa over tuned jaxopt, in wall time")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}x")
    figure.savefig(report.DOCS / "figures" / "small.png", dpi=100)


def main() -> None:
    with jax.enable_x64(True):
        report.publish("small", problem_table(), peers=["jaxopt"])


if __name__ == "__main__":
    main()
