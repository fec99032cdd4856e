"""A lasso path of 100 unknowns, along which the set of zeros changes."""

import numpy as np


def lasso_problem():
    """The proximal gradient step, and the penalties."""
    rng = np.random.default_rng(5)
    A = rng.normal(size=(50, 100)) + 0.7 * rng.normal(size=(50, 1))
    y, step = A[:, :8] @ rng.normal(size=8) + rng.normal(size=50), np.linalg.norm(A, 2) ** -2

    def fn(w, penalty):
        z = w - step * A.T @ (A @ w - y)
        return np.sign(z) * np.maximum(abs(z) - step * penalty, 0)

    return fn, abs(A.T @ y).max() * np.geomspace(0.5, 0.01, 16)
