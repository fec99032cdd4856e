"""`extrapolate` and `Restarted` against a transcription of the paper's two algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxcaa
from tests import oracles

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((20, 6)), RNG.standard_normal(20)
X0 = 2 * RNG.standard_normal(6)


def gradient_step(x, xp=np):
    return x - (A.T @ xp.tanh(A @ x - B) + 0.1 * x) / 40


def traced_step(x):
    return gradient_step(x, jnp)


def algorithm_1(x, k, C):
    xs = [x]
    for _ in range(k + 1):
        xs.append(gradient_step(xs[-1]))
    xs = np.array(xs).T
    return xs[:, :-1] @ oracles.weights_by_enumeration(xs[:, :-1] - xs[:, 1:], C), xs[:, k]


def algorithm_2(x, k, C, N, guarded):
    for _ in range(N):
        x_e, x_k = algorithm_1(x, k, C)
        x = min([x_e, x_k], key=lambda x: np.linalg.norm(gradient_step(x) - x)) if guarded else x_e
    return x


@pytest.mark.parametrize("k", [1, 3])
def test_extrapolate(x64, k):
    for C in (1.0, 2.5, 30.0, np.inf):
        x_e = jaxcaa.extrapolate(traced_step, X0, k, C)
        np.testing.assert_allclose(x_e, algorithm_1(X0, k, C)[0], rtol=1e-8)


def test_extrapolate_evaluates_k_plus_one_times(dtype):
    calls = []

    def fn(x):
        jax.debug.callback(lambda: calls.append(1))
        return x / 2

    jax.block_until_ready(jaxcaa.extrapolate(fn, 1.0, 4, 2.0))
    jax.effects_barrier()
    assert len(calls) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "C", "guarded"), [(1, 99.0, True), (3, 300.0, True), (3, 300.0, False)]
)
def test_restarted_spends_k_plus_one_evaluations_a_cycle(x64, k, C, guarded):
    method, x, cycles = jaxcaa.Restarted(k, C, guarded), X0, 4
    state = method.init(x)
    for _ in range(cycles * (k + 1) + 1):
        x, state = method.update(state, x, gradient_step(np.asarray(x)))
    expected = algorithm_2(X0, k, C, cycles, guarded)
    np.testing.assert_allclose(x, gradient_step(expected), rtol=1e-6)
    assert k == 1 or not np.allclose(expected, algorithm_2(X0, k, C, cycles, not guarded))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxcaa.FrankWolfe(), jaxcaa.ProjectedGradient()])
def test_restarted_with_the_other_solvers(x64, solver):
    method = jaxcaa.Restarted(2, 3.0, solver=solver)
    sol = jaxcaa.fixed_point(traced_step, X0, method=method, max_evals=7)
    np.testing.assert_allclose(sol.value, algorithm_2(X0, 2, 3.0, 2, True), rtol=1e-5)


def test_unconstrained_on_an_affine_map_is_gmres(dtype):
    G, b = np.random.default_rng(1).standard_normal((30, 30)).astype(dtype) / 7, np.ones(30, dtype)
    x_e = jaxcaa.extrapolate(lambda x: G @ x + b, 0 * b, 5, np.inf)
    gmres = scipy.sparse.linalg.gmres(
        np.eye(30) - G, b.astype(float), restart=5, maxiter=1, rtol=0
    )[0]
    residuals = [np.linalg.norm(G @ x + b - x) for x in (np.asarray(x_e), gmres)]
    assert residuals[0] == pytest.approx(residuals[1], rel=1e3 * float(np.finfo(dtype).eps))


@pytest.mark.slow
def test_a_sweep_over_C_compiles_once_and_matches_a_loop(x64, caplog):
    traces = []

    def fn(x):
        traces.append(1)
        return traced_step(x)

    solve = lambda C: jaxcaa.fixed_point(fn, X0, method=jaxcaa.Restarted(3, C), rtol=1e-6)
    Cs = jnp.geomspace(1, 1e3, 64)
    sweep = jax.jit(jax.vmap(solve))(Cs)
    assert len(traces) == 1
    first, *rest = Cs
    loop = [solve(first)]
    with jax.log_compiles():
        loop += map(solve, rest)
    assert "Compiling" not in caplog.text
    assert len(traces) == 1 + len(Cs)  # once a call
    assert sweep.converged.all()
    np.testing.assert_array_equal(sweep.num_evals, [sol.num_evals for sol in loop])
    np.testing.assert_allclose(sweep.value, [sol.value for sol in loop], atol=1e-8)
