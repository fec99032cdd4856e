"""What a history saves over a sequence of solves, beside a warm start and IQN-ILS."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.peers.iqn_ils import MAX_EVALS, IqnIls
from bench.problems.sequences import HELD_OUT, LENGTH, SEQUENCES, Sequence

# Steps reused, and the filter.
IQN_GRID = list(itertools.product((0, 2, 8, LENGTH), (1e-2, 1e-4)))


def common_stop(x: Any, fx: Any, _: Any) -> Any:
    return abs(fx - x).max() <= 1e-10 * abs(x).max()


def counts(fn: Any, reuses: bool, stop: Any, x0: jax.Array, settings: Any) -> jax.Array:
    """Of each solve. A failure counts as the whole budget."""

    def step(carry: Any, setting: Any) -> Any:
        x, history = carry
        sol = jaxcaa.fixed_point(
            fn,
            x,
            (x, setting),
            method=jaxcaa.Adaptive(degree=1),
            history=history,
            stop=stop,
            max_evals=MAX_EVALS,
        )
        return (sol.value, sol.history), jnp.where(sol.converged, sol.num_evals, MAX_EVALS)

    return jax.lax.scan(step, (x0, jaxcaa.empty_history(x0) if reuses else None), settings)[1]


def by_iqn_ils(sequence: Sequence) -> list[float]:
    fn, means = jax.jit(sequence.fn), []
    for setting in IQN_GRID:
        solver, x, total = IqnIls(*setting), sequence.x0, 0
        for i in range(LENGTH):
            args = jax.device_put((x, jax.tree.map(lambda a, i=i: a[i], sequence.settings)))

            def flat(z: np.ndarray, args: Any = args) -> np.ndarray:
                return np.asarray(fn(z.reshape(sequence.x0.shape), *args)).ravel()

            value, count = solver.solve(flat, x.ravel(), common_stop)
            if count is None:  # as in a coupled code, a failed step ends the run
                total += MAX_EVALS * (LENGTH - i)
                break
            x, total = value.reshape(x.shape), total + count
        means.append(total / LENGTH)
    return means


def measure(name: str) -> tuple[list[float], list[float]]:
    sequence = (SEQUENCES | HELD_OUT)[name]()
    given = jax.device_put((sequence.x0, sequence.settings))
    warm, reusing, common = (
        report.compiled(functools.partial(counts, sequence.fn, *options), *given).run
        for options in ((False, None), (True, None), (True, common_stop))
    )
    setting = jax.tree.map(lambda a: a[0], given[1])
    plain = report.compiled(
        lambda x, s: jax.lax.fori_loop(0, 100, lambda _, z: sequence.fn(z, x, s), x),
        given[0],
        setting,
    )
    cold, hot, hundred_maps = report.best_times([warm, reusing, plain.run])
    without, with_history, by_common = (float(run().mean()) for run in (warm, reusing, common))
    share = hundred_maps / 100 * without * LENGTH / cold
    found = [without, with_history, with_history / without, share, cold / hot, by_common]
    report.progress(f"{name} {np.round(found, 2)}")
    with np.errstate(all="ignore"):
        return found, by_iqn_ils(sequence)


def sequences_table() -> str:
    names = [*SEQUENCES, *HELD_OUT]
    ours, theirs = map(np.array, zip(*map(measure, names), strict=True))
    table = np.c_[ours, theirs.min(1)]
    labels = [name + " (held out)" * (name in HELD_OUT) for name in names]
    groups = {
        "**geometric mean**": np.full(len(names), True),
        "the held-out sequences": np.isin(names, list(HELD_OUT)),
        "where some IQN-ILS setting works": theirs.min(1) < MAX_EVALS / 2,
        "where the map takes over half": ours[:, 3] > 0.5,
    }
    means = [np.exp(np.log(table[chosen]).mean(0)) for chosen in groups.values()]
    report.headline(
        "sequences",
        f"{means[0][2]:.2f}x the evaluations of a warm start, and {means[0][4]:.2f}x its speed on "
        f"these cheap maps; {means[2][5] / means[2][6]:.2f}x the evaluations of tuned IQN-ILS",
    )
    styles = "{:.1f} {:.1f} {:.2f}x {:.0%} {:.2f}x {:.1f} {:.1f}"
    rows = zip([*labels, *groups], [*table, *means], strict=True)
    header = ["evaluations per solve", "warm start", "with a history", "ratio"]
    header += ["the map's share of the warm time", "speed-up", "with a history, common stop"]
    header += ["IQN-ILS"]
    return report.table(header, [[label, *styles.format(*row).split()] for label, row in rows])


def main() -> None:
    with jax.enable_x64(True):
        report.publish("sequences", sequences_table())


if __name__ == "__main__":
    main()
