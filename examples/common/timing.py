"""The examples' stopwatch."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    result: Any
    first: float  # seconds, with tracing and compiling
    later: float  # the best of the calls after that

    def __str__(self) -> str:
        return f"first call {self.first:.2f} s, later {1e3 * self.later:.1f} ms"


def timed(
    function: Callable[..., Any], *arguments: Any, repeats: int = 3, anew: bool = True
) -> Timed:
    """With `anew`, the first call finds nothing compiled."""
    if anew:
        jax.clear_caches()
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - start)
    return Timed(result, seconds[0], min(seconds[1:]))
