import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

import jaxcaa

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 8)) * np.geomspace(1, 0.2, 8)
B = A @ np.array([2, -1, 0, 0, 3, 0, -2, 0]) + 0.1 * RNG.standard_normal(40)


def squares(x, scale):
    return scale * jnp.mean((A.astype(x.dtype) @ x - B.astype(x.dtype)) ** 2) / 2


def test_finds_a_step_at_any_scale(dtype, close):
    for scale in (1e-12, 1.0, 1e12):
        sol = jaxcaa.minimize(squares, jnp.zeros(8), (scale,))
        assert sol.converged
        assert sol.num_evals < 80
        close(sol.value, np.linalg.lstsq(A, B)[0])
        first, last = (
            np.linalg.norm(A.T @ (A @ x - B)) for x in (np.zeros(8), np.asarray(sol.value))
        )
        assert last <= 2e-5 * first


@pytest.mark.parametrize("step_size", [None, 40 / np.linalg.norm(A, 2) ** 2])
def test_lasso_has_exact_zeros(dtype, close, step_size):
    prox = lambda x, step, penalty: jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * penalty, 0)
    solve = lambda p: jaxcaa.minimize(
        lambda x, _: squares(x, 1),
        jnp.zeros(8),
        (p,),
        prox=prox,
        step_size=step_size and float(step_size),
    )
    path = jax.vmap(solve)(jnp.array([0.02, 0.3]))
    assert path.converged.all()
    for value, penalty in zip(path.value, (0.02, 0.3), strict=True):
        expected = Lasso(penalty, fit_intercept=False, tol=1e-14).fit(A, B).coef_
        close(value, expected)
        np.testing.assert_array_equal(value == 0, expected == 0)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    ("f", "start", "answer"),
    [
        (rosenbrock, [-1.2, 1], [1, 1]),
        (lambda x: jnp.sum(x - jnp.log(x)), [50, 1e-2], [1, 1]),
        (lambda x: jnp.sum(jnp.logaddexp(x, -x) * jnp.array([1, 30.0])), [200, -80], [0, 0]),
        (lambda x: jnp.sum((x**2 - 1) ** 2), [0.3, -0.57735], [1, -1]),
    ],
    ids=["valley", "barrier", "flat start", "concave start"],
)
def test_the_step_shrinks_where_curvature_grows(x64, f, start, answer):
    sol = jaxcaa.minimize(f, np.array(start, float))
    assert sol.converged
    np.testing.assert_allclose(sol.value, answer, atol=1e-5)


def test_counts_every_evaluation_and_keeps_to_the_budget():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x), x[0]

    for max_evals in (1, 2, 3, 20):
        calls.clear()
        sol = jaxcaa.minimize(f, jnp.array([0.0, 0.0]), has_aux=True, max_evals=max_evals)
        assert sol.status == jaxcaa.Status.MAX_EVALS
        jax.effects_barrier()
        assert len(calls) == sol.num_evals == max_evals
        assert sol.aux == sol.value[0]


def test_complex_and_degenerate(dtype, close):
    f = lambda z, target: jnp.abs(z - target) ** 2
    close(jaxcaa.minimize(f, 0j, (1 + 2j,)).value, 1 + 2j)
    assert jaxcaa.minimize(f, 0j, (0j,)).converged
    assert jaxcaa.minimize(f, 0j, (np.nan + 0j,)).status == jaxcaa.Status.NONFINITE


def test_constraints_and_their_derivative(x64):
    def solve(b):
        f = lambda x: jnp.sum((A @ x - b) ** 2)
        return jaxcaa.minimize(f, jnp.ones(8), prox=lambda x, _: jnp.maximum(x, 0)).value

    expected = scipy.optimize.nnls(A, B)[0]
    np.testing.assert_allclose(solve(B), expected, atol=1e-7)
    jacobian = np.zeros((8, 40))
    jacobian[expected > 0] = np.linalg.pinv(A[:, expected > 0])
    np.testing.assert_allclose(jax.jacrev(solve)(B), jacobian, atol=1e-7)
