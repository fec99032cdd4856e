import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import jaxcaa
from jaxcaa.optimistix import Anderson, AndersonRoot

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.parametrize("method", [jaxcaa.Adaptive(), jaxcaa.Restarted(3, np.inf)])
@pytest.mark.slow
def test_solves_and_differentiates(dtype, method):
    def solve(rates):
        fn = lambda y, rates: ({"y": rates * y["y"] + 1}, y["y"].sum())
        solver = Anderson(1e-6, 1e-6, method=method)
        sol = optx.fixed_point(fn, solver, {"y": jnp.zeros(3)}, rates, has_aux=True)
        return sol.value["y"].sum(), (sol.aux, sol.stats["num_steps"])

    rates = jnp.array([[0.5, 0.9, 0.99], [0.1, 0.2, 0.3]])
    (total, (aux, steps)), gradient = jax.vmap(jax.value_and_grad(solve, has_aux=True))(rates)
    np.testing.assert_allclose([total, aux], [(1 / (1 - rates)).sum(1)] * 2, 2e-4)
    np.testing.assert_allclose(gradient, 1 / (1 - rates) ** 2, 2e-4)
    assert steps.max() < 60


def test_failures_use_optimistixs_results():
    solve = lambda fn: optx.fixed_point(
        lambda y, _: fn(y), Anderson(1e-6, 1e-6), jnp.array(-1.0), throw=False
    )
    assert solve(jnp.sqrt).result == optx.RESULTS.nonfinite
    assert solve(lambda y: y + 1).result == optx.RESULTS.nonlinear_max_steps_reached


def test_roots(dtype, close):
    for sign in (1, -1):
        fn = lambda y, b, sign=sign: sign * (y / 2 - b)
        root = lambda b, fn=fn: optx.root_find(fn, AndersonRoot(1e-6, 1e-6), jnp.zeros(()), b).value
        np.testing.assert_allclose(jax.value_and_grad(root)(1.0), [2, 2], 1e-5)


def inner_solve(b):
    """`2 b`, as a fixed point."""
    return optx.fixed_point(lambda y, b: y / 2 + b, Anderson(1e-6, 1e-6), jnp.zeros(()), b).value


@pytest.mark.slow
def test_a_fixed_point_inside_a_root_find():
    sol = optx.root_find(lambda b, _: inner_solve(b) - 3, optx.Newton(1e-5, 1e-5), jnp.zeros(()))
    assert sol.value == pytest.approx(1.5, 1e-4)


@pytest.mark.slow
def test_a_fixed_point_inside_an_implicit_step():
    term = diffrax.ODETerm(lambda t, y, _: -inner_solve(y))
    solver = diffrax.ImplicitEuler(root_finder=optx.Newton(1e-5, 1e-5))
    sol = diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.25, jnp.ones(()))
    assert sol.ys[0] == pytest.approx(1.5**-4, 1e-3)


def test_inside_an_implicit_solver_of_diffrax(dtype):
    matrix, y0 = np.array([[-100.0, 1], [1, -2]]), np.ones(2)
    sol = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.asarray(matrix) @ y),
        diffrax.ImplicitEuler(root_finder=AndersonRoot(1e-6, 1e-6), root_find_max_steps=30),
        *(0.0, 1.0, 0.125, jnp.asarray(y0)),
    )
    steps = np.linalg.matrix_power(np.linalg.inv(np.eye(2) - 0.125 * matrix), 8)
    np.testing.assert_allclose(sol.ys[0], steps @ y0, 1e-3)


@pytest.mark.parametrize(
    ("fn", "y0", "tolerance"),
    [
        (lambda y: 0.5 - jnp.tanh(y), 3.0, 1e-3),
        (lambda y: 1e-7 * (jnp.tanh(y) - 0.5), 0.0, 1e-6),
        (lambda y: 1e-9 * (jnp.tanh(y) - 0.5), 1.0, 1e-6),
    ],
    ids=["level", "small", "below rounding"],
)
@pytest.mark.slow
def test_a_small_residual_far_from_a_root_is_no_success(fn, y0, tolerance):
    solver = AndersonRoot(tolerance, tolerance)
    sol = optx.root_find(lambda y, _: fn(y), solver, jnp.array(y0), throw=False)
    assert sol.result != optx.RESULTS.successful or abs(sol.value - np.arctanh(0.5)) < 0.01


@pytest.mark.slow
def test_a_start_within_rounding_of_the_root_is_a_success():
    sol = optx.root_find(lambda y, _: y - 1 + 1e-9, AndersonRoot(1e-6, 1e-6), jnp.array(1.0))
    assert (sol.value, sol.stats["num_steps"]) == (1, 2)


@pytest.mark.slow
def test_limits_in_the_options():
    solver, options = AndersonRoot(1e-6, 1e-6), {"lower": 0}
    sol = optx.root_find(lambda y, _: y**2 - 4, solver, jnp.array(3.0), options=options)
    assert sol.value == pytest.approx(2, 1e-5)


@pytest.mark.slow
def test_either_solver_solves_either_problem():
    root = optx.root_find(lambda y, _: 1 - y / 2, Anderson(1e-6, 1e-6), jnp.array(0.0))
    point = optx.fixed_point(lambda y, _: y / 2 - 1, AndersonRoot(1e-6, 1e-6), jnp.array(0.0))
    np.testing.assert_allclose([root.value, point.value], [2, -2], 1e-5)
    sol = optx.root_find(lambda y, _: y / 2 - 1, Anderson(1e-6, 1e-6), jnp.array(0.0), throw=False)
    assert sol.result != optx.RESULTS.successful or sol.value == pytest.approx(2, 1e-5)
