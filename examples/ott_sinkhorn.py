"""Sinkhorn's iteration from handwritten threes to eights, against ott's own accelerators.

The digits are those of Alpaydin and Kaynak, as scikit-learn ships them.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ott.geometry import pointcloud
from ott.problems.linear import linear_problem
from ott.solvers.linear import acceleration, sinkhorn
from sklearn import datasets

import jaxcaa

jax.config.update("jax_enable_x64", True)
TOLERANCE = 1e-6  # on the 1-norm of the marginal's error

images, labels = datasets.load_digits(return_X_y=True)
geometry = pointcloud.PointCloud(images[labels == 3] / 16, images[labels == 8] / 16, epsilon=0.05)
problem = linear_problem.LinearProblem(geometry)


def by_jaxcaa(problem: Any) -> tuple[jax.Array, ...]:
    geometry, a, b = problem.geom, problem.a, problem.b

    def sweep(f: jax.Array) -> tuple[jax.Array, jax.Array]:
        g = geometry.update_potential(f, jnp.zeros_like(b), jnp.log(b), axis=0)
        return geometry.update_potential(f, g, jnp.log(a), axis=1), g

    def marginals_fit(f: jax.Array, new: jax.Array, g: jax.Array) -> jax.Array:
        # The second marginal is exact, and the first is off by the factor that `new` mends.
        return jnp.sum(a * jnp.abs(jnp.expm1((f - new) / geometry.epsilon))) <= TOLERANCE

    sol = jaxcaa.fixed_point(sweep, jnp.zeros_like(a), has_aux=True, stop=marginals_fit)
    return geometry.transport_from_potentials(sol.value, sol.aux), sol.num_evals, sol.converged


def by_ott(**options: Any) -> Any:
    def solve(problem: Any) -> tuple[jax.Array, ...]:
        out = sinkhorn.Sinkhorn(threshold=TOLERANCE, max_iterations=10_000, **options)(problem)
        return out.matrix, out.n_iters, out.converged

    return solve


SOLVERS = {
    "jaxcaa": by_jaxcaa,
    "ott": by_ott(),
    "ott, adaptive momentum": by_ott(momentum=acceleration.Momentum(start=30)),
    "ott, Anderson": by_ott(anderson=acceleration.AndersonAcceleration(memory=5)),
}
plans = []
for name, solver in SOLVERS.items():
    solve = jax.jit(solver).lower(problem).compile()
    start = time.perf_counter()
    plan, sweeps, converged = jax.block_until_ready(solve(problem))
    seconds = time.perf_counter() - start
    print(f"{name}: {sweeps} sweeps, {seconds:.2f} s" + ("" if converged else ", not converged"))
    plans.append(plan if converged else None)
assert np.abs(plans[0].sum(1) - problem.a).sum() <= 1.001 * TOLERANCE
assert np.abs(plans[0] - plans[1]).sum() <= 1e-3
