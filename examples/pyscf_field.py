"""A self-consistent field in PySCF: copper hydride with the PBE functional, against its DIIS."""

import time
from typing import Any

import numpy as np
from pyscf import dft, gto

import jaxcaa

molecule = gto.M(atom="Cu 0 0 0; H 0 0 1.463", basis="def2-svp", verbose=0)
field = dft.RKS(molecule, xc="pbe")
field.grids.level = 1
field.grids.build()
core, overlap = field.get_hcore(), field.get_ovlp()
values, vectors = np.linalg.eigh(overlap)
basis = vectors / np.sqrt(values)  # orthonormal, so that norms of matrices mean something


def commutator(fock: np.ndarray, density: np.ndarray) -> np.ndarray:
    product = basis.T @ fock @ density @ overlap @ basis
    return product - product.T


def next_fock(fock: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    levels, vectors = np.linalg.eigh(fock)
    density = field.make_rdm1(basis @ vectors, field.get_occ(levels))
    potential = field.get_veff(molecule, density)
    energy = field.energy_tot(density, core, potential)
    aux = {"energy": energy, "commutator": commutator(core + potential, density)}
    return basis.T @ (core + potential) @ basis, aux


def by_jaxcaa() -> tuple[int, float]:
    first = basis.T @ (core + field.get_veff(molecule, field.get_init_guess())) @ basis
    sol = jaxcaa.fixed_point(
        next_fock,
        first,
        has_aux=True,
        residual=lambda fock, new, aux: aux["commutator"],
        rtol=0,
        atol=1e-7,
        jit=False,
    )
    assert sol.converged, sol.status
    return sol.num_evals + 1, sol.aux["energy"]


def by_diis() -> tuple[int, float]:
    solver = field.copy()
    solver.check_convergence = lambda now: (
        np.linalg.norm(commutator(now["fock"], now["dm"])) <= 1e-7
    )
    solver.run(conv_check=False)
    assert solver.converged
    return solver.cycles + 1, solver.e_tot


energies = []
for name, solve in (("jaxcaa, first call", by_jaxcaa), ("jaxcaa", by_jaxcaa), ("DIIS", by_diis)):
    start = time.perf_counter()
    builds, energy = solve()
    print(
        f"{name}: {builds} Fock builds, {time.perf_counter() - start:.2f} s, {energy:.8f} hartree"
    )
    energies.append(energy)
np.testing.assert_allclose(energies, energies[-1], rtol=0, atol=1e-8)
