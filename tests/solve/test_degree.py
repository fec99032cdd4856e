"""Several evaluations in a step, which the other tests also get by default for a cheap map."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcaa
from bench.problems import batches
from jaxcaa import Adaptive, Status, fixed_point
from jaxcaa._solve.problem import Map

pytestmark = pytest.mark.usefixtures("lenient")
RATES = np.linspace(0, 0.99, 30)


def affine(x):
    return RATES.astype(x.dtype) * x + 1


def spiral(x):
    """Slow and complex, so that the first phase hands it on."""
    angles = np.linspace(0.01, 0.1, len(x))
    return 0.999 * np.exp(1j * angles) * x + 1


def recorded_solve(fn, x0, degree=16, **options):
    """In the NumPy loop. Also each point that `fn` was called at."""
    points = []

    def recording(x):
        points.append(np.copy(x))
        return fn(x)

    with np.errstate(all="ignore"):
        sol = fixed_point(recording, x0, method=Adaptive(degree=degree), jit=False, **options)
    return sol, np.array(points)


@pytest.fixture
def chosen_degree(monkeypatch):
    """Of a call, which ends once it has chosen."""

    class Chosen(Exception):
        pass

    def choose(*arguments, original=Map.degree):
        raise Chosen(original(*arguments))

    def of_call(*arguments, **options):
        with pytest.raises(Chosen) as caught:
            fixed_point(*arguments, **options)
        return caught.value.args[0]

    monkeypatch.setattr(Map, "degree", choose)
    return of_call


def test_only_a_cheap_map_gets_a_degree(chosen_degree):
    x, data = jnp.zeros(30), jnp.ones((5000, 30))
    assert chosen_degree(affine, x) == 16
    assert chosen_degree(lambda x: jnp.roll(x, 1) / 2, jnp.zeros(10**6)) == 16
    assert chosen_degree(lambda x: jnp.tanh(data @ x) @ data, x) == 1
    assert chosen_degree(lambda x: jax.lax.fori_loop(0, 5000, lambda _, y: y / 2, x), x) == 1
    assert chosen_degree(lambda x: jax.lax.while_loop(jnp.any, jnp.zeros_like, x), x) == 1
    assert chosen_degree(lambda x: jax.pure_callback(np.cos, x, x), x) == 1
    assert chosen_degree(affine, x.astype("bfloat16")) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"jit": False},
        {"trace": True},
        {"progress": True},
        {"max_evals": 999},
        {"objective": jnp.sum},
        {"residual": lambda x, fx, _: fx - x},
        {"history": jaxcaa.empty_history(np.zeros(30, "float32"))},
        {"method": Adaptive(degree=1)},
        {"method": Adaptive(max_C=100.0)},
        {"method": Adaptive(damping=0.5)},
        {"method": jaxcaa.Plain()},
    ],
    ids=lambda options: next(iter(options)),
)
def test_these_see_every_evaluation(chosen_degree, options):
    assert chosen_degree(affine, np.zeros(30, "float32"), **options) == 1


def test_mistakes():
    with pytest.raises(ValueError, match="trace needs every evaluation, but degree is 4"):
        fixed_point(affine, jnp.zeros(30), method=Adaptive(degree=4), trace=True)
    with pytest.raises(ValueError, match="Ask and tell cannot call the map"):
        Adaptive(degree=4).init(jnp.zeros(3))
    with pytest.raises(ValueError, match="degree"):
        jaxcaa.minimize(jnp.sum, jnp.zeros(3), method=Adaptive(degree=4))
    with pytest.raises(ValueError, match="degree must be"):
        Adaptive(degree=0)


@pytest.mark.parametrize("degree", [2, 5, 16])
@pytest.mark.parametrize("budget", [1, 2, 17, 100, 333, 10_000])
def test_calls_of_the_map_are_what_is_counted(degree, budget):
    sol, points = recorded_solve(spiral, np.zeros(40, complex), degree, max_evals=budget)
    assert sol.num_evals == len(points) <= budget
    assert sol.converged or (sol.status, sol.num_evals) == (Status.MAX_EVALS, budget)
    assert sol.residual_norm == pytest.approx(np.linalg.norm(spiral(sol.value) - sol.value))


@pytest.mark.slow
def test_a_compiled_solve_counts_them_too():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return spiral(x).astype(x.dtype)

    sol = fixed_point(counted, jnp.zeros(40, "complex64"), method=Adaptive(degree=8))
    assert sol.converged
    assert sol.num_evals == len(calls)


@pytest.mark.parametrize("degree", [2, 3, 4, 16])
def test_a_cycle_is_no_fixed_point(degree):
    start = np.array([0.0, 3, -1, 2])
    flipped, _ = recorded_solve(lambda x: 2 - x, start, degree)
    assert flipped.converged
    np.testing.assert_allclose(flipped.value, 1, 1e-8)
    # Plain iteration never ends on this one, and we need not.
    shifted, _ = recorded_solve(lambda x: np.roll(x, 1), start, degree, max_evals=1000)
    assert shifted.converged == np.allclose(shifted.value, 1, 1e-8)


def test_an_easy_map_costs_about_what_plain_iteration_does():
    for rate in (0.05, 0.2, 0.5):
        fn = lambda x, rate=rate: rate * np.cos(np.roll(x, 1))
        plain = fixed_point(fn, np.arange(5.0), method=jaxcaa.Plain(), jit=False)
        assert recorded_solve(fn, np.arange(5.0))[0].num_evals <= plain.num_evals + 8


def test_momentum_takes_about_the_root_of_the_plain_count():
    rates = np.linspace(-0.999, 0.999, 500)
    sol, _ = recorded_solve(lambda x: rates * x + 1, np.zeros(500), rtol=1e-8)
    best_rate = 0.999 / (1 + np.sqrt(1 - 0.999**2))
    assert sol.converged
    assert sol.num_evals < 2 * np.log(1e-8) / np.log(best_rate)


def test_limits_hold_at_every_evaluation():
    sol, points = recorded_solve(affine, np.full(30, 5.0), lower=2, upper=40)
    assert sol.converged
    assert (points.min(), points.max()) == (2, 40)
    np.testing.assert_allclose(sol.value, np.clip(1 / (1 - RATES), 2, 40), 1e-8)


def test_an_objective_and_a_damping():
    objective = lambda x: np.sum((1 - RATES) * x**2 / 2 - x)
    sol, _ = recorded_solve(affine, np.zeros(30), 4, objective=objective)
    assert sol.converged
    np.testing.assert_allclose(sol.value, 1 / (1 - RATES), 1e-8)
    method = Adaptive(degree=4, damping=0.01)
    sol = fixed_point(lambda x: x - 100 * (x - 1), np.zeros(2), method=method, jit=False)
    assert (sol.converged, sol.num_evals) == (True, 5)


def test_the_users_test_passes_on_a_cycle():
    rates = -np.array([1, 0.5])
    same_sizes = lambda v, new, _: abs(abs(v) - abs(new)).max() < 1e-8
    sol, _ = recorded_solve(
        lambda v: rates * v / np.linalg.norm(rates * v), np.ones(2), stop=same_sizes
    )
    assert sol.converged
    assert sol.num_evals < 300
    np.testing.assert_allclose(abs(sol.value), [1, 0], atol=1e-6)


@pytest.mark.parametrize("rate", [1.5, 1e3, 1e40])
def test_an_overflow_between_two_checks_is_no_answer(rate):
    sol, _ = recorded_solve(lambda x: rate * abs(x) + 1, np.zeros(2, "float32"))
    assert not sol.converged
    assert np.isfinite(sol.value).all()


def test_noise_ends_a_solve_early():
    fn = lambda x: np.cos(x) + 1e-3 * np.sin(1e9 * x)
    sol, _ = recorded_solve(fn, np.arange(30, dtype="float32"))
    assert sol.status == Status.STALLED
    assert sol.num_evals < 2500
    np.testing.assert_allclose(sol.value, 0.739085, atol=5e-3)


@pytest.mark.parametrize("noise", [0, 1e-14])
def test_a_solution_at_zero(noise):
    fn = lambda x: RATES * np.sin(x) + noise * np.sin(1e20 * x + np.arange(30))
    sol, _ = recorded_solve(fn, np.ones(30))
    assert sol.converged
    assert abs(sol.value).max() < 1e-11


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 0.9, 0.99]), st.sampled_from([2, 7, 16]))
def test_the_worst_case_guarantee(seed, rho, degree):
    rng = np.random.default_rng(seed)
    rotation, shift = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.normal(size=60)
    fn = lambda x: rho * rotation @ np.where(x > 0, x, np.sin(x)) + shift
    sol, points = recorded_solve(fn, 10 * rng.normal(size=60), degree, rtol=1e-12)
    assert sol.converged
    norms = np.array([np.linalg.norm(fn(x) - x) for x in points])
    rate = max(rho**0.5, 4 ** (-1 / (160 + degree)))
    factor = 16 * (1 + rho) / (1 - rho) / rho ** (2 * degree)
    allowed = factor * norms[0] * rate ** np.arange(len(norms))
    assert (np.minimum.accumulate(norms) <= allowed).all()


@pytest.mark.slow
def test_hopeless_members_end_early_and_leave_the_others_right(dtype):
    fn, x0, batch = batches.programmes(infeasible=0.05)
    batch = jax.tree.map(lambda leaf: leaf[::2], batch)
    sol = jax.vmap(lambda given: fixed_point(fn, x0, (given,)))(batch)
    is_feasible = np.asarray(batch[1][:, 1] == 0)
    assert 20 < np.sum(~is_feasible) < 100
    assert not sol.converged[~is_feasible].any()
    assert sol.num_evals[~is_feasible].mean() < 1000
    assert sol.converged[is_feasible].all()
    step = jax.vmap(fn)
    plain = jax.lax.fori_loop(0, 20_000, lambda _, v: step(v, batch), 0 * batch[0])
    # Two rows are the same, so their multipliers can trade places. The constraints' values cannot.
    values = lambda v: np.clip(v[is_feasible], -1, 1)
    tolerance = 1e-2 if dtype == np.float32 else 1e-6
    np.testing.assert_allclose(values(sol.value), values(plain), atol=tolerance)
