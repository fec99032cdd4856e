"""A metallic self-consistent field in JAX, with an iterative eigensolver inside the map.

Electrons move along a periodic chain of 32 atoms, in the field of the ions and of each other. In a
metal, long waves of charge slosh back and forth. Kerker's preconditioner damps them in each step,
and his metric makes them count more in the choice of the weights. The eigensolver starts from the
orbitals in `carry`, and its tolerance there tightens as the residual falls. The peer is Pulay
mixing around the same map, as plane-wave codes do it. All units are atomic.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from common.timing import timed

import jaxcaa

jax.config.update("jax_enable_x64", True)
ATOMS, POINTS, SPACING, TEMPERATURE = 32, 384, 6.0, 0.002
ELECTRONS, BANDS, LENGTH = ATOMS, ATOMS + 20, ATOMS * SPACING
WAVES = 2 * np.pi * np.fft.rfftfreq(POINTS, LENGTH / POINTS)
SQUARES = np.where(WAVES > 0, WAVES**2, np.inf)  # the total charge never changes
COULOMB, KERKER, METRIC = 0.4 * np.pi / SQUARES, 1 / (1 + 0.7 / SQUARES), 1 + 0.7 / SQUARES

rng = np.random.default_rng(0)
places = SPACING * (np.arange(ATOMS) + rng.uniform(-0.1, 0.1, ATOMS))
spectrum = np.exp(-2 * WAVES**2 - 1j * WAVES * places[:, None]).sum(0)
IONS, UNIFORM = np.fft.irfft(spectrum) * POINTS / LENGTH, np.full(POINTS, ELECTRONS / LENGTH)


def filtered(factors: Any, rows: Any) -> jax.Array:
    return jnp.fft.irfft(factors * jnp.fft.rfft(rows))


GUESS = np.linalg.qr(filtered(1 / (1 + 4 * WAVES**2) ** 2, rng.normal(size=(BANDS, POINTS))).T)[0].T


def density_of(levels: jax.Array, orbitals: jax.Array) -> jax.Array:
    def filling(fermi: jax.Array) -> jax.Array:
        return jax.nn.sigmoid((fermi - levels) / TEMPERATURE)

    def bisect(_: Any, ends: jax.Array) -> jax.Array:
        return ends.at[(filling(ends.mean()).sum() > ELECTRONS).astype(int)].set(ends.mean())

    fermi = jax.lax.fori_loop(0, 60, bisect, levels[np.array([0, -1])]).mean()
    return filling(fermi) @ orbitals**2 * POINTS / LENGTH


def lowest_states(potential: jax.Array, orbitals: jax.Array, tolerance: jax.Array) -> Any:
    """Block LOBPCG: the levels, the orbitals, and the iterations. It makes at least one."""

    def hamiltonian(rows: jax.Array) -> jax.Array:
        return filtered(WAVES**2 / 2, rows) + potential * rows

    def errors(rows: jax.Array) -> jax.Array:
        images = hamiltonian(rows)
        return images - images @ rows.T @ rows

    def improve(now: Any) -> Any:
        _, orbitals, count, before = now
        search = filtered(1 / (0.2 + WAVES**2 / 2), errors(orbitals))
        basis = jnp.linalg.qr(jnp.concatenate([orbitals, search, before]).T)[0].T
        levels, vectors = jnp.linalg.eigh(basis @ hamiltonian(basis).T)
        return levels[:BANDS], vectors[:, :BANDS].T @ basis, count + 1, orbitals

    def goes_on(now: Any) -> jax.Array:
        # The highest bands are empty, and only help the others to converge.
        worst = jnp.linalg.norm(errors(now[1])[: BANDS - 6], axis=1).max()
        return (now[2] == 0) | (worst > tolerance) & (now[2] < 100)

    return jax.lax.while_loop(goes_on, improve, (jnp.zeros(BANDS), orbitals, 0, GUESS))[:3]


class Carry(NamedTuple):
    orbitals: Any = GUESS
    tolerance: Any = 1e-3
    iterations: Any = 0  # of the eigensolver, in all
    excess: Any = 0 * UNIFORM  # of the new density over the old


def step(density: jax.Array, carry: Carry, is_warm: bool = True) -> tuple[jax.Array, Carry]:
    start, potential = carry.orbitals if is_warm else GUESS, filtered(COULOMB, density - IONS)
    levels, orbitals, count = lowest_states(potential, start, carry.tolerance)
    excess = density_of(levels, orbitals) - density
    tolerance = jnp.clip(1e-3 * abs(excess).max(), 1e-13, carry.tolerance)
    new = Carry(orbitals, tolerance, carry.iterations + count, excess)
    return density + 0.8 * filtered(KERKER, excess), new


def weighted(density: Any, new: Any, carry: Carry) -> jax.Array:
    return filtered(np.sqrt(METRIC), carry.excess)


@functools.partial(jax.jit, static_argnums=(1, 2))
def by_jaxcaa(density: jax.Array, is_warm: bool, residual: Any = weighted) -> Any:
    stop = lambda *given: jnp.linalg.norm(weighted(*given)) <= 1e-9  # noqa: E731
    sol = jaxcaa.fixed_point(step, density, (is_warm,), carry=Carry(), residual=residual, stop=stop)
    return jnp.where(sol.converged, sol.value, jnp.nan), sol.num_evals, sol.aux.iterations


@jax.jit
def measured_step(density: jax.Array, carry: Carry) -> Any:
    new, carry = step(density, carry)
    return new, carry, weighted(density, new, carry)


def by_pulay(density: np.ndarray, memory: int) -> Any:
    carry, images, residuals = jax.tree.map(np.asarray, Carry()), [], []
    for count in range(1, 200):
        image, carry, residual = measured_step(density, carry)
        if np.linalg.norm(residual) <= 1e-9:
            return density, count, carry.iterations
        images, residuals = [*images[-memory:], image], [*residuals[-memory:], residual]
        weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residual)[0]
        density = np.asarray(image) - weights @ np.diff(images, axis=0)
    raise AssertionError("Pulay mixing did not converge")


def exact_excess(density: np.ndarray) -> np.ndarray:
    """By dense diagonalisation, in NumPy and SciPy."""
    kinetic = np.fft.irfft(WAVES**2 / 2 * np.fft.rfft(np.eye(POINTS)))
    potential = np.fft.irfft(COULOMB * np.fft.rfft(density - IONS))
    levels, orbitals = np.linalg.eigh(kinetic + np.diag(potential))
    filling = lambda fermi: scipy.special.expit((fermi - levels) / TEMPERATURE)  # noqa: E731
    fermi = scipy.optimize.brentq(lambda mu: filling(mu).sum() - ELECTRONS, -9, 9, xtol=1e-16)
    return orbitals**2 @ filling(fermi) * POINTS / LENGTH - density


runs = {
    "jaxcaa": timed(by_jaxcaa, UNIFORM, True, repeats=1),
    "jaxcaa, cold inner solves": timed(by_jaxcaa, UNIFORM, False, repeats=1),
    "jaxcaa, without the metric": timed(by_jaxcaa, UNIFORM, True, None, repeats=1),
}
memory = min((5, 8, 12, 20), key=lambda memory: by_pulay(UNIFORM, memory)[1])
runs[f"Pulay mixing, at its best memory, {memory}"] = timed(by_pulay, UNIFORM, memory, repeats=1)
for name, run in runs.items():
    density, evaluations, iterations = run.result
    print(f"{name}: {evaluations} evaluations, {iterations} inner iterations; {run}")
    np.testing.assert_allclose(exact_excess(np.asarray(density)), 0, atol=1e-8)
assert runs["jaxcaa"].result[2] <= runs["jaxcaa, cold inner solves"].result[2] / 2
