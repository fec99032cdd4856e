"""Against two fields' own accelerators: DIIS on real molecules, and SQUAREM on EM."""

import jax
import numpy as np

import jaxcaa
from bench import report
from bench.peers import incumbents
from bench.problems import molecules, rough

DIIS_SPACES = 8, 12, 20


def fock_builds(name: str) -> tuple[int | None, float]:
    sol = jaxcaa.fixed_point(
        *molecules.fock_map(molecules.mean_field(name)),
        has_aux=True,
        stop=lambda fock, new, aux: aux[0] <= molecules.TOLERANCE,
        max_evals=molecules.MAX_BUILDS,
        jit=False,
    )
    return int(sol.num_evals) + 1 if sol.converged else None, sol.aux[1]


def molecule_table() -> str:
    rows, ratios = [], []
    for name in molecules.MOLECULES:
        builds, energy = fock_builds(name)
        theirs = [molecules.by_diis(molecules.mean_field(name), space) for space in DIIS_SPACES]
        energies = [found for count, found in theirs if count]
        excess = f"{energy - min(energies):+.0e}" if builds and energies else ""
        if builds and all(count for count, _ in theirs):
            ratios.append([builds / count for count, _ in theirs])
        rows.append([name, builds or "-", *(count or "-" for count, _ in theirs), excess])
        report.progress(str(rows[-1]))
    means = (f"{report.geometric_mean(column):.2f}x" for column in np.transpose(ratios))
    rows.append(["**ours over theirs**, where all converge", "", *means, ""])
    spaces = (f"DIIS, space {space}" for space in DIIS_SPACES)
    return report.table(
        ["Fock builds", "jaxcaa", *spaces, "our energy minus theirs, hartree"], rows
    )


def seeded_table() -> str:
    """Where the map lowers an objective."""
    rows = []
    for title, make in (
        ("EM on iris", rough.iris_mixture),
        ("tensor fit", rough.tensor_fit),
    ):
        counts = []
        for (fn, x0), objective in map(make, range(10)):
            fn, objective, options = jax.jit(fn), jax.jit(objective), {"rtol": 1e-8, "jit": False}
            mine = [jaxcaa.fixed_point(fn, x0, objective=o, **options) for o in (None, objective)]
            counts.append([sol.num_evals if sol.converged else incumbents.UNSOLVED for sol in mine])
            for peer in (incumbents.squarem, incumbents.line_search):
                counts[-1].append(incumbents.count(peer, fn, x0, 1e-8, objective=objective))
        medians = np.median(counts, 0)
        rows.append([title, *("-" if n == incumbents.UNSOLVED else f"{n:g}" for n in medians)])
    header = ["median of 10 seeds", "jaxcaa", "with `objective`", "SQUAREM", "exact line search"]
    return report.table(header, rows)


def main() -> None:
    with jax.enable_x64(True):
        report.publish("fields", molecule_table(), seeded_table(), peers=["pyscf"])


if __name__ == "__main__":
    main()
