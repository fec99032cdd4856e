"""Self-consistent fields in PySCF, as maps from a Fock matrix to the next."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import dft, gto, scf

TOLERANCE, MAX_BUILDS = 1e-7, 200


def chain(length: int, spacing: float) -> str:
    return "; ".join(f"H 0 0 {spacing * i}" for i in range(length))


# Atoms in ångström, basis, unpaired electrons, and the functional or None for Hartree-Fock.
MOLECULES = {
    "water": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "cc-pvdz", 0, None),
    "CO": ("C 0 0 0; O 0 0 1.128", "cc-pvdz", 0, "pbe"),
    "OH radical": ("O 0 0 0; H 0 0 0.97", "cc-pvdz", 1, None),
    "O2 triplet": ("O 0 0 0; O 0 0 1.208", "cc-pvdz", 2, None),
    "stretched H12": (chain(12, 2.2), "6-31g", 0, None),
    "CuH": ("Cu 0 0 0; H 0 0 1.463", "def2-svp", 0, "pbe"),
    "ZnO": ("Zn 0 0 0; O 0 0 1.705", "def2-svp", 0, None),
    "stretched LiF": ("Li 0 0 0; F 0 0 3.5", "6-31g", 0, "lda"),
    "stretched LiF, Hartree-Fock": ("Li 0 0 0; F 0 0 5", "6-31g", 0, None),
    "stretched water": ("O 0 0 0; H 0 2 1.55; H 0 -2 1.55", "6-31g", 0, None),
    "stretched CN": ("C 0 0 0; N 0 0 1.6", "6-31g", 1, None),
    "stretched H12, LDA": (chain(12, 3.0), "6-31g", 0, "lda"),
    "stretched H20": (chain(20, 3.0), "sto-3g", 0, None),
    "TiO": ("Ti 0 0 0; O 0 0 1.62", "6-31g", 2, "lda"),
    "CrC": ("Cr 0 0 0; C 0 0 2.0", "6-31g", 0, None),
    "FeO": ("Fe 0 0 0; O 0 0 1.616", "6-31g", 4, None),
    "NiO": ("Ni 0 0 0; O 0 0 1.627", "6-31g", 2, None),
}


def mean_field(name: str) -> Any:
    atoms, basis, spin, functional = MOLECULES[name]
    molecule = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    if functional is None:
        return scf.HF(molecule)
    field = dft.KS(molecule, xc=functional)
    field.grids.level = 1
    return field


def orthonormal_basis(field: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh(field.get_ovlp())
    return vectors / np.sqrt(values)


def commutator(field: Any, fock: np.ndarray, density: np.ndarray) -> np.ndarray:
    basis, product = orthonormal_basis(field), fock @ density @ field.get_ovlp()
    return basis.T @ (product - product.swapaxes(-1, -2)) @ basis


def fock_map(field: Any) -> tuple[Callable[[np.ndarray], Any], np.ndarray]:
    """The map, whose `aux` is the commutator and the energy; and the start, one build."""
    core, basis = field.get_hcore(), orthonormal_basis(field)

    def step(fock: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, float]]:
        energies, vectors = np.linalg.eigh(fock)
        orbitals = basis @ vectors
        density = field.make_rdm1(orbitals, field.get_occ(energies, orbitals))
        potential = field.get_veff(field.mol, density)
        aux = (
            commutator(field, core + potential, density),
            field.energy_tot(density, core, potential),
        )
        return basis.T @ (core + potential) @ basis, aux

    return step, basis.T @ (core + field.get_veff(field.mol, field.get_init_guess())) @ basis


def by_diis(field: Any, space: int) -> tuple[int | None, float]:
    """Fock builds of PySCF's own loop, or None if it fails; and its energy."""
    builds = [1]

    def is_converged(state: dict[str, Any]) -> bool:
        builds[0] += 1
        return np.linalg.norm(commutator(field, state["fock"], state["dm"])) <= TOLERANCE

    field.run(
        check_convergence=is_converged, conv_check=False, max_cycle=MAX_BUILDS, diis_space=space
    )
    return builds[0] if field.converged else None, field.e_tot
