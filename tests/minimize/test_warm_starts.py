"""Sequences of minimisations, from the last solution and with a history."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcaa
from jaxcaa import empty_history, minimize
from jaxcaa._methods import secant_pairs
from jaxcaa._methods.guidance import Prediction
from jaxcaa._minimize.quasi_newton import _ascent

pytestmark = pytest.mark.usefixtures("lenient")
N = 24
SIDES = np.random.default_rng(0).normal(size=(10, N))


def hessian(seed, size=N):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return axes * np.geomspace(0.01, 1, size) @ axes.T


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def scanned(matrices, sides, history, **options):
    def step(carry, args):
        sol = minimize(quadratic, carry[0], args, history=carry[1], **options)
        return (sol.value, sol.history), (sol.value, jnp.where(sol.converged, sol.num_evals, 9999))

    matrices = jnp.broadcast_to(matrices, (len(sides), N, N))
    return jax.lax.scan(step, (jnp.zeros(N), history), (matrices, jnp.asarray(sides)))[1]


@pytest.mark.slow
def test_one_hessian_and_many_sides(dtype):
    values, counts = scanned(hessian(0), SIDES, empty_history(jnp.zeros(N)))
    expected = np.linalg.solve(hessian(0), SIDES.T).T
    assert abs(values - expected).max() < 1e-4 * abs(expected).max()
    # The check takes up to N + 3 of these.
    assert counts[-3:].mean() - N < (counts[0] - N) / 2


@pytest.mark.slow
def test_unrelated_hessians_cost_little(x64):
    matrices = np.stack([hessian(seed) for seed in range(len(SIDES))])
    cold, hot = (scanned(matrices, SIDES, h)[1] for h in (None, empty_history(jnp.zeros(N))))
    assert hot.sum() <= 1.1 * cold.sum() < 9999


@pytest.mark.slow
def test_a_broken_or_reversed_history_is_only_advice(x64):
    x0, args = jnp.zeros(N), (hessian(0), SIDES[0])
    plain = minimize(quadratic, x0, args)
    for moves in (0.0, np.nan, np.inf, -100.0):
        history = empty_history(x0)._replace(moves=jnp.diag(jnp.full(N, moves)))
        sol = minimize(quadratic, x0, args, history=history)
        assert sol.converged
        assert sol.num_evals <= 1.1 * plain.num_evals
        np.testing.assert_allclose(sol.value, np.linalg.solve(*args), atol=1e-6)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(sol.history))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"lower": 0}, {"prox": lambda x, *_: jnp.maximum(x, 0)}])
def test_with_a_constraint(x64, options):
    sides, root = SIDES[0] + 0.01 * SIDES, np.linalg.cholesky(hessian(0))
    values, counts = scanned(hessian(0), sides, empty_history(jnp.zeros(N)), **options)
    expected = scipy.optimize.nnls(root.T, np.linalg.solve(root, sides[-1]))[0]
    np.testing.assert_allclose(values[-1], expected, atol=1e-6)
    assert counts[3:].sum() < 0.85 * scanned(hessian(0), sides, None, **options)[1][3:].sum()


@pytest.mark.slow
def test_gradients_of_a_batch_with_short_histories(x64):
    matrices = np.stack([hessian(0), hessian(1)])
    last = lambda b, matrix: scanned(matrix, b, empty_history(jnp.zeros(N), 8))[0][-1].sum()
    slopes = jax.vmap(jax.grad(last), (None, 0))(jnp.asarray(SIDES[:3]), matrices)
    np.testing.assert_array_equal(slopes[:, :-1], 0)
    np.testing.assert_allclose(slopes[:, -1], np.linalg.inv(matrices).sum(-1), atol=1e-5)


def test_only_the_default_method_takes_a_history():
    x0 = jnp.zeros(3)
    with pytest.raises(TypeError, match="default method can use a history, but method is Adaptive"):
        minimize(jnp.sum, x0, method=jaxcaa.Adaptive(), history=empty_history(x0))
    with pytest.raises(ValueError, match=r"shape \(4,\), but x0 has shape \(3,\)"):
        minimize(jnp.sum, x0, history=empty_history(jnp.zeros(4)))


@pytest.mark.slow
def test_entries_that_the_last_solve_left_near_zero_are_no_stall(dtype):
    matrix = hessian(0, 60)
    answer = np.random.default_rng(1).uniform(1, 2, 60) * (np.arange(60) % 4 > 0)
    x = jnp.zeros(60)
    for scale in (1.0, 1.1, 1.2, 1.3):
        sol = minimize(quadratic, x, (matrix, matrix @ answer * scale))
        assert sol.converged
        np.testing.assert_allclose(x := sol.value, scale * answer, atol=2e-4)


def test_a_history_that_promises_little_descent_is_passed_over():
    pull, unused = jnp.ones(3), jnp.zeros((2, 3))
    triangle = secant_pairs.empty_triangle(2, jnp.zeros(()))._replace(gamma=np.float32(1))
    for inverse_hessian, expected in ((5.0, 5.0), (0.1, 1.0), (-5.0, 1.0)):
        history = Prediction(True, None, lambda g, h=inverse_hessian: h * g, None, 1.0)
        ascent = _ascent(secant_pairs.Pairs(unused, unused), triangle, pull, history, lambda v: v)
        np.testing.assert_allclose(ascent, expected)
