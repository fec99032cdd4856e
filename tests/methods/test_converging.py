"""Maps that overshoot, rotate or crawl, against the accelerators that their fields use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.peers import incumbents
from bench.problems import rough
from bench.problems.classic import PROBLEMS

pytestmark = pytest.mark.usefixtures("lenient", "both_degrees")


@pytest.fixture
def rtol(dtype):
    return 1e-8 if dtype == np.float64 else 1e-4


def count(problem, rtol, **options):
    """In the NumPy loop, which compiles once for all problems."""
    sol = jaxcaa.fixed_point(jax.jit(problem[0]), problem[1], rtol=rtol, jit=False, **options)
    assert sol.converged
    return int(sol.num_evals)


def test_bounded_oscillation(dtype):
    sol = jaxcaa.fixed_point(*rough.oscillation())
    assert sol.converged
    assert sol.num_evals <= 100
    np.testing.assert_allclose(sol.value, [-0.0196, -0.0392, -0.0588], atol=5e-5)


def test_ask_and_tell_stops_taking_plain_steps_that_overshoot(dtype):
    method, rates = jaxcaa.Adaptive(), np.array([-30, -3, -2, 0.5, 0.9], dtype)
    state = method.init(x := np.zeros(5, dtype))
    for _ in range(12):
        x, state = method.update(state, x, rates * x + 1)
    np.testing.assert_allclose(x, 1 / (1 - rates), 1e-2)


def test_a_steep_layer_is_damped(rtol):
    assert count(rough.unstable_layer(100.0), rtol) < 300


@pytest.mark.slow
def test_rotation(rtol):
    """In the mean, as rounding alone can change the count for one game threefold."""

    def over_best_peer(game):
        peers = (incumbents.count(incumbents.anderson, *game, rtol, memory=m) for m in (5, 10, 20))
        return count(game, rtol) / min(peers)

    ratios = [over_best_peer(rough.matrix_game(seed)) for seed in range(8)]
    assert np.exp(np.mean(np.log(ratios))) <= 1


@pytest.mark.slow
def test_a_swamp(rtol):
    problems = [rough.tensor_fit(seed) for seed in range(3)]
    for peer in (incumbents.squarem, incumbents.line_search):
        ratios = [
            count(problem, rtol) / incumbents.count(peer, *problem, rtol, objective=jax.jit(loss))
            for problem, loss in problems
        ]
        assert np.exp(np.mean(np.log(ratios))) <= 1.5


@pytest.mark.slow
def test_an_objective_costs_almost_nothing_and_keeps_em_in_its_domain(rtol):
    (step, _), objective = rough.iris_mixture(0)
    step, objective = jax.jit(step), jax.jit(objective)
    starts = [rough.iris_mixture(seed)[0][1] for seed in range(10)]
    without, guarded = (
        np.median([count((step, start), rtol, objective=guard) for start in starts])
        for guard in (None, objective)
    )
    assert guarded <= 1.1 * without


def test_the_h_equation(x64):
    assert count(PROBLEMS["h_equation"](), 1e-8) <= 13


@pytest.mark.parametrize("seed", range(3))
def test_growth_that_passes_is_not_fed(dtype, seed):
    # A Jordan block of rate 0.9: plain steps raise the residual far, and only then lower it.
    size, coupling = 20, 0.15 if dtype == np.float32 else 0.2
    block = (0.9 * np.eye(size) + coupling * np.eye(size, k=1)).astype(dtype)
    wanted = np.random.default_rng(seed).uniform(1, 2, size).astype(dtype)
    sol = jaxcaa.fixed_point(lambda x: block @ (x - wanted) + wanted, 0 * wanted, jit=False)
    assert sol.num_evals < 2000
    np.testing.assert_allclose(sol.value, wanted, 1e-2 if dtype == np.float32 else 1e-6)


def test_a_weakly_repelling_point_is_left_quickly(x64):
    # Plain steps need log(1e10) / 1e-3 = 23,000 evaluations to get away from 0.
    rates, start = np.array([-1e-3, 0.01, 0.1, 0.9]), np.full(4, 1e-10)
    sol = jaxcaa.fixed_point(lambda x: x - rates * x - np.abs(rates) * x**3, start, jit=False)
    assert sol.converged
    assert sol.num_evals < 500
    np.testing.assert_allclose(sol.value, [1, 0, 0, 0], atol=1e-6)


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jaxcaa.minimize(wells, x),
        lambda x: jaxcaa.minimize(wells, x, method=jaxcaa.Adaptive()),
        lambda x: jaxcaa.fixed_point(lambda x: x - 0.05 * jax.grad(wells)(x), x),
    ],
    ids=["minimize", "gradient steps", "fixed_point"],
)
@pytest.mark.slow
def test_starts_near_the_path_to_a_saddle(dtype, solve):
    rng = np.random.default_rng(0)
    near = rng.choice([-1, 1], 200) * 10 ** rng.uniform(-4, -1, 200)
    starts = np.vstack([[1e-3, -0.577], np.c_[near, -0.577 + 0.1 * rng.standard_normal(200)]])
    sol = jax.vmap(solve)(jnp.asarray(starts))
    assert sol.converged.all()
    np.testing.assert_allclose(np.abs(sol.value), 1, 1e-3)
