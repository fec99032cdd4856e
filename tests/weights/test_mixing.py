import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa._weights import feasible, gram
from tests import oracles

SOLVERS = [jaxcaa.ActiveSet(), jaxcaa.FrankWolfe(), jaxcaa.ProjectedGradient()]
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)


def assert_feasible(c, C):
    rounding = 4 * len(c) * np.finfo(c.dtype).eps * np.abs(c).sum()
    assert abs(c.sum() - 1) <= rounding
    assert np.abs(c).sum() <= C + rounding


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2, 6, 11, 16, 21])
def test_optimal_to_rounding_error_on_krylov_matrices(x64, m):
    matrices = [oracles.krylov(40, m, 0.999, m, low) for low in (-0.9, -0.2, 0, 0.9)]
    matrices = [R for R in matrices if np.linalg.cond(R) < 1e14][-2:]
    assert m < 11 or max(map(np.linalg.cond, matrices)) > 1e7
    for R in matrices:
        for C in (1.0, 1.3, 30.0, 1e4, 1e8, np.inf):
            weights = jaxcaa.mixing_weights(R, C)
            c = np.asarray(weights.c)
            assert_feasible(c, C)
            optimum = oracles.exact_optimum(R, C, c)
            error = oracles.exact_norm(R, c) - optimum
            rounding = np.finfo(float).eps * np.abs(c).sum() * np.linalg.norm(R, axis=0).max()
            assert error <= 4 * m * rounding
            assert max(error, float(weights.residual_norm) - optimum) <= float(weights.gap)
            assert np.inf == C or weights.gap <= 1e-10 * C


@each_solver
@pytest.mark.slow
def test_gap_never_understates_the_error(dtype, solver):
    for steps in (1, 300):
        early = type(solver)(max_steps=steps)
        for seed, C in enumerate((1.0, 2.0, 40.0, 1e4)):
            R = oracles.krylov(30, 7, 0.999, seed).astype(dtype)
            weights = jaxcaa.mixing_weights(R, C, solver=early)
            c = np.asarray(weights.c)
            assert_feasible(c, C)
            assert oracles.exact_norm(R, c) - oracles.exact_optimum(R, C, c) <= float(weights.gap)


@each_solver
@pytest.mark.slow
def test_agrees_with_cvxpylayers(x64, lenient, reference, solver):
    layer, rng = reference.mixing_layer(12, 5), np.random.default_rng(0)
    for C in (1.0, 1.2, 1.6, 50.0):
        R = jnp.asarray(
            rng.standard_normal((12, 5)) + 2 * rng.standard_normal((12, 1)) * np.arange(1, 6)
        )
        np.testing.assert_allclose(
            jaxcaa.mixing_weights(R, C, solver=solver).c, layer(R, C), atol=2e-5
        )


@pytest.mark.slow
@each_solver
def test_stops_at_the_relative_precision(x64, solver):
    R = oracles.krylov(30, 9, 0.99, 0)
    rough, fine = (
        jaxcaa.mixing_weights(R, 10.0, solver=type(solver)(rtol=rtol)) for rtol in (3e-2, 1e-4)
    )
    assert rough.gap <= 3e-2 * np.linalg.norm(R[:, 0])
    assert fine.gap <= 1e-4 * np.linalg.norm(R[:, 0])
    assert rough.steps < fine.steps


@pytest.mark.slow
@each_solver
def test_ties_go_to_the_newest(dtype, close, solver):
    solve = lambda R, C: jaxcaa.mixing_weights(np.array(R, dtype), C, solver=solver)
    for C in (1.0, 5.0, np.inf):
        close(solve(np.zeros((2, 3)), C).c, [0, 0, 1])
        close(solve([[3, 3, 3], [1, 1, 1]], C).c, [0, 0, 1])
        repeated = solve([[1, 0, 1], [0, 1, 0]], C)
        close(repeated.c, [0, 0.5, 0.5])
        assert repeated.gap < 1e-4
    close(solve([[2, 2, 1.5], [0, 0, 0]], 3.0).c, [0, -1, 2])
    close(solve([[1, 1, 2], [0, 0, 0]], 1.0).c, [0, 1, 0])


@pytest.mark.parametrize(("n", "rank"), [(1, 1), (2, 2), (3, 3), (8, 2), (8, 5)])
@pytest.mark.slow
def test_low_rank_against_every_face(x64, n, rank):
    rng = np.random.default_rng(n + rank)
    for C in np.repeat([1.0, 1.5, 4.0, 30.0, np.inf], 4):
        R = rng.standard_normal((n, rank)) @ rng.standard_normal(
            (rank, 5)
        ) + 3 * rng.standard_normal((n, 1))
        weights = jaxcaa.mixing_weights(R, C)
        assert_feasible(np.asarray(weights.c), C)
        best = np.linalg.norm(R @ oracles.weights_by_enumeration(R, C))
        assert np.linalg.norm(R @ weights.c) == pytest.approx(best, abs=1e-9)


