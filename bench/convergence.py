"""Evaluations to a residual of 1e-8 times the first, against plain iteration and tuned peers."""

import functools
import itertools
import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import jaxcaa
from bench import report
from bench.peers import incumbents, libraries
from bench.peers.calls import MAX_EVALS, RTOL, Result
from bench.peers.incumbents import UNSOLVED
from bench.problems.applied import MORE_PROBLEMS
from bench.problems.classic import PROBLEMS
from bench.problems.held_out import HELD_OUT_PROBLEMS
from bench.problems.rough import ROUGH_PROBLEMS

SINGLE = "jaxcaa, float32", "rtol=1e-4"
TUNING_SETS = {"classic": PROBLEMS, "applied": MORE_PROBLEMS, "rough": ROUGH_PROBLEMS}
ALL_PROBLEMS = PROBLEMS | MORE_PROBLEMS | ROUGH_PROBLEMS | HELD_OUT_PROBLEMS
OURS = "jaxcaa", "no constraint", "plain iteration", "Restarted", SINGLE[0]
IN_PROFILE = "jaxcaa", "Broyden", "tuned jaxopt", "SQUAREM", "plain iteration"
BEST_PEER = "best peer"
ON_HOST = [
    *(("Anderson", incumbents.anderson, {"memory": memory}) for memory in (3, 5, 10, 20)),
    *(("SQUAREM", incumbents.squarem, {"scheme": scheme}) for scheme in (1, 3)),
    *(
        ("Broyden", incumbents.broyden, {"kind": kind, "line_search": search})
        for kind, search in itertools.product((1, 2), (None, "armijo"))
    ),
    *(
        ("SciPy", libraries.scipy_anderson, {"line_search": search, "w0": w0})
        for search, w0 in ((None, 0.01), (None, 1e-4), ("armijo", 0.01))
    ),
    *(
        ("SCS", libraries.scs_anderson, {"type1": type1, "regularization": ridge})
        for type1, ridge in itertools.product((True, False), (1e-8, 1e-12))
    ),
]
# Plain iteration only has a limit here if it is damped.
DIVERGENT = "oscillation", "unstable_layer"
# Where fixed points come in families, compare what they have in common.
INVARIANTS = {
    "sinkhorn": lambda f: f - f.mean(),
    "sinkhorn_sharp": lambda f: f - f.mean(),
    "factorization": lambda v: v @ v.T,
    "scaling_by_stress": lambda z: np.linalg.norm(z[:, None] - z, axis=-1),
    "tensor_fit": lambda x: np.einsum("ir,jr,kr->ijk", *x),
}
Column = dict[str, tuple[int, str]]  # for each problem, the count and the table's cell
Scores = dict[tuple[str, str], Column]  # for each solver and setting


def ours(fn: Any, x0: jax.Array, method: jaxcaa.Method | None = None, rtol: float = RTOL) -> Result:
    """Most settings run in the NumPy loop, which needs no compiling."""
    options = {"rtol": rtol, "atol": 0, "max_evals": MAX_EVALS, "jit": method is None}
    method = method or jaxcaa.Adaptive(degree=1)
    if isinstance(method, jaxcaa.Plain):  # thousands of evaluations
        options["jit"] = True
    sol = jaxcaa.fixed_point(fn, x0, method=method, **options)
    first, last = (jnp.linalg.norm(fn(x) - x) for x in (x0, sol.value))
    # Checked anew, with 5% for the map's own rounding in float32.
    if sol.converged and not last <= 1.05 * rtol * first:
        raise AssertionError(f"claimed convergence at {last / first:.1e} of the first residual")
    return Result(sol.value, sol.num_evals, sol.converged)


def all_runs(fn: Any, x0: jax.Array) -> dict[tuple[str, str], Result]:
    """Results by solver and setting."""
    fn, unbounded = jax.jit(fn), jaxcaa.Adaptive(min_C=np.inf)
    runs = {
        ("jaxcaa", "defaults"): ours(fn, x0),
        ("no constraint", "min_C=inf"): ours(fn, x0, unbounded),
        ("plain iteration", ""): ours(fn, x0, jaxcaa.Plain()),
    }
    for k, C in itertools.product((5, 10), (1e2, 1e4, 1e6)):
        runs["Restarted", f"k={k}, C={C:g}"] = ours(fn, x0, jaxcaa.Restarted(k, C))

    @functools.partial(jax.jit, static_argnames="history_size")
    def jaxopt(**settings: Any) -> Result:
        return libraries.run_jaxopt(fn, x0, **settings)

    runs["jaxopt", "defaults"] = jaxopt(history_size=5, ridge=1e-5, mixing_frequency=1)
    for values in itertools.product((5, 10), (1e-10, 1e-20), (1, 2, 5)):
        settings = dict(zip(libraries.JAXOPT_BEST, values, strict=True))
        runs["tuned jaxopt", describe(settings)] = jaxopt(**settings)
    for solver, drive, settings in ON_HOST:
        runs[solver, describe(settings)] = Result(*incumbents.run(drive, fn, x0, RTOL, **settings))
    return runs


