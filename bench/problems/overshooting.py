"""Self-consistent fields and coupled solvers on which plain steps overshoot, in NumPy."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.optimize
from scipy.special import expit, softmax

Problem = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


def metallic_slab(sites: int, coupling: float, temperature: float, seed: int = 0) -> Problem:
    """Electrons hop along a chain of layers with a vacuum, and repel by the Hartree potential."""
    rng, place = np.random.default_rng(seed), np.arange(sites)
    is_metal = abs(place - sites / 2) < 0.35 * sites
    ions = is_metal * (0.4 + 0.05 * rng.normal(size=sites))
    bare = np.diag(2.0 * ~is_metal + 0.2 * rng.normal(size=sites))
    bare -= np.eye(sites, k=1) + np.eye(sites, k=-1)
    coulomb = -coupling * abs(place - place[:, None]) / 2

    def step(density: np.ndarray) -> np.ndarray:
        if not np.isfinite(density).all():
            return density * np.nan
        levels, orbitals = np.linalg.eigh(bare + np.diag(coulomb @ (density - ions)))

        def filling(fermi: float) -> np.ndarray:
            return expit((fermi - levels) / temperature)

        fermi = scipy.optimize.brentq(
            lambda mu: filling(mu).sum() - ions.sum(), levels[0] - 9, levels[-1] + 9, xtol=1e-15
        )
        return orbitals**2 @ filling(fermi)

    return step, ions


def screened_charges(side: int, screening: float, seed: int = 0) -> Problem:
    """Thomas-Fermi electrons round charged defects in a periodic square. `x` is the potential."""
    rng = np.random.default_rng(seed)
    defects = rng.normal(size=(side, side)) * (rng.random((side, side)) < 0.02)
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    laplacian = waves + waves[:, None]
    laplacian[0, 0] = np.inf

    def step(potential: np.ndarray) -> np.ndarray:
        charge = defects - screening * np.logaddexp(0, 1 + potential) ** 1.5
        return np.fft.ifft2(np.fft.fft2(charge) / laplacian).real

    return step, np.zeros((side, side))


def added_mass(size: int, ratio: float, stiffening: float, seed: int = 0) -> Problem:
    """A fluid and an elastic wall, solved in turn. The fluid is `ratio` times the heavier."""
    rng, place = np.random.default_rng(seed), np.linspace(0, 1, size)
    laplacian = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * size**2
    fluid = ratio * np.pi**2 * np.linalg.inv(laplacian)
    compliance = np.linalg.inv(np.eye(size) + 1e-4 * laplacian)
    inflow = 2 * (1 - place) + 3 * np.exp(-((place - rng.random()) ** 2) / 0.01)

    def step(wall: np.ndarray) -> np.ndarray:
        pressure = inflow - fluid @ (wall * (1 + 0.2 * np.tanh(wall)))
        return compliance @ (pressure / (1 + stiffening * np.tanh(wall) ** 2))

    return step, np.zeros(size)


def liquid(density: float, stiffness: float, seed: int = 0) -> Problem:
    """The Ornstein-Zernike equation of soft spheres, with the hypernetted-chain closure."""
    size, spacing = 255, 0.04 + 0.002 * seed
    r, k = spacing * np.arange(1, size + 1), np.pi * np.arange(1, size + 1) / (spacing * (size + 1))
    potential = stiffness * np.maximum(1 - r, 0) ** 2

    def step(indirect: np.ndarray) -> np.ndarray:
        direct = np.exp(indirect - potential) - 1 - indirect
        waves = 2 * np.pi * spacing * scipy.fft.dst(r * direct, 1) / k
        waves = density * waves**2 / (1 - density * waves)
        return k[0] * scipy.fft.dst(k * waves, 1) / (4 * np.pi**2 * r)

    return step, np.zeros(size)


def market(goods: int, elasticity: float, seed: int = 0) -> Problem:
    """An exchange economy. Each log price rises by its excess demand, which overreacts."""
    rng = np.random.default_rng(seed)
    tastes = rng.normal(size=(20, goods)) * np.sqrt(elasticity)
    owned = rng.lognormal(size=(20, goods))

    def step(logs: np.ndarray) -> np.ndarray:
        prices = np.exp(logs)
        spending = (owned @ prices) @ softmax(tastes + (1 - elasticity) * logs, 1)
        raised = np.log(spending / owned.sum(0))
        return raised - raised.mean()

    return step, np.zeros(goods)


def congestion(routes: int, sensitivity: float, seed: int = 0) -> Problem:
    """Drivers choose routes by a logit of delays, which grow as the fourth power of the flows."""
    rng = np.random.default_rng(seed)
    uses = rng.random((routes // 2, routes)) < 0.2
    free, capacity = rng.uniform(1, 2, len(uses)), rng.uniform(0.1, 0.3, len(uses))
    length = 8 - free @ uses + rng.normal(size=routes) / 2

    def step(shares: np.ndarray) -> np.ndarray:
        delays = free * (1 + 0.15 * (uses @ shares / capacity) ** 4)
        return softmax(-sensitivity * (length + delays @ uses))

    return step, np.full(routes, 1 / routes)


def radiating_rod(size: int, emission: float, seed: int = 0) -> Problem:
    """Conduction is solved exactly, with the radiation of the last temperatures."""
    heating = 1 + np.random.default_rng(seed).random(size)
    laplacian = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * size**2
    conduction = np.linalg.inv(laplacian)
    return lambda T: 1 + emission * conduction @ (heating - T**4), np.ones(size)


def broyden_tridiagonal(size: int, seed: int = 0) -> Problem:
    def step(x: np.ndarray) -> np.ndarray:
        return x - ((3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1)

    return step, np.full(size, -1 - 0.1 * seed)


OVERSHOOTING: dict[str, Callable[..., Problem]] = {
    "thin slab": functools.partial(metallic_slab, 30, 0.5, 0.1),
    "thick slab": functools.partial(metallic_slab, 120, 1, 0.1),
    "cold slab": functools.partial(metallic_slab, 80, 1, 0.02),
    "screened charges": functools.partial(screened_charges, 32, 1),
    "screened charges, long": functools.partial(screened_charges, 64, 0.3),
    "light wall": functools.partial(added_mass, 100, 10, 0.3),
    "very light wall": functools.partial(added_mass, 100, 300, 3),
    "soft liquid": functools.partial(liquid, 5, 40),
    "dense liquid": functools.partial(liquid, 1.2, 300),
    "market prices": functools.partial(market, 30, 5),
    "elastic market": functools.partial(market, 60, 20),
    "congestion": functools.partial(congestion, 40, 3),
    "heavy congestion": functools.partial(congestion, 60, 20),
    "radiating rod": functools.partial(radiating_rod, 60, 300),
    "Broyden's tridiagonal": functools.partial(broyden_tridiagonal, 10),
}
