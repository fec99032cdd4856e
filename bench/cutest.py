"""`minimize` on CUTEst beside L-BFGS-B, with each answer judged by Newton's method in float64."""

import functools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxcaa
from bench import report
from bench.problems.cutest import Problem, problems

MAX_EVALS = 10_000
# A fall in f is material above this share of |f|, plus that share of the fall from the start.
MATERIAL = {"float64": (1e-6, 1e-12), "float32": (1e-3, 1e-7)}
NIST = (
    "BENNETT5 BOXBOD CHWIRUT DANWOOD ECKERLE4 ENSO GAUSS1 GAUSS2 GAUSS3 HAHN1 KIRBY2 LANCZOS MGH"
    " MISRA1 NELSON RAT4 ROSZMAN1 THURBER"
)


class Run(NamedTuple):
    x: np.ndarray
    converged: bool
    values: np.ndarray  # of f at each evaluation


@functools.cache
def derivatives(f: Any) -> tuple[Any, Any]:
    """The value and gradient, and products with the Hessian."""
    first_order = jax.jit(jax.value_and_grad(f))
    return first_order, jax.jit(lambda x, v: jax.jvp(first_order, (x,), (v,))[1][1])


def by_jaxcaa(problem: Problem, has_hessian: bool) -> Run:
    """`f` is behind callbacks, which count its calls and let problems share a compiled solver."""
    values, like = [], jax.ShapeDtypeStruct(problem.x0.shape, problem.x0.dtype)
    first_order, product = derivatives(problem.f)

    def counted(x: np.ndarray) -> Any:
        value, gradient = jax.device_get(first_order(x))
        values.append(float(value))
        return value, gradient

    def counted_product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        values.append(np.inf)
        return np.asarray(product(x, v))

    @jax.custom_vjp
    def value_and_gradient(x: jax.Array) -> Any:
        return jax.pure_callback(counted, (like.update(shape=()), like), x)

    def backward(x: jax.Array, weights: Any) -> Any:
        if not has_hessian:
            raise NotImplementedError
        return (jax.pure_callback(counted_product, like, x, weights[1]),)

    value_and_gradient.defvjp(lambda x: (value_and_gradient(x), x), backward)
    f = jax.custom_vjp(lambda x: value_and_gradient(x)[0])
    f.defvjp(value_and_gradient, lambda gradient, weight: (weight * gradient,))
    sol = jaxcaa.minimize(f, problem.x0, lower=problem.lower, upper=problem.upper)
    assert len(values) == sol.num_evals
    return Run(np.asarray(sol.value, float), bool(sol.converged), np.array(values))


