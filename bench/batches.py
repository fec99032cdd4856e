"""Vmapped sweeps of small problems in float32, against a vmapped plain loop."""

import functools

import jax
import numpy as np

from bench import report
from bench.peers.libraries import run_jaxcaa
from bench.peers.plain import run_plain
from bench.problems.batches import BATCHES

RTOL = 1e-4


def measure(name: str) -> tuple[list[str], float]:
    fn, x0, batch = BATCHES[name]()
    runs = [
        report.compiled(jax.vmap(functools.partial(solve, fn, x0, rtol=RTOL)), batch)
        for solve in (run_jaxcaa, run_plain)
    ]
    times, results = report.best_times([run.run for run in runs]), [run.run() for run in runs]
    row = [
        name,
        f"{len(results[0].num_evals):,} of {x0.size}",
        " / ".join(f"{np.mean(result.converged):.1%}" for result in results),
        " / ".join(f"{result.num_evals.max():,}" for result in results),
        " / ".join(f"{1e3 * seconds:.1f}" for seconds in times),
        f"{times[1] / times[0]:.2f}x",
    ]
    report.progress(str(row))
    return row, times[1] / times[0]


def main() -> None:
    with jax.enable_x64(False):
        rows, ratios = zip(*map(measure, BATCHES), strict=True)
    header = [
        "jaxcaa / plain",
        "problems, unknowns",
        "solved",
        "most evaluations",
        "ms",
        "speed-up",
    ]
    mean = ["**geometric mean**", "", "", "", "", f"**{report.geometric_mean(ratios):.2f}x**"]
    report.publish_by_jax("batches", header, rows, [mean])


if __name__ == "__main__":
    main()
