import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Lasso

import jaxcaa

RNG = np.random.default_rng(0)
A = RNG.standard_normal((40, 8)) * np.geomspace(1, 0.2, 8)
B = A @ np.array([2, -1, 0, 0, 3, 0, -2, 0]) + 0.1 * RNG.standard_normal(40)


def squares(x, scale):
    return scale * jnp.mean((A.astype(x.dtype) @ x - B.astype(x.dtype)) ** 2) / 2


@pytest.mark.slow
def test_finds_a_step_at_any_scale(dtype, close):
    for scale in (1e-12, 1.0, 1e12):
        sol = jaxcaa.minimize(squares, jnp.zeros(8), (scale,))
        assert sol.converged
        assert sol.num_evals < 80
        close(sol.value, np.linalg.lstsq(A, B)[0])
        first, last = (
            np.linalg.norm(A.T @ (A @ x - B)) for x in (np.zeros(8), np.asarray(sol.value))
        )
        assert last <= 2e-5 * first


@pytest.mark.parametrize("step_size", [None, 40 / np.linalg.norm(A, 2) ** 2])
@pytest.mark.slow
def test_lasso_has_exact_zeros(dtype, close, step_size):
    prox = lambda x, step, penalty: jnp.sign(x) * jnp.maximum(jnp.abs(x) - step * penalty, 0)
    solve = lambda p: jaxcaa.minimize(
        lambda x, _: squares(x, 1),
        jnp.zeros(8),
        (p,),
        prox=prox,
        step_size=step_size and float(step_size),
    )
    path = jax.vmap(solve)(jnp.array([0.02, 0.3]))
    assert path.converged.all()
    for value, penalty in zip(path.value, (0.02, 0.3), strict=True):
        expected = Lasso(penalty, fit_intercept=False, tol=1e-14).fit(A, B).coef_
        close(value, expected)
        np.testing.assert_array_equal(value == 0, expected == 0)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    ("f", "start", "answer"),
    [
        (rosenbrock, [-1.2, 1], [1, 1]),
        (lambda x: jnp.sum(x - jnp.log(x)), [50, 1e-2], [1, 1]),
        (lambda x: jnp.sum(jnp.logaddexp(x, -x) * jnp.array([1, 30.0])), [200, -80], [0, 0]),
        (lambda x: jnp.sum((x**2 - 1) ** 2), [0.3, -0.57735], [1, -1]),
    ],
    ids=["valley", "barrier", "flat start", "concave start"],
)
@pytest.mark.parametrize("method", [None, jaxcaa.Adaptive()], ids=["default", "gradient steps"])
@pytest.mark.slow
def test_the_step_shrinks_where_curvature_grows(x64, f, start, answer, method):
    sol = jaxcaa.minimize(f, np.array(start, float), method=method)
    assert sol.converged
    np.testing.assert_allclose(sol.value, answer, atol=1e-5)


@pytest.mark.slow
def test_counts_every_evaluation_and_keeps_to_the_budget():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x), x[0]

    for max_evals in (1, 2, 3, 20):
        calls.clear()
        sol = jaxcaa.minimize(f, jnp.array([0.0, 0.0]), has_aux=True, max_evals=max_evals)
        assert sol.status == jaxcaa.Status.MAX_EVALS
        jax.effects_barrier()
        assert len(calls) == sol.num_evals == max_evals
        assert sol.aux == sol.value[0]


@pytest.mark.slow
def test_complex_and_degenerate(dtype, close):
    f = lambda z, target: jnp.abs(z - target) ** 2
    close(jaxcaa.minimize(f, 0j, (1 + 2j,)).value, 1 + 2j)
    assert jaxcaa.minimize(f, 0j, (0j,)).converged
    assert jaxcaa.minimize(f, 0j, (np.nan + 0j,)).status == jaxcaa.Status.NONFINITE


