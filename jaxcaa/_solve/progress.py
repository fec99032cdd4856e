"""Opt-in progress lines: the package's only host callback."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa._batching import max_in_batch
from jaxcaa._solve.monitor import Monitor

_SECONDS_BETWEEN_LINES = 1.0


class ProgressPrinter:
    """Prints the first evaluation, the last, and one a second. A batch shows its worst member."""

    def __init__(self) -> None:
        self._last_line = -float("inf")

    def __call__(self, seen: Monitor) -> None:
        relative = jnp.where(seen.best_norm == 0, 0, seen.best_norm / seen.first_norm)
        values = seen.num_evals, seen.best_norm, relative, seen.running
        jax.debug.callback(self._print, *map(max_in_batch, values))

    def _print(self, num_evals: Array, norm: Array, relative: Array, running: Array) -> None:
        now, count = time.monotonic(), int(np.asarray(num_evals))
        if count > 1 and np.asarray(running) and now < self._last_line + _SECONDS_BETWEEN_LINES:
            return
        self._last_line = now
        print(
            f"jaxcaa: evaluation {count}, best residual {float(norm):.3e} "
            f"({float(relative):.1e} of the first)",
            flush=True,
        )
