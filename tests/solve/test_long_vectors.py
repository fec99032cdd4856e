"""An x long enough to be sketched, and checked only once a cycle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.problems import contractions
from jaxcaa import Status, fixed_point
from jaxcaa._arrays.sketch import saved_sketch, sketch
from jaxcaa._methods.adaptive import settings

pytestmark = pytest.mark.usefixtures("both_degrees")
N = 5000
RATES = np.linspace(0, 0.99, N)


def affine(x, a, b):
    return a * x + b


@pytest.fixture(params=[True, False], ids=["jax", "numpy"])
def solve(request, dtype):
    def solve(fn, x0, *args, **options):
        x0, args = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (x0, args))
        return fixed_point(fn, x0, args, jit=request.param, **options)

    return solve


def test_sketches_keep_inner_products_and_norms_are_exact(x64):
    rng = np.random.default_rng(0)
    first = [rng.normal(size=(70, 99)) + 1, rng.normal(size=3000) * (1 + 1j), np.ones(5)]
    second = [leaf + 0.5 * rng.normal(size=leaf.shape) for leaf in first]
    exact = sum(np.vdot(a, b).real for a, b in zip(first, second, strict=True))
    (a, norms), (b, _) = sketch(first), sketch(second)
    assert a @ b == pytest.approx(exact, rel=0.15)  # three standard deviations
    np.testing.assert_allclose(norms, [np.linalg.norm(leaf) for leaf in first], 1e-13)
    on_mesh = jax.NamedSharding(jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)), jax.P())
    np.testing.assert_allclose(jax.jit(sketch)(first)[0], a, atol=1e-11)
    a, b = saved_sketch(first, 1021), saved_sketch(second, 1021)
    assert a @ b == pytest.approx(exact, rel=0.15)
    for tree in (jax.device_put(first), jax.device_put(first, on_mesh)):
        np.testing.assert_allclose(jax.jit(lambda t: saved_sketch(t, 1021))(tree), a, atol=1e-11)


@pytest.mark.slow
def test_sketches_cost_few_evaluations(solve, monkeypatch):
    sketched = solve(affine, np.zeros(N), RATES, 1)
    monkeypatch.setattr(settings, "SKETCH_SIZE", None)
    # Another program, so that the cache does not answer.
    whole = solve(lambda x, a: 1 + a * x, np.zeros(N), RATES)
    assert int(sketched.num_evals) <= 1.1 * int(whole.num_evals)


def test_slow_entries_that_share_a_bucket(solve):
    rates = RATES / 2
    rates[[0, 1021]] = 0.999, 0.95
    sol = solve(affine, np.zeros(N), rates, 1 - rates)
    assert sol.converged
    assert sol.num_evals < 200


def test_at_any_scale(solve, dtype):
    for size in (1e-30, 1e30) if dtype == np.float32 else (1e-300, 1e300):
        sol = solve(affine, np.zeros(N), RATES, size)
        assert sol.converged
        # This is the relative residual, and compiled code flushes a denormal one to zero.
        tolerance = max(4e-4 if dtype == np.float32 else 2e-8, float(np.finfo(dtype).tiny) / size)
        np.testing.assert_allclose(np.asarray(sol.value) / size * (1 - RATES), 1, tolerance)


@pytest.mark.slow
def test_the_stop_and_the_best_point_are_exact_between_checks(solve):
    fn = lambda x, a: (a * x + 1, x[-1])
    for budget in range(5, 14):
        sol = solve(fn, np.zeros(N), RATES, max_evals=budget, has_aux=True, rtol=1e-3)
        assert (sol.status, sol.num_evals, sol.aux) == (Status.MAX_EVALS, budget, sol.value[-1])
        residual = np.linalg.norm((RATES - 1) * np.asarray(sol.value) + 1)
        assert sol.residual_norm == pytest.approx(residual, rel=1e-4)
    for rtol in (0.1, 0.03, 0.01, 1e-3):
        sol = solve(affine, np.zeros(N), RATES, 1, rtol=rtol, trace=True, max_evals=99)
        norms = np.asarray(sol.trace.residual_norm)
        assert int(sol.num_evals) == 1 + np.argmax(norms <= rtol * norms[0])


@pytest.mark.slow
def test_entries_at_minus_infinity_and_overflows(solve, close):
    logs = np.r_[-np.inf, np.ones(N - 1)]
    close(solve(affine, np.zeros(N), 0.5, logs).value, 2 * logs)
    with np.errstate(over="ignore"):
        assert solve(affine, np.zeros(N), 1e3, 1).status == Status.NONFINITE


def test_a_map_that_overshoots(solve, close):
    rates = np.linspace(-3, 0.9, N)
    close(solve(affine, np.zeros(N), rates, 1 - rates).value, 1)


@pytest.mark.slow
def test_leaves_in_other_units(solve):
    fn = lambda x, a: {"big": x["big"] / 2 + 1e6, "small": a * x["small"] + 1 - a}
    sol = solve(fn, {"big": np.zeros(N), "small": np.zeros(50)}, RATES[::100])
    assert sol.converged
    np.testing.assert_allclose(sol.value["small"], 1, 2e-4)


@pytest.mark.slow
def test_members_of_a_batch_do_not_change_each_others_steps():
    run = jax.vmap(lambda a: fixed_point(affine, jnp.zeros(N), (a * jnp.asarray(RATES), 1.0)))
    first, second = run(jnp.array([1, 0.3])), run(jnp.array([1, 0.9]))
    assert first.converged.all()
    assert first.num_evals[0] == second.num_evals[0]
    np.testing.assert_array_equal(first.value[0], second.value[0])


def test_the_worst_case_guarantee(x64):
    turn = lambda x: 0.9 * jnp.clip(jnp.roll(x, 1), -3, 3) + jnp.sin(jnp.arange(float(N)))
    sol = fixed_point(turn, jnp.full(N, 9.0), rtol=1e-9, max_evals=500, trace=True)
    norms = np.asarray(sol.trace.residual_norm)[: int(sol.num_evals)]
    assert (np.minimum.accumulate(norms) <= norms[0] * 0.9 ** (np.arange(len(norms)) // 2)).all()


@pytest.mark.slow
def test_contractions_with_known_solutions(dtype, lenient):
    problems = contractions.draw_long(40, np.dtype(dtype).name, seed=1)
    sol = jax.lax.map(contractions.solve_long, problems)
    errors = contractions.errors(sol.value, problems, sol.value.shape[1:])
    right = contractions.is_right(errors, problems)
    assert not (sol.converged & ~right).any()
    assert np.mean(sol.converged) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("length", [1000, 1021])
def test_slow_entries_of_different_leaves_that_share_a_bucket(degree_one, x64, length):
    rates = np.full(3 * length, 0.2)
    rates[[0, 1021]] = 0.999, 0.9995
    rates = np.split(rates, 3)
    fn = lambda x: [rate * leaf + 1 for rate, leaf in zip(rates, x, strict=True)]
    sol = fixed_point(fn, [0 * rate for rate in rates], jit=length == 1000)
    assert sol.converged
    assert sol.num_evals <= 48
    np.testing.assert_allclose(sol.value, 1 / (1 - np.array(rates)), 1e-7)
