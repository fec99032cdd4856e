"""IQN-ILS, the quasi-Newton method of coupled solvers, which reuses the pairs of earlier steps."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

MOST_COLUMNS, MAX_EVALS = 100, 500


class IqnIls:
    """A pair is dropped if less than the share `least_new` of it is not in newer ones."""

    def __init__(self, reused_steps: int, least_new: float) -> None:
        self.reused_steps, self.least_new, self.step = reused_steps, least_new, 0
        self.pairs: list[tuple[int, np.ndarray, np.ndarray]] = []  # the newest first

    def solve(
        self, fn: Callable[[np.ndarray], np.ndarray], x: np.ndarray, stop: Callable[..., bool]
    ) -> tuple[np.ndarray, int | None]:
        """The last point, and the evaluations that it took if it passed."""
        self.step, last = self.step + 1, None
        self.pairs = [pair for pair in self.pairs if pair[0] >= self.step - self.reused_steps]
        for count in range(1, MAX_EVALS + 1):
            if not np.isfinite(image := fn(x)).all():
                break
            if last is not None:
                self.pairs.insert(0, (self.step, image - x - last[0], image - last[1]))
            if stop(x, image, None):
                return x, count
            last = image - x, image
            x = image + self._correction(image - x)
        return x, None

    def _correction(self, residual: np.ndarray) -> np.ndarray:
        if not (pairs := self.pairs[:MOST_COLUMNS]):
            return np.zeros_like(residual)
        # In these coordinates the vectors are short, and have the same inner products.
        *columns, aim = np.linalg.qr(np.array([*(p[1] for p in pairs), residual]).T, "r").T
        basis, kept = np.zeros((len(pairs), len(aim))), []
        for i, column in enumerate(columns):
            new = column - basis @ column @ basis
            new -= basis @ new @ basis
            if (squared := new @ new) > self.least_new**2 * (column @ column):
                basis[i] = new / squared**0.5
                kept.append(i)
        self.pairs, basis = [pairs[i] for i in kept], basis[kept]
        if not kept:
            return np.zeros_like(residual)
        weights = scipy.linalg.solve_triangular(basis @ np.array(columns)[kept].T, -basis @ aim)
        return weights @ np.array([pair[2] for pair in self.pairs])
