"""Plain iteration as anyone would write it, with nothing but a test on the residual."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bench.peers.libraries import Result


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
