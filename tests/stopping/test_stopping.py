"""When the default test stops, in the traced loop and in NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems import contractions
from jaxcaa import Status

DOTTIE = 0.7390851332151607


@pytest.fixture(params=["jax", "numpy"])
def xp(request, dtype):
    """The NumPy loop checks a point only once a cycle, as the traced one does for a long x."""
    return jnp if request.param == "jax" else np


@pytest.fixture
def solve(xp, dtype):
    def solve(fn, x0, *args, **options):
        x0, args = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (x0, args))
        return jaxcaa.fixed_point(fn, x0, args, jit=xp is jnp, **options)

    return solve


def affine(x, a, b):
    return a * x + b


def test_far_starts(solve, xp, close):
    for fn, x0, answer in ((lambda x: (x + 2 / x) / 2, 1e-6, 2**0.5), (xp.cos, 1e6, DOTTIE)):
        sol = solve(fn, x0)
        assert sol.converged
        close(sol.value, answer)


@pytest.mark.parametrize("method", [None, jaxcaa.Restarted(3, 1e3), jaxcaa.Plain()], ids=repr)
@pytest.mark.slow
def test_leaves_in_other_units(solve, close, method):
    sol = solve(lambda x: (x[0] / 2 + 5e4, 0.99 * x[1] + 0.003), (1e5, 0.0), method=method)
    assert sol.converged
    close(sol.value, [1e5, 0.3])


@pytest.mark.slow
def test_a_small_leaf_that_oscillates_is_no_noise(solve, xp):
    fn = lambda x: (1e6 * xp.cos(x[0] / 1e6), 0.1 - 0.999 * x[1])
    sol = solve(fn, (1e6, 0.0), method=jaxcaa.Plain(), max_evals=50_000)
    assert sol.converged
    np.testing.assert_allclose(sol.value, [1e6 * DOTTIE, 0.1 / 1.999], 1e-3)


def test_rates_near_one(solve):
    rates = np.linspace(0, 0.9999, 100)
    sol = solve(affine, np.zeros(100), rates, 1 - rates)
    error = np.abs(np.asarray(sol.value) - 1).max()
    assert sol.converged
    assert error < 0.02
    assert error / 10 <= sol.error_estimate <= 0.01


def test_what_rounding_hides_is_not_converged():
    for gap in (2.0**-17, 2.0**-19):
        sol = jaxcaa.fixed_point(affine, 0.0, (1 - gap, gap))
        assert sol.status == Status.STALLED
        assert sol.error_estimate > 0.01
        assert "wider dtype" in str(sol.status)


def test_tolerances_keep_their_meaning_and_still_get_an_estimate(solve):
    sol = solve(affine, 0.0, 0.99, 0.01, method=jaxcaa.Plain(), rtol=0.1)
    # The residual is 0.99 ** k of the first, and so is the error.
    assert (sol.converged, sol.num_evals) == (True, int(np.log(0.1) / np.log(0.99)) + 2)
    assert 0.05 < sol.error_estimate < 0.12


@pytest.mark.parametrize(("length", "last"), [(100, 300.1), (400, 300.1), (100, 310.0)])
@pytest.mark.slow
def test_a_plateau_is_no_stall(solve, xp, length, last):
    sol = solve(lambda x, b: xp.concatenate([x[1:], b]), np.full(length, 300), np.array([last]))
    assert sol.converged
    np.testing.assert_allclose(sol.value, last, 1e-4)


def test_a_travelling_pulse_is_no_stall(solve, xp):
    start = np.r_[np.full(199, 300), 301]
    sol = solve(lambda x: xp.concatenate([x[1:], x[:1] * 0 + 300]), start, method=jaxcaa.Plain())
    assert (sol.converged, sol.num_evals) == (True, 201)


@pytest.mark.parametrize("method", [None, jaxcaa.Restarted(2, 9.0), jaxcaa.Plain()], ids=repr)
@pytest.mark.slow
def test_entries_that_stay_at_minus_infinity(solve, close, method):
    logs = np.array([-np.inf, np.log(2)])
    for x0 in (np.zeros(2), logs):
        sol = solve(affine, x0, 0.5, logs, method=method)
        assert sol.converged
        close(sol.value, 2 * logs)


def test_an_overflow_is_no_answer(solve):
    for b in (1.0, -1.0):
        with np.errstate(over="ignore"):
            sol = solve(affine, 0.0, 1e3, b)
        assert sol.status == Status.NONFINITE
        assert np.isfinite(sol.value)


@pytest.mark.slow
def test_a_solution_at_zero(solve, xp):
    for fn in (lambda x: 0.99 * xp.sin(x), lambda x: (0.9 * xp.sin(x) + 1) - 1):
        sol = solve(fn, np.array([1, -0.3, 2]))
        assert sol.converged
        assert sol.num_evals < (200 if xp is np else 600)  # compiled, it has a degree
        np.testing.assert_allclose(sol.value, 0, atol=1e-5)


@pytest.mark.slow
def test_leaves_of_zeros_and_of_noise(solve, xp, close):
    def fn(x):
        noise = xp.sin(x[0]) ** 2 + xp.cos(x[0]) ** 2 - 1 + x[2] / 2
        return xp.linspace(0.5, 0.95, 20, dtype=x[0].dtype) * x[0] + 1, 0 * x[1], noise

    sol = solve(fn, (np.zeros(20), np.zeros(2), np.zeros(20)))
    assert sol.converged
    assert sol.num_evals < 300
    close(sol.value[0], 1 / (1 - np.linspace(0.5, 0.95, 20)))


def test_a_warm_start_ends_at_once(solve):
    rates = np.linspace(0, 0.9, 100)
    for start in (1 / (1 - rates), solve(affine, np.zeros(100), rates, 1).value):
        sol = solve(affine, start, rates, 1)
        assert sol.converged
        assert sol.num_evals <= 10


def test_a_warm_start_may_hide_a_slow_small_leaf_behind_a_large_one(solve, dtype):
    eps = np.finfo(dtype).eps
    gap, off = (1e-2, 5e-4) if dtype == np.float32 else (1e-6, 1e-5)
    # The small leaf's residual is below the large one's rounding errors from the start.
    assert gap * off < 1e6 * eps
    sol = solve(lambda x: (0 * x[0] + 1e6, x[1] - gap * (x[1] - 1)), (1e6, 1 + off))
    assert sol.converged
    assert abs(sol.value[1] - 1) < off / 5


def test_a_noisy_map_ends_early(degree_one, solve, xp, dtype):
    for noise_size in (1e3 * np.finfo(dtype).eps, 1e-3):
        sol = solve(
            lambda x, a: xp.cos(x) + a * xp.sin(1e7 * x / a**0.5), np.arange(30), noise_size
        )
        assert sol.status in (Status.CONVERGED, Status.STALLED)
        assert sol.num_evals < 1000
        np.testing.assert_allclose(sol.value, DOTTIE, atol=max(5 * noise_size, 1e-9))


def test_the_users_own_test(solve, xp):
    passes = lambda x, fx, aux: (xp.abs(fx - x).max() < 1e-3) & (aux > 0)
    fn = lambda x: (xp.cos(x), x.sum())
    sol = solve(fn, np.arange(3), has_aux=True, stop=passes, trace=True)
    assert sol.converged
    assert passes(sol.value, *fn(sol.value))
    assert sol.aux == sol.value.sum()
    assert sol.trace.residual_norm[sol.num_evals - 1] == sol.residual_norm
    assert sol.num_evals < solve(fn, np.arange(3), has_aux=True).num_evals
    assert solve(xp.cos, 1.0, stop=lambda x, fx, aux: x > 5).status == Status.STALLED


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda x: x[:1], {}, r"fn\(x\) must have the shape of x, \(2,\), but has shape \(1,\)"),
        (lambda x: {"a": x}, {}, "must have the structure of x"),
        (lambda x: None, {}, "but is None"),
        (lambda x: x, {"stop": lambda x, fx, aux: x < 0}, "must be one boolean"),
        (lambda x: x, {"stop": lambda x, fx, aux: x[0]}, "must be one boolean"),
        (lambda x: x, {"stop": lambda *_: True, "rtol": 0.1}, "one or the other"),
    ],
)
def test_mistakes_are_named(xp, fn, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcaa.fixed_point(fn, np.ones(2), jit=xp is jnp, **options)


@pytest.mark.slow
def test_contractions_with_known_solutions(dtype, lenient):
    def judged(shape):
        problems = contractions.draw(200, shape, np.dtype(dtype).name)
        sol = jax.lax.map(lambda problem: contractions.solve(problem, shape), problems)
        errors = contractions.errors(np.hstack(sol.value), problems, shape)
        right = contractions.is_right(errors, problems)
        return sol.converged, right, np.asarray(sol.error_estimate) >= errors / 10

    converged, right, covered = np.hstack([judged(shape) for shape in contractions.SHAPES])
    assert not (converged & ~right).any()
    assert np.mean(converged & right) >= 0.95
    assert np.mean(covered) >= 0.97


def test_a_cycle_after_a_far_start_is_no_noise(solve, xp):
    fn = lambda x: xp.where(xp.abs(x) > 2, x / 4, -xp.sign(x + 1e-3))
    assert not solve(fn, 1e20, method=jaxcaa.Plain(), max_evals=300).converged


@pytest.mark.slow
def test_noise_that_sets_records_by_luck_stalls_within_the_budget():
    rng = np.random.default_rng(0)
    coarse = jnp.asarray(0.07 * rng.standard_normal((64, 64)), jnp.bfloat16)
    all_slopes = jnp.asarray(rng.random((300, 64)) ** 2, jnp.float32)
    method = jaxcaa.Adaptive(degree=1, allow_repelling=True)

    @jax.jit
    def statuses(max_evals):
        def status(slopes):
            fn = lambda z: (coarse @ (slopes * z).astype(jnp.bfloat16)).astype(jnp.float32) + 1
            x0 = jnp.zeros(64, jnp.float32)
            return jaxcaa.fixed_point(fn, x0, method=method, max_evals=max_evals).status.code

        return jax.lax.map(status, all_slopes)

    for max_evals in (400, 10_000):
        assert set(statuses(max_evals).tolist()) == {Status.CONVERGED.code, Status.STALLED.code}
