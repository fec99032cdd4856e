"""The accelerators that each field already uses, in NumPy, behind one way of counting."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

Map = Callable[[np.ndarray], np.ndarray]
MAX_EVALS, UNSOLVED = 5000, 10_000


class Stop(Exception):
    pass


def run(
    drive: Callable[..., None], fn: Any, x0: Any, rtol: float, **settings: Any
) -> tuple[np.ndarray, int, bool]:
    """Let `drive(flat map, flat x0)` run until `|F(x) - x| <= rtol |F(x0) - x0|`, or it fails."""
    norms, last, fn = [], np.array(x0).ravel(), jax.jit(fn)

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal last
        last, fx = x.copy(), np.array(fn(x.astype(x0.dtype).reshape(x0.shape))).ravel()
        norms.append(np.linalg.norm(fx - x))
        if norms[-1] <= rtol * norms[0] or len(norms) == MAX_EVALS:
            raise Stop
        return fx

    if (objective := settings.get("objective")) is not None:
        settings["objective"] = lambda x: float(objective(x.reshape(x0.shape)))
    failures = Stop, ValueError, ArithmeticError, scipy.optimize.NoConvergence
    with contextlib.suppress(*failures), warnings.catch_warnings(action="ignore"):
        drive(counted, last.copy(), **settings)
    return last.reshape(x0.shape), len(norms), norms[-1] <= rtol * norms[0]


def count(drive: Callable[..., None], fn: Any, x0: Any, rtol: float, **settings: Any) -> int:
    _, evaluations, converged = run(drive, fn, x0, rtol, **settings)
    return evaluations if converged else UNSOLVED


def anderson(fn: Map, x: np.ndarray, memory: int) -> None:
    """The textbook's: it mixes at every step, by least squares, and has no guard."""
    images, residuals = [], []
    while np.isfinite(image := fn(x)).all():
        images, residuals = [*images[-memory:], image], [*residuals[-memory:], image - x]
        weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1])[0]
        x = image - weights @ np.diff(images, axis=0)


def squarem(fn: Map, x: np.ndarray, scheme: int = 3, objective: Any = None) -> None:
    """Varadhan and Roland's squared extrapolation, with a cap on the step that adapts."""
    cap = 1.0
    while np.isfinite(x).all():
        twice = fn(once := fn(x))
        r, v = once - x, twice - 2 * once + x
        wanted = (-(r @ v) / (v @ v), -(r @ r) / (r @ v), np.sqrt((r @ r) / (v @ v)))[scheme - 1]
        step = float(np.clip(np.nan_to_num(wanted), 1, cap))
        new = twice if step == 1 else fn(x + 2 * step * r + step**2 * v)
        is_good = np.isfinite(new).all() and (objective is None or objective(new) <= objective(x))
        if step == cap:
            cap = 4 * cap if is_good or step == 1 else max(cap / 4, 1)
        x = new if is_good else twice


def line_search(fn: Map, x: np.ndarray, objective: Any) -> None:
    """An exact search along each step, as tensor codes make. Its objective values are free."""
    while np.isfinite(x).all():
        # A plain step between searches keeps them from zigzagging.
        x = fn(x)
        step = fn(x) - x
        found = scipy.optimize.minimize_scalar(lambda t, x=x, d=step: objective(x + t * d), (1, 2))
        x = x + float(found.x) * step


def broyden(fn: Map, x: np.ndarray, kind: int, line_search: str | None) -> None:
    solve = scipy.optimize.broyden1 if kind == 1 else scipy.optimize.broyden2
    options = {"alpha": 1, "f_tol": 0, "maxiter": MAX_EVALS, "max_rank": 100}
    solve(lambda x: fn(x) - x, x, line_search=line_search, **options)
