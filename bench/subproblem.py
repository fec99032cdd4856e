"""4,096 subproblems on Krylov matrices, against qpax and cvxpylayers."""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from cvxpylayers.jax import CvxpyLayer

import jaxcaa
from bench import report

COUNT, ROWS = 4096, 50
# qpax is fastest in small batches, and its batched LAPACK calls can deadlock in large ones.
QPAX_BATCH = 128
# cvxpylayers solves one problem at a time, so a sample gives its cost.
CVXPY_SAMPLE = 256


def by_qpax(R: jax.Array, C: jax.Array) -> jax.Array:
    """With `c = u - v`, at the tolerance that brings it closest to the optimum."""
    m = R.shape[1]
    both = jnp.hstack([R, -R]) / jnp.linalg.norm(R[:, 0])
    signs = jnp.repeat(jnp.array([1.0, -1.0]), m)
    limits = jnp.vstack([-jnp.eye(2 * m), jnp.ones(2 * m)]), jnp.append(jnp.zeros(2 * m), C)
    z = qpax.solve_qp(
        both.T @ both, jnp.zeros(2 * m), signs[None], jnp.ones(1), *limits, solver_tol=1e-10
    )[0]
    return z[:m] - z[m:]


def cvxpy_layer(m: int) -> Any:
    """With its default solver, which is its fastest."""
    R, C, c = cp.Parameter((ROWS, m)), cp.Parameter(), cp.Variable(m)
    problem = cp.Problem(cp.Minimize(cp.norm(R @ c)), [cp.sum(c) == 1, cp.norm1(c) <= C])
    layer = CvxpyLayer(problem, parameters=[R, C], variables=[c])
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    return lambda R, C: layer(R, C, solver_args={"solve_method": "Clarabel", **accuracy})[0]


def rows_for(m: int) -> list[list[Any]]:
    rng = np.random.default_rng(m)
    powers = np.linspace(0, 0.999, ROWS)[:, None] ** np.arange(m)
    R = jnp.asarray(rng.standard_normal((COUNT, ROWS, 1)) * powers)
    C = jnp.exp(rng.uniform(np.log(1.3), np.log(1000), COUNT))
    ours = report.compiled(jax.vmap(jaxcaa.mixing_weights), R, C)
    other = report.compiled(
        lambda *RC: jax.lax.map(lambda p: by_qpax(*p), RC, batch_size=QPAX_BATCH), R, C
    )
    layer = cvxpy_layer(m)
    runs = {
        "jaxcaa": (lambda: ours.run().c, f"{ours.compile_seconds:.1f}"),
        "qpax": (other.run, f"{other.compile_seconds:.1f}"),
        "cvxpylayers": (lambda: layer(R[:CVXPY_SAMPLE], C[:CVXPY_SAMPLE]), ""),
    }
    times = report.best_times([run for run, _ in runs.values()], 20)
    weights, rows = ours.run(), []
    for (name, (run, compile_seconds)), seconds in zip(runs.items(), times, strict=True):
        c = run()
        excess = (
            jnp.linalg.norm(R[: len(c)] @ c[..., None], axis=(1, 2))
            - (weights.residual_norm - weights.gap)[: len(c)]
        )
        worst = np.nanmax(excess / weights.residual_norm[: len(c)])
        each = seconds / len(c)
        ratio = f"{each / (times[0] / COUNT):.0f}x"
        rows.append(
            [
                m,
                name,
                f"{1e6 * each:,.1f}",
                ratio,
                f"{worst:.0e}",
                np.isnan(c).any(1).sum(),
                compile_seconds,
            ]
        )
        report.progress(str(rows[-1]))
    return rows


def main() -> None:
    with jax.enable_x64(True):
        rows = rows_for(6) + rows_for(11)
    header = [
        "m",
        "solver",
        "µs per problem",
        "over ours",
        "worst relative excess",
        "failed",
        "compile, s",
    ]
    report.publish("subproblem", report.table(header, rows), peers=["qpax", "cvxpylayers"])


if __name__ == "__main__":
    main()