@pytest.mark.slow
@each_solver
def test_complex_counts_as_two_reals(dtype, close, solver):
    parts = np.random.default_rng(1).standard_normal((2, 4, 4)) + np.arange(4)
    c = jaxcaa.mixing_weights(parts[0] + 1j * parts[1], 1.3, solver=solver).c
    assert c.dtype == dtype
    expected = oracles.weights_by_enumeration(parts.reshape(8, 4), 1.3)
    np.testing.assert_allclose(c, expected, atol=1e-3 if dtype == np.float32 else 1e-7)


def test_scale_does_not_matter(dtype):
    R = oracles.krylov(10, 4, 0.9, 0).astype(dtype)
    factor = 2.0 ** (np.finfo(dtype).maxexp * 3 // 4)
    unit, large, small = (jaxcaa.mixing_weights(R * s, 4.0) for s in (1, factor, 1 / factor))
    np.testing.assert_array_equal([large.c, small.c], [unit.c, unit.c])
    assert large.residual_norm == factor * unit.residual_norm


@each_solver
@pytest.mark.slow
def test_nested_vmap_matches_a_loop(x64, solver):
    Rs = np.array([oracles.krylov(10, 4, 0.9, seed, -0.5) for seed in range(3)])
    Cs = np.array([1, 1.5, 3, np.inf])
    solve = lambda R, C: jaxcaa.mixing_weights(R, C, solver=solver).c
    grid = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(Rs, Cs)
    np.testing.assert_allclose(grid, [[solve(R, C) for C in Cs] for R in Rs], atol=1e-7)


def test_a_batch_of_several_groups_matches_a_loop(x64):
    R, Cs = (
        oracles.krylov(30, 7, 0.999, 0),
        np.random.default_rng(0).permutation(np.geomspace(1, 1e3, 75)),
    )
    batch = jax.vmap(jaxcaa.mixing_weights, (None, 0))(R, Cs)
    np.testing.assert_allclose(batch.c, [jaxcaa.mixing_weights(R, C).c for C in Cs], atol=1e-6)


def test_bad_input():
    R = np.eye(3, dtype="float32")
    assert np.isnan(jax.jit(jaxcaa.mixing_weights)(R, 0.5).c).all()
    assert np.isnan(jaxcaa.mixing_weights(R * np.nan, 2.0).c).all()
    with pytest.raises(ValueError, match="C must be at least 1"):
        jaxcaa.mixing_weights(R, 0.5)
    for shape in ((3,), (3, 0), (3, 65)):
        with pytest.raises(ValueError, match="R must have shape"):
            jaxcaa.mixing_weights(np.ones(shape), 2.0)
    with pytest.raises(TypeError, match="solver must be an instance"):
        jaxcaa.mixing_weights(R, 2.0, solver=jaxcaa.ActiveSet)


def test_projection_is_the_nearest_point(x64):
    rng = np.random.default_rng(2)
    for C in (1.0, 1.5, 3.0, 50.0):
        point = 2 * rng.standard_normal(5)
        # On sum(c) = 1, |c - point| is |(I - point 1^T) c|.
        expected = oracles.weights_by_enumeration(np.eye(5) - point[:, None], C)
        with jax.numpy_rank_promotion("allow"):
            nearest = feasible.project(jnp.asarray(point), jnp.asarray(C))
        np.testing.assert_allclose(nearest, expected, atol=1e-12)


def test_gram_weights_are_feasible_and_nearly_always_optimal(x64):
    allowed, optimal = np.array([1, 1, 0, 1, 1], bool), []
    for seed, C in enumerate(np.geomspace(1, 100, 20)):
        R = oracles.krylov(20, 5, 0.95, seed)
        c = np.asarray(jax.jit(gram.weights_from_gram)(R.T @ R, allowed, C).c)
        assert_feasible(c, C)
        assert c[2] == 0
        optimal.append(np.allclose(c[allowed], oracles.weights_by_enumeration(R[:, allowed], C)))
    assert np.mean(optimal) >= 0.8


@pytest.mark.parametrize("solver", SOLVERS[1:], ids=lambda s: type(s).__name__)
@pytest.mark.slow
def test_first_order_solvers_on_ordinary_krylov_matrices(x64, solver):
    powers = np.linspace(0, 0.99, 100)[:, None] ** np.arange(9)
    matrices = np.random.default_rng(0).normal(size=(20, 100, 1)) * powers
    Cs = np.array([1, 1.5, 30, 1e3, 1e4, 1e5])

    def norms_and_slopes(solver):
        norm = lambda C, R: jaxcaa.mixing_weights(R, C, solver=solver).residual_norm
        over_C = jax.vmap(jax.value_and_grad(norm), (0, None))
        return jax.jit(jax.vmap(over_C, (None, 0)))(Cs, matrices)

    (norms, slopes), (best, best_slopes) = map(norms_and_slopes, (solver, jaxcaa.ActiveSet()))
    np.testing.assert_allclose(norms, best, 1e-3)
    np.testing.assert_allclose(slopes[:, 1:], best_slopes[:, 1:], 1e-2)


@each_solver
@pytest.mark.slow
def test_an_unsolved_problem_has_no_derivative(x64, solver):
    R, early = oracles.krylov(100, 9, 0.99, 0), type(solver)(max_steps=1)
    assert np.isnan(
        jax.grad(lambda C: jaxcaa.mixing_weights(R, C, solver=early).residual_norm)(30.0)
    )
