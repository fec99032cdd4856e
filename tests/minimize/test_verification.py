"""`minimize` says CONVERGED only at a minimum, and keeps its progress otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems import mixed_units
from jaxcaa import Outcome, Status, minimize

pytestmark = pytest.mark.usefixtures("lenient")

# NIST's Statistical Reference Datasets: Misra's adsorption data, the first start, certified values.
PRESSURE = [
    77.6,
    114.9,
    141.1,
    190.8,
    239.9,
    289,
    332.8,
    378.4,
    434.8,
    477.3,
    536.8,
    593.1,
    689.1,
    760,
]
VOLUME = [
    10.07,
    14.73,
    17.94,
    23.93,
    29.61,
    35.18,
    40.02,
    44.82,
    50.76,
    55.05,
    61.01,
    66.4,
    75.47,
    81.78,
]
MISRA = {
    "a": (lambda t: 1 - jnp.exp(-t), [238.94212918, 5.5015643181e-4]),
    "b": (lambda t: 1 - (1 + t / 2) ** -2, [337.99746163, 3.9039091287e-4]),
    "c": (lambda t: 1 - (1 + 2 * t) ** -0.5, [636.42725809, 2.0813627256e-4]),
    "d": (lambda t: t / (1 + t), [437.36970754, 3.0227324449e-4]),
}


@pytest.mark.parametrize("name", MISRA)
@pytest.mark.slow
def test_a_rate_beside_an_amplitude(x64, name):
    shape, certified = MISRA[name]
    f = lambda b: jnp.sum((b[0] * shape(b[1] * np.array(PRESSURE)) - np.array(VOLUME)) ** 2)
    sol = minimize(f, np.array([500, 1e-4]))
    assert sol.converged
    np.testing.assert_allclose(sol.value, certified, 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"lower": 0.0}, marks=pytest.mark.slow),
        pytest.param({"prox": lambda x, _: jnp.maximum(x, 0)}, marks=pytest.mark.slow),
        pytest.param({"method": jaxcaa.Adaptive()}, marks=pytest.mark.slow),
    ],
    ids=["default", "limits", "prox", "gradient steps"],
)
def test_the_stiff_direction_is_not_all(dtype, close, options):
    calls, stiffness = [], 1e6 if dtype == np.float32 else 1e12

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return (x[0] - 1) ** 2 + stiffness * jnp.sinh(x[1] - 1) ** 2, x[0]

    sol = minimize(f, np.array([5.0, 2]), has_aux=True, trace=True, max_evals=999, **options)
    assert sol.converged
    close(sol.value, 1)
    jax.effects_barrier()
    assert len(calls) == sol.num_evals == np.sum(sol.trace.outcome != Outcome.UNUSED)
    assert sol.aux == sol.value[0]


@pytest.mark.slow
def test_a_stall_is_not_passed_off_as_converged():
    t = np.linspace(0, 3, 30)
    powers, wanted = np.vander(t, 8), np.cos(3 * t)
    f = lambda x: jnp.sum((jnp.asarray(powers) @ x - wanted) ** 2)
    sol = minimize(f, jnp.ones(8))
    assert sol.status == Status.STALLED or f(sol.value) < 1.01 * np.linalg.lstsq(powers, wanted)[1]


@pytest.mark.slow
def test_no_stall_while_f_falls():
    sol = minimize(lambda x: (x[0] - 3e6) ** 2 + (x[0] * x[1] - 1) ** 2, jnp.ones(2))
    assert sol.converged
    assert sol.num_evals < 1000
    np.testing.assert_allclose(sol.value, [3e6, 1 / 3e6], 1e-2)


@pytest.mark.parametrize("method", [None, jaxcaa.Adaptive()])
@pytest.mark.slow
def test_a_failed_solve_returns_its_least_objective(method):
    seen, f = [], lambda x: jnp.log(1 + x[0] ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
    logged = lambda x: (jax.debug.callback(seen.append, f(x)), f(x))[1]
    sol = minimize(logged, jnp.array([30.0, -30]), max_evals=60, method=method)
    jax.effects_barrier()
    assert sol.status == Status.MAX_EVALS
    assert f(sol.value) == pytest.approx(np.min(seen), 1e-4)


@pytest.mark.parametrize("repeats", [1, 50])
@pytest.mark.slow
def test_a_flat_minimum_at_zero(dtype, repeats):
    sol = minimize(lambda x: jnp.sum(x**4), np.tile([1, 0.3], repeats))
    assert sol.converged
    assert sol.num_evals < 500
    np.testing.assert_allclose(sol.value, 0, atol=1e-6)


@pytest.mark.slow
def test_a_flat_minimum_is_reached_after_its_values_have_underflowed():
    starts = np.random.default_rng(0).uniform(0.1, 1, (16, 2)).astype("float32")
    sol = jax.lax.map(lambda x0: minimize(lambda x: jnp.sum(x**4), x0), starts)
    assert sol.converged.all()
    assert sol.num_evals.max() < 150


def biggs(x):
    t = 0.1 * jnp.arange(1, 14)
    data = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return jnp.sum((model - data) ** 2)


def power_sums(x):
    powers = jnp.arange(1, 5)[:, None]
    return jnp.sum(jnp.sum(x**powers - jnp.array([1.0, 2, 3, 2]) ** powers, 1) ** 2)


@pytest.mark.parametrize(
    ("f", "start"),
    [
        (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0]),
        (lambda x: jnp.sum((x**2 - 1) ** 2), [0] * 60),
        (biggs, [1, 2, 1, 1, 1, 1]),
        (power_sums, [2, 2, 2, 2]),
    ],
    ids=["ridge", "summit", "BIGGS6", "POWERSUM"],
)
@pytest.mark.slow
def test_a_saddle_that_symmetry_leads_to(x64, f, start):
    sol = minimize(f, np.array(start, float))
    assert f(sol.value) < 1e-12


@pytest.mark.slow
def test_a_valley_of_minima_is_converged(dtype):
    data = np.random.default_rng(0).normal(size=(5, 4))
    f = lambda p: jnp.sum((jnp.outer(*p) - data) ** 2)
    sol = minimize(f, (np.ones(5), np.ones(4)))
    assert sol.converged
    assert f(sol.value) == pytest.approx(np.sum(np.linalg.svd(data)[1][1:] ** 2), 1e-5)


@pytest.mark.slow
def test_collinear_features_are_not_chased_into_rounding_errors(dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 6))
    A = np.c_[A, A[:, :2].sum(1), A[:, :2].sum(1)]
    y = A.sum(1) + rng.normal(size=50)
    sol = minimize(lambda x: jnp.sum((jnp.asarray(A) @ x - y) ** 2), np.zeros(8))
    assert sol.converged
    np.testing.assert_allclose(sol.value, np.linalg.lstsq(A, y)[0], atol=0.01)


@pytest.mark.slow
def test_a_function_with_no_second_derivative_is_still_minimised():
    square = jax.custom_vjp(lambda x: (x - 3) ** 2)
    slope = lambda x: jax.pure_callback(lambda x: 2 * (x - 3), x, x)
    square.defvjp(lambda x: (square(x), x), lambda x, g: (g * slope(x),))
    assert minimize(square, 0.0).value == pytest.approx(3, 1e-4)


@pytest.mark.slow
def test_entries_in_other_units(dtype):
    problems = mixed_units.draw(60, 6, np.dtype(dtype).name, seed=1)
    sol = jax.vmap(mixed_units.solve)(problems)
    right = mixed_units.is_right(sol.value, problems)
    assert not (sol.converged & ~right).any()
    assert np.mean(sol.converged) >= 0.9


@pytest.mark.parametrize("shape", [(10, 20), (30, 60)])
@pytest.mark.slow
def test_a_plane_of_minima_at_zero_is_not_wandered_over(dtype, shape):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100, *shape)), rng.normal(size=(100, shape[0]))
    solve = lambda p: minimize(lambda x: jnp.sum((p[0] @ x - p[1]) ** 2), jnp.zeros(shape[1]))
    sol, wanted = jax.lax.map(solve, (A, b)), np.einsum("snm,sm->sn", np.linalg.pinv(A), b)
    assert sol.converged.all()
    np.testing.assert_allclose(sol.value, wanted, atol=1e-3 if dtype == np.float32 else 1e-7)


def hidden_curvature(x):
    return (x[0] - 1) ** 2 + (x[1] - jax.lax.stop_gradient(x[1])) ** 2 + 1e-7 * (x[1] - 5) ** 2


@pytest.mark.parametrize(
    ("f", "x0", "options", "expected"),
    [
        (hidden_curvature, [0, 1], {}, [1, 5]),
        (lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2, [0, 0], {"lower": 0}, [1, 1]),
        (lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] + 1) ** 2, [0, 0], {"upper": 0}, [-1, -1]),
        (lambda x: x[0] ** 3 + x[0] ** 4 + (x[1] - 1) ** 2, [0, 0], {}, [-0.75, 1]),
        (lambda x: x[0] ** 4 - x[0] ** 3, [0], {}, [0.75]),
        (lambda x: x[0] ** 6 + x[1] ** 6 + x[0] ** 2 * x[1] ** 2, [0.8, -0.4], {}, [0, 0]),
    ],
    ids=["hidden curvature", "saddle", "saddle above", "inflection", "level", "underflow"],
)
@pytest.mark.slow
def test_points_that_pass_for_a_minimum(f, x0, options, expected):
    sol = jaxcaa.minimize(f, jnp.array(x0, float), **options)
    assert sol.converged
    np.testing.assert_allclose(sol.value, expected, atol=1e-3)


@pytest.mark.slow
def test_a_gradient_that_is_all_noise_is_no_minimum(lenient):
    times = jnp.linspace(0, 1, 30)
    data = jnp.exp(-times / 2) + jnp.exp(-times)

    def misfit(rates):
        basis = jnp.exp(-times[:, None] * rates)
        amplitudes = jax.lax.stop_gradient(jnp.linalg.lstsq(basis, data)[0])
        return jnp.sum((basis @ amplitudes - data) ** 2)

    starts = jnp.array([[0.3, 4 + 0.1 * i] for i in range(12)])
    sol = jax.lax.map(lambda x0: jaxcaa.minimize(misfit, x0), starts)
    assert not (sol.converged & (abs(sol.value - jnp.array([0.5, 1])).max(1) > 0.02)).any()


@pytest.mark.slow
def test_limits_and_a_prox_that_couples_the_entries():
    f = lambda x: jnp.sum((x - jnp.array([3.0, -4])) ** 2)
    into_ball = lambda x, _: x / jnp.maximum(1, jnp.linalg.norm(x))
    sol = jaxcaa.minimize(f, jnp.zeros(2), prox=into_ball, lower=0)
    assert sol.status == jaxcaa.Status.INVALID_ARGUMENT
    assert "prox" in str(sol.status)
