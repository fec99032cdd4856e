"""A sequence in PySCF: stretch a bond of water, against DIIS. Both start from the last density."""

import time
from typing import Any

import numpy as np
from pyscf import dft, gto

import jaxcaa

LENGTHS = np.linspace(0.9, 1.3, 21)  # in ångström


class Water:
    """In Löwdin's orthonormal basis, which follows the atoms smoothly."""

    def __init__(self, length: float) -> None:
        atoms = f"O 0 0 0; H 0 0 {length}; H 0.93 0 -0.24"
        self.field = dft.RKS(gto.M(atom=atoms, basis="6-31g", verbose=0), xc="pbe")
        self.field.grids.level = 1
        self.core, self.overlap = self.field.get_hcore(), self.field.get_ovlp()
        values, vectors = np.linalg.eigh(self.overlap)
        self.basis = vectors / np.sqrt(values) @ vectors.T

    def commutator_norm(self, fock: np.ndarray, density: np.ndarray) -> float:
        product = self.basis @ fock @ density @ self.overlap @ self.basis
        return np.linalg.norm(product - product.T)

    def next_density(self, orthonormal: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        density = self.basis @ orthonormal @ self.basis
        potential = self.field.get_veff(dm=density)
        occupied = np.linalg.eigh(self.basis @ (self.core + potential) @ self.basis)[1][:, :5]
        energy = self.field.energy_tot(density, self.core, potential)
        commutator = self.commutator_norm(self.core + potential, density)
        return 2 * occupied @ occupied.T, {"energy": energy, "commutator": commutator}

    def from_density(self, density: np.ndarray) -> np.ndarray:
        root = self.overlap @ self.basis
        return root @ density @ root


def is_consistent(density: np.ndarray, new: np.ndarray, aux: dict[str, float]) -> bool:
    """A mix of densities may commute with its Fock matrix and yet be no projector."""
    return aux["commutator"] <= 1e-7 and abs(density @ density - 2 * density).max() <= 1e-7


def by_jaxcaa(density: np.ndarray, history: Any) -> Any:
    for water in map(Water, LENGTHS):
        sol = jaxcaa.fixed_point(
            water.next_density,
            density,
            has_aux=True,
            stop=is_consistent,
            history=history,
            jit=False,
        )
        assert sol.converged, sol.status
        density, history = sol.value, sol.history
        yield sol.num_evals, sol.aux["energy"]


def by_diis(density: np.ndarray) -> Any:
    for water in map(Water, LENGTHS):
        solver, norm = water.field, water.commutator_norm
        solver.check_convergence = lambda now, norm=norm: norm(now["fock"], now["dm"]) <= 1e-7
        solver.conv_check, solver.diis_space = False, 12
        solver.kernel(water.basis @ density @ water.basis)
        assert solver.converged
        density = water.from_density(solver.make_rdm1())
        yield solver.cycles + 1, solver.e_tot


first = Water(LENGTHS[0])
guess = first.from_density(first.field.get_init_guess())
scans = {
    "jaxcaa with a history": by_jaxcaa(guess, jaxcaa.empty_history(guess)),
    "jaxcaa": by_jaxcaa(guess, None),
    "DIIS": by_diis(guess),
}
curves = []
for name, scan in scans.items():
    start = time.perf_counter()
    builds, energies = zip(*scan, strict=True)
    print(f"{name}: {sum(builds)} Fock builds, {time.perf_counter() - start:.1f} s")
    curves.append(energies)
np.testing.assert_allclose(curves[:2], [curves[2]] * 2, rtol=0, atol=1e-6)
