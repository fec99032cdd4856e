"""`residual` chooses the weights, and cannot make the default stop wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import Status, fixed_point
from jaxcaa._residual import measuring

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")
both_loops = pytest.mark.parametrize("jit", [True, False], ids=["jax", "numpy"])
slow_if_compiled = pytest.mark.parametrize(
    "jit", [pytest.param(True, marks=pytest.mark.slow), False], ids=["jax", "numpy"]
)
RNG = np.random.default_rng(0)
N = 30
AXES = np.linalg.qr(RNG.normal(size=(N, N)))[0]
MATRIX, SIDE = AXES * np.linspace(-0.5, 0.98, N) @ AXES.T, RNG.normal(size=N)
ANSWER = np.linalg.solve(np.eye(N) - MATRIX, SIDE)
WEIGHTS = np.geomspace(1, 30, N)


def affine(x):
    return MATRIX.astype(x.dtype) @ x + SIDE.astype(x.dtype)


def weighted(x, fx, aux):
    return WEIGHTS * (fx - x)


def assert_solved(sol, wanted=ANSWER):
    assert sol.converged
    goal = 2e-8 if sol.value.dtype == np.float64 else 2e-4
    np.testing.assert_allclose(sol.value, wanted, atol=goal * abs(wanted).max())


def test_the_first_mix_is_the_least_squares_one_in_that_residual():
    seen, method = [], jaxcaa.Adaptive(min_C=np.inf)
    fn = lambda x: (seen.append(x.copy()), affine(x))[1]
    fixed_point(fn, np.zeros(N), residual=weighted, method=method, max_evals=3, jit=False)
    first, second = (weighted(x, affine(x), None) for x in seen[:2])
    share = second @ (second - first) / np.sum((second - first) ** 2)
    np.testing.assert_allclose(seen[2], share * seen[1] + (1 - share) * affine(seen[1]), 1e-8)


@both_loops
def test_the_default_stop(dtype, jit):
    sol = fixed_point(affine, np.zeros(N, dtype), residual=weighted, jit=jit)
    assert_solved(sol)
    assert sol.num_evals < 100
    assert sol.residual_norm == pytest.approx(np.linalg.norm(affine(sol.value) - sol.value), 0.5)


@slow_if_compiled
@pytest.mark.parametrize("units", [1e-14, 1e14])
@pytest.mark.parametrize("method", [None, jaxcaa.Plain()], ids=["default", "plain"])
def test_tolerances_measure_it_in_its_own_units(x64, jit, units, method):
    residual = lambda x, fx, aux: {"g": units * weighted(x, fx, aux)}
    size = lambda x: np.linalg.norm(residual(x, affine(x), None)["g"])
    first, options = size(np.zeros(N)), {"method": method, "trace": True, "jit": jit}
    for tolerances in ({"rtol": 1e-6}, {"rtol": 0, "atol": 1e-6 * first}):
        sol = fixed_point(affine, np.zeros(N), residual=residual, **tolerances, **options)
        assert sol.converged
        assert size(sol.value) <= 1e-6 * first < sol.trace.residual_norm[sol.num_evals - 2]
        assert sol.residual_norm == pytest.approx(size(sol.value), 1e-6)


@slow_if_compiled
def test_a_leaf_is_mixed_without_steering(x64, jit):
    """It is large, it never settles, and the steps of the other leaf are as they are without it."""
    fn = lambda x: [affine(x[0]), 1e6 * MATRIX[:3] @ x[0] + x[1] + 1]
    alone = fixed_point(affine, np.zeros(N), residual=lambda x, fx, _: fx - x, rtol=1e-9, jit=jit)
    first = lambda x, fx, _: fx[0] - x[0]
    sol = fixed_point(fn, [np.zeros(N), np.zeros(3)], residual=first, rtol=1e-9, jit=jit)
    assert (sol.converged, sol.num_evals) == (True, alone.num_evals)
    np.testing.assert_allclose(sol.value[0], alone.value, atol=1e-10)


NOISE = lambda x: 1e-16 * (1e9 * x % 1 - 0.5)
BLIND = {
    "a part": lambda x, fx, _: (fx - x)[:10],
    "zeros": lambda x, fx, _: 0 * x,
    "a constant": lambda x, fx, _: 0 * x + 1,
    "noise": lambda x, fx, _: NOISE(x),
    "the norm": lambda x, fx, _: ((fx - x) ** 2).sum() ** 0.5,
}


def solve_blindly(name, dtype=np.float64, jit=False):
    rates = np.linspace(-0.9, 0.99, N).astype(dtype)
    sol = fixed_point(lambda x: rates * x + 1, 0 * rates, residual=BLIND[name], jit=jit)
    return sol, 1 / (1 - rates.astype(float))


@slow_if_compiled
@pytest.mark.parametrize("name", BLIND)
def test_one_that_misses_something_gives_the_right_answer(dtype, jit, name):
    sol, wanted = solve_blindly(name, dtype, jit)
    assert_solved(sol, wanted)
    assert sol.num_evals < 200  # plain iteration takes 900 or more


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "name"), [("_MISSES", "zeros"), ("_PATIENCE", "noise")])
def test_each_reason_to_give_it_up_is_needed(monkeypatch, rule, name):
    with_it = solve_blindly(name)[0].num_evals
    monkeypatch.setattr(measuring, rule, np.inf if rule == "_PATIENCE" else np.nan)
    assert solve_blindly(name)[0].num_evals > 1.2 * with_it


@slow_if_compiled
def test_a_saddle_with_two_ways_down_is_left(x64, jit):
    rates = np.array([-0.02, -0.05, 0.1, 0.9])
    fn, residual = lambda x: x - rates * x - abs(rates) * x**3, lambda x, fx, _: 7 * (fx - x)[::-1]
    for near in (1e-1, 1e-2, 1e-4):
        sol = fixed_point(fn, np.array([near, near, 1, 1]), residual=residual, rtol=1e-10, jit=jit)
        np.testing.assert_allclose(abs(sol.value), [1, 1, 0, 0], atol=1e-7)


@slow_if_compiled
def test_a_map_that_overshoots_is_damped(dtype, jit):
    rates = np.linspace(-40, 0.5, N).astype(dtype)
    sol = fixed_point(lambda x: rates * x + 1, 0 * rates, residual=weighted, jit=jit)
    assert_solved(sol, 1 / (1 - rates))
    assert sol.num_evals < 120


@slow_if_compiled
def test_a_long_complex_one_of_many_leaves(dtype, jit):
    rates = np.linspace(0, 0.97, 3000).astype(dtype)
    xp = jnp if jit else np
    waves = lambda x, fx, _: xp.split(xp.fft.fft(fx - x), 20)
    sol = fixed_point(lambda x: rates * x + 1, 0 * rates, residual=waves, jit=jit)
    assert_solved(sol, 1 / (1 - rates))
    assert sol.num_evals < 150


@slow_if_compiled
def test_with_a_carry_limits_and_a_history(x64, jit):
    rates, x0 = np.linspace(0, 0.98, N), np.zeros(N)

    def fn(x, carry, b):
        assert jit or x.max() <= 20
        return rates * x + b, WEIGHTS

    options = {"carry": 0 * x0, "residual": lambda x, fx, w: w * (fx - x), "upper": 20, "jit": jit}
    # From a cold start, each solve meets the limit on its way, and the history gains little.
    for is_warm in (False, True):
        x, history, counts = x0, jaxcaa.empty_history(x0), []
        for b in (1.0, 1.01, 1.02):
            sol = fixed_point(fn, x, (b,), history=history, **options)
            assert_solved(sol, np.minimum(b / (1 - rates), 20))
            x, history, counts = sol.value if is_warm else x0, sol.history, [*counts, sol.num_evals]
        assert counts[-1] < (0.3 if is_warm else 1.1) * counts[0]


@pytest.mark.slow
def test_under_vmap_and_grad(dtype, close):
    def solve(scale, cut):
        residual = lambda x, fx, _: jnp.where(np.arange(N) < cut, scale * weighted(x, fx, _), 0)
        sol = fixed_point(lambda x: MATRIX @ x + scale * SIDE, jnp.zeros(N), residual=residual)
        return sol.value.sum() / ANSWER.sum(), sol.converged

    slopes, converged = jax.vmap(jax.grad(solve, has_aux=True))(jnp.ones(3), jnp.array([0, 9, N]))
    assert converged.all()
    close(slopes, 1)


@pytest.mark.slow
def test_members_that_exchange_values_share_one_solve(close):
    fn = lambda x, count, b: (0.9 * jax.lax.pmean(x, "i") + b, count + 1)
    solve = lambda b: fixed_point(fn, 0.0, (b,), carry=0, residual=lambda x, fx, _: b * (fx - x))
    sol = jax.vmap(solve, axis_name="i")(jnp.array([1.0, 3.0]))
    close(sol.value, [19, 21])
    np.testing.assert_array_equal(sol.aux, sol.num_evals)


@slow_if_compiled
def test_one_that_is_not_finite_fails_the_solve(jit):
    sol = fixed_point(affine, np.zeros(N, "float32"), residual=lambda x, *_: x + np.inf, jit=jit)
    assert (sol.status, sol.num_evals) == (Status.NONFINITE, 1)


@both_loops
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residual": 3}, "residual must be callable"),
        ({"residual": lambda *_: None}, "Is a `return` missing"),
        ({"residual": lambda *_: {"g": "a"}}, r"aux\)\['g'\] must be a number"),
        ({"residual": weighted, "method": jaxcaa.Restarted(3, 9.0)}, "method is Restarted"),
    ],
)
def test_mistakes(jit, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fixed_point(affine, np.zeros(N, "float32"), jit=jit, **options)


def test_it_must_keep_its_shape():
    with pytest.raises(ValueError, match="must keep its structure and shapes"):
        fixed_point(affine, np.zeros(N), residual=lambda x, fx, _: (fx - x)[x >= 0], jit=False)
