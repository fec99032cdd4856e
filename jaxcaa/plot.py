"""Plots of solves and of the theory. Needs `jaxcaa[plot]`. Each function returns its axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcaa import bounds
from jaxcaa._checks import missing_extra
from jaxcaa._methods.stepper import Outcome
from jaxcaa._solve.solution import Solution, Trace

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise missing_extra("jaxcaa.plot", "plot") from error

__all__ = ["compare", "gradient_rates", "guarded_bounds", "rate_bounds", "trace"]

_MARKS = {
    Outcome.SKIPPED: ("skipped", "s", "tab:gray"),
    Outcome.REJECTED_RESIDUAL: ("rejected: residual", "x", "tab:red"),
    Outcome.REJECTED_OBJECTIVE: ("rejected: objective", "+", "tab:purple"),
    Outcome.REJECTED_NONFINITE: ("rejected: not finite", "^", "black"),
    Outcome.REJECTED_IRREVERSIBLE: ("rejected: irreversible", "v", "tab:brown"),
}


def trace(solution: Solution, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """One solve's residuals and rejections, above its `C` and `|c|_1`. Solve with `trace=True`."""
    steps = _used_part(solution, "solution")
    if axes is None:
        axes = plt.subplots(2, sharex=True, height_ratios=(2, 1), layout="constrained")[1]
    top, bottom = axes
    count = np.arange(1, len(steps.outcome) + 1)
    kept = steps.outcome < Outcome.REJECTED_RESIDUAL
    top.semilogy(count[kept], steps.residual_norm[kept], ".-", markersize=3, label="kept")
    heights = np.where(
        np.isfinite(steps.residual_norm), steps.residual_norm, steps.residual_norm[0]
    )
    for outcome, (label, marker, colour) in _MARKS.items():
        if (where := steps.outcome == outcome).any():
            top.plot(count[where], heights[where], marker, color=colour, markersize=5, label=label)
    bottom.semilogy(count, steps.C, drawstyle="steps-mid", label="$C$")
    mixed = ~np.isin(steps.outcome, (Outcome.PLAIN, Outcome.SKIPPED))
    bottom.plot(count[mixed], steps.weight_norm[mixed], ".", label=r"$\|c\|_1$")
    return _label(top, "", r"$\|F(x) - x\|$"), _label(bottom, "evaluations", "")


def compare(solutions: Mapping[str, Solution], ax: Axes | None = None) -> Axes:
    """The best residual so far against evaluations, for named solves with `trace=True`."""
    traces = {name: _used_part(solution, repr(name)) for name, solution in solutions.items()}
    ax = _or_new(ax)
    for name, steps in traces.items():
        norms = np.where(steps.outcome < Outcome.REJECTED_RESIDUAL, steps.residual_norm, np.nan)
        ax.semilogy(np.arange(1, len(norms) + 1), np.fmin.accumulate(norms), label=name)
    return _label(ax, "evaluations", r"best $\|F(x) - x\|$")


def rate_bounds(rho: float, k: int, *, projection: bool = False, ax: Axes | None = None) -> Axes:
    """The paper's first figure: the exact rate and its upper bounds, from `C = 1` to `C_*`.

    `projection=True` adds `reference.projection_bound`, which needs `jaxcaa[reference]`.
    """
    ax = _or_new(ax)
    C_star = float(bounds.chebyshev_norm(rho, k))
    C = np.union1d(np.geomspace(1, C_star, 100), np.linspace(1, C_star, 100))
    ax.plot(C, bounds.exact_rate(C, rho, k), label="exact")
    ax.plot(C, bounds.rate_bound(C, rho, k), label="piecewise linear")
    ax.plot(C, bounds.coarse_bound(C, rho, k), label="coarse")
    if projection:
        from jaxcaa.reference import projection_bound

        ax.plot(C[::5], [projection_bound(c, rho, k) for c in C[::5]], label="projection")
    ax.set_title(rf"$\rho = {rho}$, $k = {k}$")
    ax.locator_params(axis="x", nbins=4)  # C_* may have many digits
    return _between_extremes(ax, rho, k)


def gradient_rates(
    mu: float,
    L: float,
    k: int,
    perturbations: Sequence[float],
    *,
    M: int | None = None,
    exact: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The paper's second figure: `gradient_cycle_rate` for each value of `eta * grad_norm`."""
    ax = _or_new(ax)
    rho = 1 - mu / L
    C = np.geomspace(1, 3 * float(bounds.chebyshev_norm(rho, k)), 200)
    column = np.asarray(perturbations, float)[:, None]
    rates = bounds.gradient_cycle_rate(C, mu, L, column, 1.0, k, M=M, exact=exact)
    for size, rate in zip(perturbations, rates, strict=True):
        ax.semilogx(C, rate, label=rf"$\eta \|\nabla f(x_0)\| = {size:g}$")
    ax.set_title("exact rate" if exact else f"$M = {k if M is None else M}$")
    return _between_extremes(ax, rho, k)


def guarded_bounds(
    Cs: Sequence[float],
    mu: float,
    L: float,
    eta: float,
    grad_norm: float,
    k: int,
    N: int,
    *,
    M: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The paper's third figure: `guarded_bound` over `N` cycles for each `C`."""
    ax = _or_new(ax)
    ax.semilogy(grad_norm * (1 - mu / L) ** (k * np.arange(N + 1)), "k:", label="plain iteration")
    for C, curve in zip(
        Cs, bounds.guarded_bound(Cs, mu, L, eta, grad_norm, k, N, M=M), strict=True
    ):
        ax.semilogy(curve, label=f"$C = {C:g}$")
    return _label(ax, "cycles $N$", r"bound on $\|\nabla f(x_N)\|$")


def _used_part(solution: Solution, name: str) -> Any:
    if solution.trace is None:
        raise ValueError(f"{name} has no trace: solve with trace=True.")
    if np.ndim(solution.num_evals):
        raise ValueError(
            f"{name} is a batch: pick a member with jax.tree.map(lambda a: a[i], ...)."
        )
    return Trace(*(row[: int(solution.num_evals)] for row in jax.device_get(solution.trace)))


def _between_extremes(ax: Axes, rho: float, k: int) -> Axes:
    best = float(bounds.chebyshev_rate(rho, k))
    plain = rho**k
    ax.axhline(best, color="black", linestyle="--", linewidth=1, label=r"$\rho_*$")
    ax.axhline(plain, color="black", linestyle=":", linewidth=1, label=r"$\rho^k$")
    ax.set_ylim(best - (plain - best) / 12, plain + (plain - best) / 12)
    return _label(ax, "$C$", "rate of one cycle")


def _or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _label(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(fontsize="small")
    return ax