@pytest.mark.slow
def test_constraints_and_their_derivative(x64):
    def solve(b):
        f = lambda x: jnp.sum((A @ x - b) ** 2)
        return jaxcaa.minimize(f, jnp.ones(8), prox=lambda x, _: jnp.maximum(x, 0)).value

    expected = scipy.optimize.nnls(A, B)[0]
    np.testing.assert_allclose(solve(B), expected, atol=1e-7)
    jacobian = np.zeros((8, 40))
    jacobian[expected > 0] = np.linalg.pinv(A[:, expected > 0])
    np.testing.assert_allclose(jax.jacrev(solve)(B), jacobian, atol=1e-7)


@pytest.mark.slow
def test_a_far_start(dtype, close):
    sol = jaxcaa.minimize(lambda x: jnp.sum((x - 1) ** 4 + (x - 1) ** 2), jnp.full(3, 1000.0))
    assert sol.converged
    close(sol.value, 1)


@pytest.mark.parametrize(
    ("f", "start", "answer", "evaluations"),
    [(rosenbrock, [-1.2, 1], 1, 45), (lambda x: jnp.sum(jnp.exp(x) - x), [20, 20], 0, 34)],
    ids=["curved valley", "falling curvature"],
)
@pytest.mark.slow
def test_within_three_times_l_bfgs_b(dtype, close, f, start, answer, evaluations):
    sol = jaxcaa.minimize(f, np.array(start, float))
    assert sol.converged
    assert sol.num_evals <= 3 * evaluations
    close(sol.value, answer)


COSTS = np.random.default_rng(1).standard_normal((40, 10)) * 1.5
# Outside x > 0 the value is NaN. In the last two the gradient is too, and at 0 it is infinite.
BARRIERS = {
    "log": (lambda x, c: jnp.sum(jnp.exp(c) * x - jnp.log(x)), np.exp(-COSTS)),
    "entropy": (lambda x, c: jnp.sum(x * jnp.log(x) + c * x), np.exp(-1 - COSTS)),
    "root": (lambda x, c: jnp.sum(jnp.exp(c / 2) * x - 2 * jnp.sqrt(x)), np.exp(-COSTS)),
}


def solve_each(f, start, **options):
    return jax.vmap(lambda c: jaxcaa.minimize(f, jnp.full(10, start), (c,), **options))(COSTS)


def errors(sol, answers):
    return np.abs(sol.value - answers).max(1) / np.abs(answers).max(1)


@pytest.mark.parametrize("name", BARRIERS)
@pytest.mark.slow
def test_moves_that_leave_the_domain(dtype, name):
    f, answers = BARRIERS[name]
    for start in (1e-3, 1.0, 100.0):
        sol = solve_each(f, start)
        assert sol.converged.all()
        assert errors(sol, answers).max() < (1e-2 if dtype == np.float32 else 1e-6)


@pytest.mark.slow
def test_an_infinite_gradient_on_the_edge_of_a_box(dtype):
    (f, answers), prox = BARRIERS["root"], lambda x, *_: jnp.clip(x, 0, 2)
    sol = solve_each(f, 1.0, prox=prox)
    assert sol.converged.all()
    assert errors(sol, np.minimum(answers, 2)).max() < (1e-2 if dtype == np.float32 else 1e-6)
    for method in (None, jaxcaa.Adaptive()):
        from_the_edge = solve_each(f, 0.0, prox=prox, method=method)
        assert (from_the_edge.status == jaxcaa.Status.NONFINITE).all()


@pytest.mark.slow
def test_gradient_steps_too_short_to_move_x_have_not_converged(dtype):
    # The step suits the curvature at the start, which is 1e7 times that at the minimum.
    f = lambda x, c: jnp.sum((x - c) ** 4 + jnp.exp(c / 3) * (x - c) ** 2)
    sol = solve_each(f, 1000.0, method=jaxcaa.Adaptive())
    assert ((errors(sol, COSTS) < 1e-2) | ~sol.converged).all()


