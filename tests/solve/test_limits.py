"""`lower` and `upper`, domains, and maps with more than one fixed point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcaa
from bench.problems import mixtures
from jaxcaa import Status, fixed_point, minimize

pytestmark = pytest.mark.usefixtures("lenient", "both_degrees")
both_loops = pytest.mark.parametrize("jit", [True, False], ids=["jax", "numpy"])


@pytest.mark.slow
@both_loops
@pytest.mark.parametrize(
    "options",
    [
        {"lower": 0},
        {"objective": lambda x: 2 / 3 * x**1.5 - 0.1 * x},
        {"lower": 0, "method": jaxcaa.Restarted(1, 1e3)},
        {"objective": lambda x: 2 / 3 * x**1.5 - 0.1 * x, "method": jaxcaa.Restarted(1, 1e3)},
    ],
    ids=["limit", "objective", "restarted, limit", "restarted, objective"],
)
def test_the_map_is_never_called_outside(jit, options):
    points = []

    def fn(x):
        jax.debug.callback(points.append, x) if jit else points.append(x)
        return x + 0.05 * (0.1 - x**0.5)

    with np.errstate(invalid="ignore"):
        sol = fixed_point(fn, 1.0, jit=jit, **options)
    jax.effects_barrier()
    assert sol.converged
    assert sol.value == pytest.approx(0.01, 2e-4)
    assert len(points) == sol.num_evals
    assert min(points) >= 0


@both_loops
@pytest.mark.slow
def test_a_solution_on_the_boundary(x64, jit):
    L = np.array([[9.0, 8, 1], [2, 2, 7], [5, 5, 5], [3, 3, 3]])
    em = lambda w: w * (L.T @ (1 / (L @ w))) / 4
    free, limited = (fixed_point(em, np.ones(3) / 3, lower=low, jit=jit) for low in (None, 0))
    assert limited.converged
    assert limited.num_evals <= 2 * free.num_evals
    assert limited.value.min() >= 0
    np.testing.assert_allclose(limited.value, [0.6375, 0, 0.3625], atol=1e-7)


@pytest.mark.parametrize("weights", [3, 15])
@pytest.mark.parametrize("guard", ["lower", "objective"])
@pytest.mark.slow
def test_em_ends_at_the_maximum(x64, weights, guard):
    likelihoods = mixtures.draw(100, weights)
    free, guarded = (mixtures.solve_all(likelihoods, each) for each in (None, guard))
    assert guarded.converged.all()
    assert mixtures.is_maximum(guarded.value, likelihoods).all()
    assert np.median(guarded.num_evals) <= 2 * np.median(free.num_evals)


@both_loops
@pytest.mark.slow
def test_a_root_that_plain_steps_leave_by_turning(x64, jit):
    w = np.linspace(-1.9, 1.5, 5) + 0.01j
    sol = fixed_point(lambda g: 1 / (w - g), 1 / w, upper=complex(np.inf, 0), jit=jit)
    assert sol.converged
    np.testing.assert_allclose(sol.value, (w - 1j * np.sqrt(4 - w**2)) / 2, 1e-7)


def test_a_mix_that_passes_the_attracting_root():
    def fn(logs):
        K = jnp.exp(logs)
        x = (1 - K[1]) / (K[0] - K[1])
        return 2.01 * jnp.array([(1 - x) ** 2 - (1 - K[0] * x) ** 2, x**2 - (K[0] * x) ** 2])

    starts = np.vstack([[3, -2], [3, -2] + 0.3 * np.random.default_rng(0).normal(size=(30, 2))])
    sol = jax.lax.map(lambda x0: fixed_point(fn, x0), jnp.asarray(starts))
    assert sol.converged.all()
    np.testing.assert_allclose(sol.value, np.tile([0.2451, -0.2451], (31, 1)), 1e-2)


@both_loops
def test_a_sign_that_flips(degree_one, jit):
    rates = -np.array([1, 0.5], "float32")
    fn = lambda v: rates * v / ((rates * v) ** 2).sum() ** 0.5
    same_sizes = lambda v, new, _: abs(abs(v) - abs(new)).max() < 1e-8
    with np.errstate(invalid="ignore"):  # a damped step may land on zero
        sol = fixed_point(fn, np.ones(2, "float32"), stop=same_sizes, jit=jit)
    assert sol.converged
    assert sol.num_evals < 200
    np.testing.assert_allclose(abs(sol.value), [1, 0], atol=1e-6)


def test_mixing_keeps_only_linear_invariants():
    """As the manual says: a conserved product drifts, and its logarithm does not."""
    fn = lambda u: u * (u[::-1] / u) ** 0.02
    start = np.array([4.0, 1.0])
    direct = fixed_point(fn, start, jit=False).value
    in_logs = fixed_point(lambda v: np.log(fn(np.exp(v))), np.log(start), jit=False).value
    assert abs(direct.prod() - 4) > 1e-3
    np.testing.assert_allclose(np.exp(in_logs), 2, 1e-8)


@pytest.mark.slow
def test_a_map_that_steps_outside_is_clipped_and_so_is_its_derivative(dtype, close):
    def solve(b, upper):
        fn = lambda x: {"a": x["a"][::-1] / 2 + b, "free": x["free"] / 2 + 9}
        start = {"a": jnp.zeros(2), "free": 0.0}
        return fixed_point(fn, start, upper={"a": upper, "free": None}).value["a"]

    b = jnp.array([3.0, -1.0])
    close(solve(b, 1.0), [1, -0.5])
    for jacobian in (jax.jacfwd, jax.jacrev):
        by_b, by_upper = jacobian(solve, (0, 1))(b, 1.0)
        close(by_b, [[0, 0], [0, 1]])
        close(by_upper, [1, 0.5])


@pytest.mark.slow
def test_minimize_in_a_box(dtype, close):
    rng, points = np.random.default_rng(0), []
    A, b = rng.normal(size=(30, 10)), 3 * rng.normal(size=30)

    def solve(b):
        def f(x):
            jax.debug.callback(points.append, x)
            return jnp.sum((jnp.asarray(A) @ x - b) ** 2)

        return minimize(f, jnp.zeros(10), lower=-0.25, upper=jnp.full(10, 0.5)).value

    expected = scipy.optimize.lsq_linear(A, b, (-0.25, 0.5), "bvls").x
    free, jacobian = (expected > -0.25 + 1e-9) & (expected < 0.5 - 1e-9), np.zeros((10, 30))
    jacobian[free] = np.linalg.pinv(A[:, free])
    close(solve(b), expected)
    close(jax.jacrev(solve)(b), jacobian)
    jax.effects_barrier()
    assert (np.min(points), np.max(points)) == (-0.25, 0.5)


@pytest.mark.parametrize("solve", [fixed_point, minimize])
@pytest.mark.slow
def test_mistakes(solve):
    for limits, message in (
        ({"lower": 2}, "x0 must lie within"),
        ({"lower": 1, "upper": 0}, "lower must be at most upper"),
        ({"upper": np.nan}, "neither NaN"),
        ({"lower": np.zeros(3)}, r"lower has shape \(3,\), where x0 has shape \(\)"),
        ({"lower": {"a": 0}}, "have the structure of x0"),
        ({"upper": 5j}, "upper is complex"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            solve(jnp.cos, 1.0, **limits)
    sol = jax.vmap(lambda low, high: solve(jnp.cos, 1.0, lower=low, upper=high))(
        jnp.array([0.0, 2, 1]), jnp.array([4.0, 4, 0])
    )
    assert list(sol.status) == [Status.CONVERGED, *[Status.INVALID_ARGUMENT] * 2]


@pytest.mark.parametrize("solve", [fixed_point, minimize])
@pytest.mark.slow
def test_a_start_that_rounding_has_put_outside(dtype, solve):
    limit, fn = dtype(1e-4), lambda x: (x - 0.5) ** 2
    for start, traced in ((np.nextafter(limit, 0), False), (np.nextafter(limit, 0), True)):
        run = lambda start: solve(fn, start, lower=limit)
        assert (jax.jit(run) if traced else run)(start).converged
    with pytest.raises(ValueError, match="x0 must lie within"):
        solve(fn, limit * dtype(1 - 1e-5), lower=limit)


@pytest.mark.slow
def test_an_infinite_slope_at_an_active_limit(dtype, close):
    def first_entry(a):
        f = lambda x: jnp.sum((x - a * jnp.array([1, -1])) ** 2 + x**1.5)
        return minimize(f, jnp.ones(2), lower=0).value[0]

    close(jax.grad(first_entry)(1.75), 8 / 11)


@pytest.mark.slow
def test_an_infinite_slope_that_reaches_another_entry(dtype, close):
    def solve(a):
        fn = lambda x: jnp.array([x[0] / 2 + a**2 + jnp.sqrt(2 - x[1]), x[1] + a])
        return fixed_point(fn, jnp.ones(2), upper=jnp.array([99, 2.0])).value[0]

    for derivative, expected in ((jax.grad, 6), (jax.jacfwd, 6), (jax.hessian, 4)):
        np.testing.assert_allclose(derivative(solve)(1.5), expected, 1e-3)
