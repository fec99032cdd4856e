"""Print a solve's progress through a host callback, if the user asks for it."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import trees
from jaxcaa._arrays.batching import max_in_batch
from jaxcaa._stopping.result import Result

_SECONDS_BETWEEN_LINES = 1.0


class ProgressPrinter:
    """Prints the first evaluation, the last, and one a second. A batch shows its worst member."""

    def __init__(self) -> None:
        self._last_line = -float("inf")

    def __call__(self, result: Result, first_norm: Array) -> None:
        norm = result.best.norm
        running = result.is_running
        values = result.num_evals, norm, norm * trees.reciprocal(first_norm), result.error, running
        if isinstance(norm, Array):
            jax.debug.callback(self._print, *map(max_in_batch, values))
        else:
            self._print(*values)

    def _print(
        self, num_evals: Array, norm: Array, relative: Array, error: Array, running: Any
    ) -> None:
        now = time.monotonic()
        count = int(np.asarray(num_evals))
        if count > 1 and np.asarray(running) and now < self._last_line + _SECONDS_BETWEEN_LINES:
            return
        self._last_line = now
        print(
            f"jaxcaa: evaluation {count}, best residual {float(norm):.3e} "
            f"({float(relative):.1e} of the first), estimated error {float(error):.1e}",
            flush=True,
        )