@pytest.mark.slow
def test_a_solve_ends_once_its_moves_are_lost_in_rounding():
    rng = np.random.default_rng(3)
    a = rng.standard_normal((60, 40, 10)) * 10 ** rng.uniform(-1, 1, (60, 1, 10))
    f = lambda x, a, b: jnp.sum(jnp.sqrt(1 + (a @ x - b) ** 2))
    solve = lambda *data: jaxcaa.minimize(f, jnp.full(10, 1e4), data)
    assert jax.vmap(solve)(a, 5 * rng.standard_normal((60, 40))).num_evals.max() < 1000


@pytest.mark.slow
def test_a_collapsing_step_is_not_convergence(dtype):
    # As x[0] nears its minimum at 0, the curvature grows without bound.
    f = lambda x: jnp.sqrt(x[0]) + jnp.sum((x[1:] - 3) ** 2 * jnp.arange(1.0, 10))
    sol = jaxcaa.minimize(f, jnp.ones(10), prox=lambda x, _: jnp.maximum(x, 0), max_evals=1000)
    assert np.abs(sol.value[1:] - 3).max() / 3 <= 10 * sol.error_estimate
    assert sol.status != jaxcaa.Status.DIVERGED


@pytest.mark.slow
def test_an_objective_rules_out_points_and_progress_counts_the_check(x64, capsys):
    f = lambda x: jnp.sqrt(1 + (x - 10) ** 2)
    options = {"objective": lambda x, wall: jnp.where(x > wall, jnp.inf, f(x)), "trace": True}
    for wall in (np.inf, 11.0):
        sol = jaxcaa.minimize(lambda x, _: f(x), 0.0, (wall,), progress=True, **options)
        assert sol.converged
        assert sol.value == pytest.approx(10, 1e-8)
        assert (sol.trace.outcome == jaxcaa.Outcome.REJECTED_NONFINITE).any() == (wall == 11)
        jax.effects_barrier()
        assert f"evaluation {sol.num_evals}," in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.slow
def test_a_warm_start_ends_at_once(dtype):
    sol = jaxcaa.minimize(squares, np.linalg.lstsq(A, B)[0], (1.0,))
    assert sol.converged
    check = 2 + len(sol.value)  # products with the Hessian
    assert sol.num_evals <= 12 + check


@pytest.mark.slow
def test_no_minimum(dtype):
    for slope, bend in ((1.0, 0.0), (0.0, -1.0)):
        sol = jaxcaa.minimize(lambda x, a, b: a * x + b * x**2, 1.0, (slope, bend))
        assert not sol.converged
        assert np.isfinite(sol.value)


@pytest.mark.parametrize("method", [None, jaxcaa.Adaptive(), jaxcaa.Restarted(3, 1e3)], ids=repr)
@pytest.mark.slow
def test_tolerances_refer_to_the_step_returned(x64, method):
    prox = lambda x, step, _: jnp.clip(x, -1, 1)
    sol = jaxcaa.minimize(squares, jnp.full(8, 0.9), (1.0,), prox=prox, rtol=1e-6, method=method)
    step = lambda x: np.clip(x - sol.step_size * (A.T @ (A @ x - B)) / 40, -1, 1) - x
    first, last = (np.linalg.norm(step(x)) for x in (np.full(8, 0.9), np.asarray(sol.value)))
    assert sol.converged
    assert last == pytest.approx(float(sol.residual_norm), rel=1e-6)
    assert last <= 1e-6 * first
    assert np.abs(sol.value).max() == 1


@pytest.mark.slow
def test_every_point_is_feasible():
    points = []

    def f(x):
        jax.debug.callback(points.append, x)
        return squares(x, 1)

    assert jaxcaa.minimize(f, jnp.ones(8), prox=lambda x, _: jnp.maximum(x, 0)).converged
    jax.effects_barrier()
    assert np.min(points) == 0
