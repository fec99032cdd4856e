"""Maps on which plain iteration crawls for long before the residual falls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems.families import walk

pytestmark = pytest.mark.usefixtures("x64", "lenient")


def engine_replacement(states, discount):
    """Rust's model, and its solution by Newton's method."""
    P, upkeep = walk(states, {1: 0.5953, 2: 0.0128}), 0.002293 * np.arange(states)
    fn = lambda v: P @ jnp.logaddexp(discount * v - upkeep, discount * v[0] - 10.075)
    v, jacobian = np.zeros(states), jax.jit(jax.jacfwd(fn))
    for _ in range(20):
        v = v + np.linalg.solve(np.eye(states) - jacobian(v), fn(v) - v)
    return fn, v


@pytest.mark.parametrize(
    ("states", "discount", "allow_repelling", "most"),
    [
        (90, 0.9999, False, 3000),
        (175, 0.9999, False, 3000),
        (90, 0.9999, True, 10_000),
        (90, 0.999, True, 3000),
    ],
)
@pytest.mark.slow
def test_a_discount_near_one(states, discount, allow_repelling, most):
    fn, wanted = engine_replacement(states, discount)
    method = jaxcaa.Adaptive(allow_repelling=allow_repelling)
    sol = jaxcaa.fixed_point(fn, np.zeros(states), method=method)
    assert sol.converged
    assert sol.num_evals <= most
    np.testing.assert_allclose(sol.value, wanted, 1e-7)
    if (states, discount) == (90, 0.9999):
        assert sol.value[0] == pytest.approx(-1278.6, abs=0.05)


@pytest.mark.slow
def test_a_saturated_gradient_is_no_stall():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 30, 10)) * np.linspace(1, 0.2, 10)
    A /= np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    wanted, starts = 10 * rng.normal(size=(2, 300, 10))

    def solve(problem):
        A, wanted, start = problem
        return jaxcaa.fixed_point(lambda x: x - jnp.clip(A @ (x - wanted), -0.01, 0.01) @ A, start)

    sol = jax.lax.map(solve, (A, wanted, starts))
    assert sol.converged.all()
    np.testing.assert_allclose(sol.value, wanted, atol=1e-6)
