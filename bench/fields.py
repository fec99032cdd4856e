"""Against the accelerator of quantum chemistry, DIIS, on real molecules."""

from typing import Any

import jax
import numpy as np

import jaxcaa
from bench import report
from bench.problems import molecules

DIIS_SPACES = 8, 12, 20
# The `residual`, and `allow_repelling`.
SETTINGS = {
    "commutator as `residual`": (lambda fock, new, aux: aux[0], False),
    "the same, `allow_repelling`": (lambda fock, new, aux: aux[0], True),
    "no `residual`": (None, False),
}


def fock_builds(name: str, residual: Any, allow_repelling: bool) -> tuple[int | None, float]:
    sol = jaxcaa.fixed_point(
        *molecules.fock_map(molecules.mean_field(name)),
        has_aux=True,
        stop=lambda fock, new, aux: np.linalg.norm(aux[0]) <= molecules.TOLERANCE,
        residual=residual,
        method=jaxcaa.Adaptive(allow_repelling=allow_repelling),
        max_evals=molecules.MAX_BUILDS,
        jit=False,
    )
    return int(sol.num_evals) + 1 if sol.converged else None, sol.aux[1]


def molecule_table() -> str:
    rows, counts, agrees = [], [], []
    for name in molecules.MOLECULES:
        ours = [fock_builds(name, *setting) for setting in SETTINGS.values()]
        theirs = [molecules.by_diis(molecules.mean_field(name), space) for space in DIIS_SPACES]
        builds, energies = [n for n, _ in ours + theirs], [found for n, found in theirs if n]
        excess = ours[0][1] - min(energies) if builds[0] and energies else None
        if all(builds):
            counts.append(builds)
            agrees.append(abs(excess) < 1e-6)
        rows.append([name, *(n or "-" for n in builds), "" if excess is None else f"{excess:+.0e}"])
        report.progress(str(rows[-1]))
    for title, chosen in (
        ("**over the best DIIS**, where all converge", np.array(counts)),
        ("the same, where the energies agree", np.array(counts)[agrees]),
    ):
        means = np.array([report.geometric_mean(column) for column in chosen.T])
        rows.append([title, *(f"{m:.2f}x" for m in means / means[len(SETTINGS) :].min()), ""])
    report.headline("fields", f"{rows[-1][1]} its Fock builds, where both reach the same energy")
    header = ["Fock builds", *SETTINGS, *(f"DIIS, space {space}" for space in DIIS_SPACES)]
    return report.table([*header, "first column's energy minus DIIS's, hartree"], rows)


def main() -> None:
    with jax.enable_x64(True):
        report.publish("fields", molecule_table(), peers=["pyscf"])


if __name__ == "__main__":
    main()
