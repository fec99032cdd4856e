"""Plain iteration as anyone would write it, with nothing but a test on the residual."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bench.peers.calls import Result


def run_plain(
    fn: Callable[..., jax.Array], x0: jax.Array, *args: Any, rtol: float, max_evals: int = 100_000
) -> Result:
    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, count = carry
        image = fn(x, *args)
        return image, jnp.sqrt(jnp.sum((image - x) ** 2)), count + 1

    first = step((x0, None, 0))
    x, norm, count = jax.lax.while_loop(
        lambda carry: (carry[1] > rtol * first[1]) & (carry[2] < max_evals), step, first
    )
    return Result(x, count, norm <= rtol * first[1])


def plain_sweeps(solve: Callable[[Any], Result], members: int) -> dict[str, Callable[..., Result]]:
    """Each way to run `solve` on a batch. Which is fastest depends on the map and the device."""
    ways = {"vmap": jax.vmap(solve), "one by one": functools.partial(jax.lax.map, solve)}
    for size in (16, 128, 1024):
        if size < members:
            ways[f"batches of {size}"] = functools.partial(jax.lax.map, solve, batch_size=size)
    return ways
