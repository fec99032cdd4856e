"""Problems of 1e4 to 1e6 unknowns. Each is a map, a start and the map's further arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

Large = tuple[Callable[..., jax.Array], jax.Array, tuple[Any, ...]]


def neighbours(u: jax.Array) -> jax.Array:
    """The sum over each cell's neighbours, with zeros outside."""
    padded, inside, total = jnp.pad(u, 1), [slice(1, -1)] * u.ndim, 0
    for axis in range(u.ndim):
        for part in (slice(None, -2), slice(2, None)):
            total += padded[(*inside[:axis], part, *inside[axis + 1 :])]
    return total


def smooth_field(seed: int, shape: tuple[int, ...], width: float) -> np.ndarray:
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return field / field.std()


def reaction_diffusion() -> Large:
    """Jacobi sweeps for a steady state with a cubic reaction, on a 128 x 128 grid."""

    def step(u: jax.Array, source: jax.Array) -> jax.Array:
        return (neighbours(u) + 0.01 * source) / (4.002 + 0.01 * u**2)

    return step, jnp.zeros((128, 128)), (jnp.asarray(smooth_field(0, (128, 128), 6)),)


def heat_step() -> Large:
    """Jacobi sweeps for one implicit step of the heat equation, on a 100 x 100 x 100 grid."""
    before = jnp.asarray(smooth_field(1, (100, 100, 100), 3))
    return lambda u, before: (before + 20 * neighbours(u)) / 121, before, (before,)


def plume() -> Large:
    """Jacobi sweeps for upwind convection and diffusion on a 192 x 192 grid: not symmetric."""

    def step(u: jax.Array, source: jax.Array) -> jax.Array:
        upstream = jnp.pad(u, ((1, 0), (0, 0)))[:-1]
        return (neighbours(u) + 0.3 * upstream + source) / 4.3

    return step, jnp.zeros((192, 192)), (jnp.asarray(smooth_field(7, (192, 192), 5)),)


def deblurring() -> Large:
    """Landweber steps with a ridge, on a 256 x 256 image blurred by a Gaussian."""
    frequencies = np.fft.fftfreq(256)[:, None] ** 2 + np.fft.rfftfreq(256) ** 2
    blur, image = np.exp(-80 * frequencies), np.sign(smooth_field(2, (256, 256), 8))

    def step(x: jax.Array, seen: jax.Array) -> jax.Array:
        return x - jnp.fft.irfft2(blur * (blur * jnp.fft.rfft2(x) - seen)) - 0.003 * x

    return step, jnp.zeros((256, 256)), (jnp.asarray(blur * np.fft.rfft2(image)),)


def denoising() -> Large:
    """Gradient steps on a smoothed total variation, for a 384 x 384 image."""
    noise = np.random.default_rng(3).normal(size=(384, 384))
    noisy = jnp.asarray(np.sign(smooth_field(3, (384, 384), 10)) + 0.5 * noise)

    def energy(u: jax.Array, noisy: jax.Array) -> jax.Array:
        slopes = (jnp.roll(u, 1, 0) - u) ** 2 + (jnp.roll(u, 1, 1) - u) ** 2
        return jnp.sum((u - noisy) ** 2 / 2 + jnp.sqrt(slopes + 0.05**2))

    return lambda u, noisy: u - jax.grad(energy)(u, noisy) / 161, noisy, (noisy,)


def label_spreading() -> Large:
    """Labels spread over a graph of 100,000 nodes, most of whose edges are short."""
    rng, n = np.random.default_rng(4), 100_000
    edges = (np.arange(n) + rng.standard_cauchy((4, n)).astype(int) * 3 + 1) % n
    sources, targets = np.tile(np.arange(n), 4), edges.ravel()
    sources, targets = np.r_[sources, targets], np.r_[targets, sources]
    degrees, labels = np.bincount(sources), rng.choice([-1.0, 0, 1], n, p=[0.01, 0.98, 0.01])
    weights = 0.99 / np.sqrt(degrees[sources] * degrees[targets])

    def step(x: jax.Array, *graph: jax.Array) -> jax.Array:
        sources, targets, weights, labels = graph
        return labels.at[sources].add(weights * x[targets])

    return step, jnp.zeros(n), tuple(map(jnp.asarray, (sources, targets, weights, labels)))


def grid_world() -> Large:
    """Soft value iteration with four moves on a 150 x 150 torus, discount 0.99."""

    def step(v: jax.Array, reward: jax.Array) -> jax.Array:
        moves = jnp.stack([jnp.roll(v, shift, axis) for shift in (-1, 1) for axis in (0, 1)])
        return reward + 0.99 * (jax.nn.logsumexp(moves, 0) - np.log(4))

    return step, jnp.zeros((150, 150)), (jnp.asarray(0.02 * smooth_field(5, (150, 150), 4)),)


def batched_layer() -> Large:
    """An equilibrium layer of width 256 and norm 0.995, for a batch of 256 inputs."""
    rng = np.random.default_rng(6)
    w = rng.normal(size=(256, 256))
    w, inputs = 0.995 * (w + w.T) / np.linalg.norm(w + w.T, 2), 0.03 * rng.normal(size=(256, 256))
    arguments = jnp.asarray(w), jnp.asarray(inputs)
    return lambda z, w, inputs: jnp.tanh(z @ w + inputs), jnp.zeros((256, 256)), arguments


LARGE_PROBLEMS: dict[str, Callable[[], Large]] = {
    make.__name__: make
    for make in (
        reaction_diffusion,
        plume,
        grid_world,
        deblurring,
        batched_layer,
        label_spreading,
        denoising,
        heat_step,
    )
}