def describe(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


def wanted_fixed_point(fn: Any, x0: jax.Array, damping: float) -> np.ndarray:
    """The limit of plain iteration: many steps of it, finished by Newton's method if need be."""
    x = jax.lax.fori_loop(0, 20_000, lambda _, x: x + damping * (fn(x) - x), x0).ravel()
    residual = jax.jit(lambda x: fn(x.reshape(x0.shape)).ravel() - x)
    jacobian = jax.jit(jax.jacfwd(residual))
    for _ in range(50):
        if np.linalg.norm(residual(x)) <= 1e-10 * np.linalg.norm(residual(x0.ravel())):
            return np.asarray(x).reshape(x0.shape)
        x -= np.linalg.lstsq(jacobian(x), residual(x))[0]
    raise AssertionError("no reference solution")


def score(name: str, result: Result, wanted: np.ndarray) -> tuple[int, str]:
    invariant = INVARIANTS.get(name, lambda x: x)
    if not result.converged:
        return UNSOLVED, "-"
    error = np.linalg.norm(invariant(np.asarray(result.value)) - invariant(wanted))
    if not error <= 1e-2 * np.linalg.norm(invariant(wanted)) + 1e-6:
        return UNSOLVED, f"wrong ({result.num_evals})"
    return int(result.num_evals), str(result.num_evals)


def draw_profile(counts: dict[str, list[int]]) -> None:
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    best, factors = np.min(list(counts.values()), 0), np.geomspace(1, 100, 300)
    for solver in IN_PROFILE:
        values = counts[solver]
        ratios = np.where(np.array(values) < UNSOLVED, values / best, np.inf)
        style = {"linewidth": 3 if solver == "jaxcaa" else 1.2, "color": report.COLOURS[solver]}
        ax.semilogx(factors, (ratios <= factors[:, None]).mean(1), label=solver, **style)
    ax.set(
        xlabel="evaluations, as a multiple of the best solver's", ylabel="share of problems solved"
    )
    figure.legend(loc="outside right center")
    figure.savefig(report.DOCS / "figures" / "profile.png", dpi=100)


def measure(name: str) -> dict[tuple[str, str], tuple[int, str]]:
    """The count and the table's cell for every solver and setting, on one problem."""
    make = ALL_PROBLEMS[name]
    with jax.enable_x64(True):
        wanted = wanted_fixed_point(*make(), 0.02 if name in DIVERGENT else 1)
        scores = {key: score(name, run, wanted) for key, run in all_runs(*make()).items()}
    with jax.enable_x64(False):
        _, count, converged = ours(*make(), rtol=1e-4)
    scores[SINGLE] = (int(count), str(count)) if converged else (UNSOLVED, "-")
    report.progress(f"{name}: {scores['jaxcaa', 'defaults'][1]}, float32 {scores[SINGLE][1]}")
    return scores


def measure_all(names: Iterable[str]) -> Scores:
    scores: Scores = {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name, results in zip(names, pool.map(measure, names), strict=True):
            for key, result in results.items():
                scores.setdefault(key, {})[name] = result
    return scores


def mean(column: Column) -> float:
    return report.geometric_mean(count for count, _ in column.values())


def at_best_settings(scores: Scores, names: Iterable[str]) -> dict[str, tuple[str, Column]]:
    """Each solver's best single setting on these problems, and its results there."""
    best: dict[str, tuple[str, Column]] = {}
    for (solver, setting), results in scores.items():
        column = {name: results[name] for name in names}
        if solver not in best or mean(column) < mean(best[solver][1]):
            best[solver] = setting, column
    of_peers = [results for (solver, _), results in scores.items() if solver not in OURS]
    best[BEST_PEER] = "", {name: min(results[name] for results in of_peers) for name in names}
    best[SINGLE[0]] = best.pop(SINGLE[0])
    return best


def summary_cell(column: Column) -> str:
    return f"{mean(column):,.1f} ({sum(count < UNSOLVED for count, _ in column.values())})"


def print_by_problem(*sets: dict[str, tuple[str, Column]]) -> None:
    """A failure is shown as `-`, or as `wrong` for another fixed point."""
    solvers = "jaxcaa", "plain iteration", BEST_PEER
    rows = [
        [name, *(best[solver][1][name][1] for solver in solvers)]
        for best in sets
        for name in best["jaxcaa"][1]
    ]
    report.details(["problem", *solvers], rows)


def publish(name: str, sets: dict[str, dict[str, tuple[str, Column]]]) -> None:
    """The settings shown, and the headline, are for the first set."""
    label, first = next(iter(sets.items()))
    rows = [
        [solver, *(summary_cell(best[solver][1]) for best in sets.values()), setting]
        for solver, (setting, _) in first.items()
    ]
    summary = report.table(["geometric mean (solved)", *sets, f"setting on the {label} set"], rows)
    peers = ["jaxopt", "scipy", "anderson-acceleration"]
    print_by_problem(*sets.values())
    report.publish(name, summary, peers=peers)
    means = {solver: mean(column) for solver, (_, column) in first.items()}
    rival = min((solver for solver in first if solver not in (*OURS, BEST_PEER)), key=means.get)
    report.headline(
        name,
        f"{means['jaxcaa']:.0f} evaluations, against {means['plain iteration']:,.0f} for plain "
        f"iteration and {means[rival]:.0f} for the best peer, {rival}",
    )


def publish_held_out(scores: Scores) -> None:
    publish("held-out problems", {"held-out": at_best_settings(scores, HELD_OUT_PROBLEMS)})


def main() -> None:
    scores = measure_all(ALL_PROBLEMS)
    publish_held_out(scores)
    sets = {label: at_best_settings(scores, names) for label, names in TUNING_SETS.items()}
    publish("tuning problems", sets)
    if (setting := sets["classic"]["tuned jaxopt"][0]) != describe(libraries.JAXOPT_BEST):
        report.progress(f"peers.JAXOPT_BEST is out of date: the best is {setting}")
    every_set = [*sets.values(), at_best_settings(scores, HELD_OUT_PROBLEMS)]
    solvers = (solver for solver in sets["classic"] if solver not in (BEST_PEER, SINGLE[0]))
    draw_profile({s: [n for best in every_set for n, _ in best[s][1].values()] for s in solvers})


if __name__ == "__main__":
    main()