def by_lbfgsb(problem: Problem) -> Run:
    """With memory 20, until it can make no more progress."""
    first_order, values = derivatives(problem.f)[0], []

    def f(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = first_order(x.astype(problem.x0.dtype))
        values.append(float(value))
        return values[-1], np.asarray(gradient, float)

    bounds = None if problem.lower is None else np.c_[problem.lower, problem.upper]
    options = {"maxcor": 20, "ftol": 0, "gtol": 0, "maxfun": MAX_EVALS, "maxiter": MAX_EVALS}
    found = scipy.optimize.minimize(
        f, problem.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return Run(found.x, found.success, np.array(values))


SOLVERS = {
    "jaxcaa": functools.partial(by_jaxcaa, has_hessian=True),
    "jaxcaa, first derivatives only": functools.partial(by_jaxcaa, has_hessian=False),
    "L-BFGS-B": by_lbfgsb,
}


def polisher(problem: Problem) -> Any:
    """Newton's method on the free entries, with negative curvature followed downhill."""
    f, slope = jax.jit(problem.f), jax.grad(problem.f)
    derivatives = jax.jit(lambda x: (slope(x), jax.jacfwd(slope)(x)))
    lower, upper = (-np.inf, np.inf) if problem.lower is None else (problem.lower, problem.upper)

    def polish(x: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The polished point, and f before and after."""
        first = value = float(f(x := np.clip(x, lower, upper)))
        for _ in range(50):
            g, H = map(np.asarray, derivatives(x))
            free = ~((x <= lower) & (g >= 0) | (x >= upper) & (g <= 0))
            if not (free.any() and np.isfinite(H).all() and np.isfinite(g).all()):
                break
            H = H[np.ix_(free, free)]
            units = 1 / np.sqrt(np.where(np.diag(H) != 0, abs(np.diag(H)), 1))
            curvatures, axes = np.linalg.eigh(H * units * units[:, None])
            flat, along = 1e-13 * abs(curvatures).max() + 1e-300, axes.T @ (units * g[free])
            steps = np.zeros((2, len(x)))
            steps[0, free] = -units * (axes @ (along / np.maximum(abs(curvatures), flat)))
            if curvatures[0] < -1e5 * flat:
                down = units * axes[:, 0] * (-1 if along[0] > 0 else 1)
                steps[1, free] = down * max(abs(x).max(), 1) / abs(down).max()
            trials = (
                np.clip(x + s / 2**i, lower, upper)
                for s in steps[::-1]
                if s.any()
                for i in range(30)
            )
            better = next((y for y in trials if f(y) < value - 1e-13 * abs(value)), None)
            if better is None:
                break
            x, value = better, float(f(better))
        return x, first, value

    return polish


class Verdict(NamedTuple):
    converged: bool
    right: bool
    to_best: float  # evaluations until f was as low as any solver got it; inf if never


def judge(problem: Problem, polish: Any, dtype: str, runs: list[Run]) -> list[Verdict]:
    (own, of_fall), start = MATERIAL[dtype], runs[-1].values[0]

    def material(value: float) -> float:
        return own * abs(value) + of_fall * min(abs(start - value), 1)

    best, verdicts = min(np.nanmin(run.values, initial=np.inf) for run in runs), []
    for run in runs:
        x, before, after = polish(run.x)
        size = max(abs(x).max(), 1e-3 * min(abs(problem.x0).max(), 1))
        right = before - after <= material(after) and abs(x - run.x).max() <= 0.01 * size
        (reached,) = np.nonzero(run.values <= best + material(best))
        verdicts.append(Verdict(run.converged, right, reached[0] + 1 if len(reached) else np.inf))
    return verdicts


def solve_all(dtype: str) -> dict[str, list[Run]]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    # The callbacks run JAX themselves, and must not wait for the solve that called them.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    with warnings.catch_warnings(action="ignore"):
        by_size = sorted(problems().items(), key=lambda item: item[1].x0.size)
        return {name: [run(problem) for run in SOLVERS.values()] for name, problem in by_size}


def summary(dtype: str, verdicts: dict[str, list[Verdict]]) -> list[list[Any]]:
    converged, right, to_best = np.transpose(list(verdicts.values()))
    both, rows = np.isfinite(to_best).all(0), []
    is_nist = np.array([name.startswith(tuple(NIST.split())) for name in verdicts])
    for i, solver in enumerate(SOLVERS):
        shares = converged[i] * (1 - right[i]), converged[i] * right[i], np.isfinite(to_best[i])
        ratio = report.geometric_mean(to_best[i, both] / to_best[-1, both])
        nist = f"{np.isfinite(to_best[i, is_nist]).sum()} of {is_nist.sum()}"
        rows.append([dtype, solver, *(f"{np.mean(s):.1%}" for s in shares), nist, f"{ratio:.2f}x"])
        wrong = np.array(list(verdicts))[converged[i] > right[i]]
        report.progress(f"{dtype}, {solver}, converged and wrong: {' '.join(wrong)}")
    return rows


def measure() -> str:
    # Each precision needs a process of its own, as the problems make their data on import.
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        runs = dict(zip(MATERIAL, pool.map(solve_all, MATERIAL), strict=True))
    verdicts: dict[str, dict[str, list[Verdict]]] = {dtype: {} for dtype in MATERIAL}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for name, problem in problems().items():
            polish = polisher(problem)
            for dtype, found in verdicts.items():
                found[name] = judge(problem, polish, dtype, runs[dtype][name])
    header = [f"{len(verdicts['float64'])} problems", "solver", "converged and wrong"]
    header += ["converged and right", "reaches the best value", "on NIST's", "evaluations to it"]
    rows = [row for dtype, found in verdicts.items() for row in summary(dtype, found)]
    (double, single), peer = ([r[2] for r in rows if r[1] == s] for s in ("jaxcaa", "L-BFGS-B"))
    report.headline(
        "cutest",
        f"converged but wrong on {double} in float64 and {single} in float32, "
        f"against {peer[0]} and {peer[1]}",
    )
    return report.table(header, rows)


def main() -> None:
    report.publish("cutest", measure(), peers=["scipy", "sif2jax"])


if __name__ == "__main__":
    main()
