"""Maps on which acceleration is tempted away from plain iteration's answer, with no options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems import families
from bench.problems.families import sparse_transitions
from jaxcaa import Status

pytestmark = pytest.mark.usefixtures("lenient", "compiled_window")
PROMISED = {np.float32: 1e-2, np.float64: 1e-6}


@pytest.fixture(params=["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def xp(request):
    return jnp if request.param == "jax" else np


@pytest.fixture
def solve(xp, dtype):
    def solve(fn, x0, *args, **options):
        x0, args = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (x0, args))
        with np.errstate(all="ignore"):
            return jaxcaa.fixed_point(fn, x0, args, jit=xp is jnp, **options)

    return solve


def relax(x, gaps, target):
    return x + gaps * (target - x)


def test_a_slow_mode_among_fast_ones(solve, dtype):
    gap, start = (1e-4, 1.05) if dtype == np.float32 else (1e-6, 1.00005)
    sol = solve(relax, np.r_[np.zeros(10), start], np.r_[np.linspace(0.2, 0.9, 10), gap], 1)
    assert sol.converged
    assert abs(sol.value - 1).max() <= min(PROMISED[dtype], 10 * sol.error_estimate)


def test_the_estimate_covers_what_warm_starts_miss():
    x = np.float32(1)
    for target in np.float32(1 + 2e-5 * np.arange(20)):
        sol = jaxcaa.fixed_point(relax, x, (np.float32(1e-3), target), jit=False)
        x = sol.value
        assert sol.converged
        assert abs(x - target) <= sol.error_estimate


@pytest.mark.parametrize("side", [1, -1])
def test_a_multiplicative_update(solve, dtype, side):
    L = np.array([[0.7, 0.2, 0.1], [0.25, 0.5, 0.25], [0.1, 0.2, 0.7]], dtype).T
    fn, wanted = lambda p, d: p * (L.T @ (d / (L @ (side * p)))), np.array([0.3, 0.4, 0.3])
    first = solve(fn, np.full(3, side / 3), np.array([0.475, 0.05, 0.475]))
    sol = solve(fn, first.value, L @ wanted)
    assert sol.converged
    np.testing.assert_allclose(side * sol.value, wanted, PROMISED[dtype] / 10)


def test_a_positive_start_is_no_limit(solve, close):
    target = np.array([-1, 2, -1e-3])
    close(solve(relax, np.ones(3), np.array([0.01, 0.1, 0.5]), target).value, target)


def test_a_small_entry_beside_large_ones(solve):
    gaps = np.r_[np.linspace(0.1, 0.7, 19), 0.01]
    for small, start in ((2e-3, 0.5), (2e-3, 2), (-2e-3, 0.5), (100, 0.5)):
        target = np.r_[np.full(19, 1e5), small]
        sol = solve(relax, start * target, gaps, target)
        assert sol.converged
        assert sol.value[-1] == pytest.approx(small, 0.01)


def test_a_small_entry_that_was_accurate_stays_so():
    """The mixes that settle one of two small entries move the other."""
    for seed in range(200):
        problem = families.draw_small_entries(np.random.default_rng(seed), 20, 0)
        gaps, start, target = np.float32(
            [np.diag(problem.matrices[0]), problem.start, problem.solution]
        )
        sol = jaxcaa.fixed_point(
            relax, start, (gaps, target), method=jaxcaa.Adaptive(10), jit=False
        )
        assert sol.converged
        np.testing.assert_allclose(sol.value, target, 0.02)


def test_a_small_leaf_is_no_noise(solve, xp):
    start = {"a": 0, "z": 0.1}
    sol = solve(lambda x: {"a": x["a"] / 2 + 1e6, "z": 3.9 * x["z"] * (1 - x["z"])}, start)
    assert sol.converged
    assert sol.value["z"] == pytest.approx(1 - 1 / 3.9, 1e-4)
    flips = lambda x: {"a": x["a"] / 2 + 1e6, "z": xp.where(x["z"] > 0.5, 0.2, 0.8)}
    assert not solve(flips, start, max_evals=500).converged


@pytest.mark.parametrize("side", [1, -1], ids=["rises", "falls"])
def test_a_map_that_moves_one_way(solve, xp, close, side):
    rises = lambda v: xp.maximum(v, xp.minimum(0.95 * v + 0.04, 0.5 * v + 0.2))
    sol = solve(lambda v: side * rises(side * v), 0)
    assert sol.converged
    np.testing.assert_allclose(side * sol.value, 0.4, 1e-3)


def test_a_one_way_entry_beside_others(solve, xp):
    rises = lambda v: xp.maximum(v, xp.minimum(0.95 * v + 0.04, 0.5 * v + 0.2))
    sol = solve(lambda x: xp.stack([rises(x[0]), -x[1] / 2 - 0.003]), np.array([0, 0.01]))
    assert sol.converged
    np.testing.assert_allclose(sol.value[0], 0.4, 1e-3)


@pytest.mark.parametrize("degree", [1, 16])
@pytest.mark.parametrize("others", [np.full(100, 0.1), np.linspace(0.01, 0.9, 30_000)], ids=len)
@pytest.mark.parametrize("rate", [0.95, 0.995])
def test_a_one_way_entry_among_many(dtype, degree, others, rate):
    gaps, target = others.astype(dtype), np.sin(np.arange(len(others), dtype=dtype))
    rises = lambda v: np.maximum(v, np.minimum(0.8 + rate * (v - 0.8), 0.5 * v + 0.2))
    fn = lambda x: np.r_[rises(x[:1]), relax(x[1:], gaps, target)]
    method = jaxcaa.Adaptive(10, degree)
    sol = jaxcaa.fixed_point(fn, np.zeros(len(gaps) + 1, dtype), method=method, jit=False)
    assert sol.converged
    np.testing.assert_allclose(sol.value, np.r_[0.4, target], 0, PROMISED[dtype])


def test_a_multiplicative_entry_beside_others(solve, xp):
    fn = lambda x: xp.stack([x[0] * xp.exp(0.1 * (1 - x[0])), x[1] / 2 - 1])
    sol = solve(fn, np.array([1e-20, -1]))
    assert sol.converged
    np.testing.assert_allclose(sol.value, [1, -2], 1e-3)


def test_decision_processes_that_may_wait(solve, xp, dtype):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        moves = 0.99 * np.array([sparse_transitions(rng, 20, 3) for _ in range(3)])
        rewards, plain = rng.random((3, 20)), np.zeros(20)
        for _ in range(3000):
            plain = np.maximum(plain, (rewards + moves @ plain).max(0))
        sol = solve(lambda v, r, P: xp.maximum(v, (r + P @ v).max(0)), 0 * plain, rewards, moves)
        assert sol.converged
        assert sol.num_evals < (150 if xp is np else 450)  # compiled, it has a degree
        np.testing.assert_allclose(sol.value, plain, PROMISED[dtype] / 10)


def test_a_wrap_around(solve, xp):
    fn = lambda a, pace: (a + pace * xp.sin(2.5 - a) + np.pi) % (2 * np.pi) - np.pi
    for start in np.linspace(-3, -0.7, 6):
        for pace in (0.05, 0.005):
            sol = solve(fn, start, pace)
            assert sol.converged
            assert sol.value == pytest.approx(2.5, 1e-3)


def test_an_entry_becomes_infinite(solve, close):
    sol = solve(lambda v, b: b + 0.9 * v, np.zeros(2), np.array([1, np.inf]))
    assert sol.converged
    close(sol.value, [10, np.inf])


def test_a_solution_at_zero_with_rounding_noise(degree_one, solve, xp, dtype):
    rates, noise = np.linspace(0.5, 0.99, 6), 3e-7 if dtype == np.float32 else 1e-14
    fn = lambda x, rates, phases: rates * x + noise * xp.sin(1e20 * x + phases)
    sol = solve(fn, np.ones(6), rates, np.arange(6))
    assert sol.converged
    assert sol.num_evals < 100
    assert abs(sol.value).max() < 1e3 * noise


def test_each_leaf_is_judged_by_its_own_dtype(xp):
    fn = lambda x: (x[0] / 2 + 1, 0.999 * x[1] + 0.001)
    x0 = np.zeros(2, jnp.bfloat16), np.zeros(3, np.float32)
    sol = jaxcaa.fixed_point(fn, x0, jit=xp is jnp)
    assert sol.converged
    np.testing.assert_allclose(sol.value[1], 1, 2e-3)


def test_a_map_with_no_fixed_point_ends_early(solve, xp):
    def douglas_rachford(z, A, inverse, b):
        in_box = xp.clip(z, -1, 1)
        return in_box - inverse @ (A @ (2 * in_box - z) - b)

    for seed in range(4):
        A = np.random.default_rng(seed).normal(size=(4, 10))
        b = np.r_[1.2 * abs(A[0]).sum(), 0, 0, 0]
        sol = solve(douglas_rachford, np.zeros(10), A, np.linalg.pinv(A), b)
        assert sol.status == Status.DIVERGED
        assert sol.num_evals < 600


def test_a_solution_that_is_far_off_is_no_drift(solve, xp):
    sol = solve(lambda x, far: x + xp.clip(far - x, -1, 1), np.array([0, 5]), 1e5)
    assert sol.status != Status.DIVERGED
    np.testing.assert_allclose(sol.value, 1e5, 1e-6)


def test_a_history_keeps_a_weighted_sum(x64):
    atoms, change = np.array([1, 2, 3]), np.array([[-2, 1, 0], [-1, -1, 1]])
    react = lambda c, k: c + 0.01 * np.array([k * c[0] ** 2 - c[1], c[0] * c[1] - c[2]]) @ change
    c, history = np.ones(3), jaxcaa.empty_history(np.ones(3))
    for rate in 2 + np.sin(np.arange(30) / 3):
        sol = jaxcaa.fixed_point(react, c, (rate,), history=history, jit=False)
        c, history = sol.value, sol.history
        assert sol.converged
    assert atoms @ c == pytest.approx(6, 1e-7)


def test_an_integer_that_would_be_rounded():
    with pytest.raises(ValueError, match=r"x0\['id'\] holds an integer"):
        jaxcaa.fixed_point(lambda x: x, {"id": 123456789, "x": 1.0})
    solve = jax.jit(lambda x0: jaxcaa.fixed_point(lambda x: x, x0, method=jaxcaa.Plain()).converged)
    assert solve(12345)
    assert not solve(123456789)
