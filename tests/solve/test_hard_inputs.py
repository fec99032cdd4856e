"""Kinds of input that break fixed-point libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import Status, fixed_point

DOTTIE = 0.7390851332151607


def affine(x, a, b):
    return a * x + b


def test_more_memory_than_dimensions(dtype):
    sol = fixed_point(jnp.cos, 1.0)
    assert sol.converged
    assert sol.value == pytest.approx(DOTTIE, abs=1e-6)


def test_nearly_dependent_residuals(dtype):
    def fn(u):
        first = jnp.cos((u[0] + u[1]) / 2)
        return jnp.stack([first, first + 1e-8 * jnp.sin(u[0] ** 2)])

    sol = fixed_point(fn, jnp.ones(2))
    assert sol.converged
    np.testing.assert_allclose(sol.value, DOTTIE, atol=1e-6)


@pytest.mark.slow
def test_members_of_a_batch_finish_and_fail_alone(degree_one, dtype, close):
    solve = jax.vmap(lambda a: fixed_point(affine, 0.0, (a, 1.0)))
    good, mixed = solve(jnp.array([0, 0.99, 0.5])), solve(jnp.array([0, 0.99, np.nan]))
    close(good.value, [1, 100, 2])
    assert good.converged.all()
    assert good.num_evals[0] == 2
    assert good.num_evals[1] == fixed_point(affine, 0.0, (0.99, 1.0)).num_evals > 2
    assert list(mixed.status) == [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE]
    for name in ("value", "num_evals", "residual_norm"):
        np.testing.assert_array_equal(getattr(mixed, name)[:2], getattr(good, name)[:2])


@pytest.mark.slow
def test_a_batch_that_is_solved_in_groups(x64):
    """It is too large for the cache, and its size is prime, so the last group is not full."""
    rates = np.random.default_rng(0).uniform(0, 0.99, (1009, 8))
    rates[500] = np.nan

    def total(rates):
        sol = jax.vmap(lambda a: fixed_point(affine, jnp.zeros(8), (a, 1.0)))(rates)
        return jnp.where(sol.converged, sol.value.sum(1), 0).sum(), sol

    slopes, sol = jax.grad(total, has_aux=True)(rates)
    good = np.arange(1009) != 500
    np.testing.assert_array_equal(sol.converged, good)
    np.testing.assert_allclose(sol.value[good], 1 / (1 - rates[good]), 1e-7)
    np.testing.assert_allclose(slopes[good], 1 / (1 - rates[good]) ** 2, 1e-6)


def test_scale(dtype, close):
    solve = lambda s: fixed_point(affine, jnp.zeros(3), (jnp.array([0.5, 0.9, 0.99]), s))
    for s in (1e-12, 1e12, 1e-30, 1e30, *((1e-150, 1e150, 1e300) if dtype == np.float64 else ())):
        sol = solve(s)
        assert sol.converged
        close(np.asarray(sol.value) / s, [2, 10, 100])
        assert sol.num_evals <= solve(1.0).num_evals + 6


def test_start_at_the_solution(dtype):
    sol = fixed_point(affine, 2.0, (0.5, 1.0))
    assert (sol.converged, sol.num_evals, sol.value) == (True, 1, 2)
    again = fixed_point(jnp.cos, fixed_point(jnp.cos, 1.0).value)
    assert again.converged
    assert again.num_evals <= 5


def test_constant_map(dtype):
    sol = fixed_point(affine, 1.2, (0.0, 0.0))
    assert (sol.converged, sol.value) == (True, 0)


def test_nan_from_the_start(dtype):
    sol = fixed_point(jnp.sqrt, -1.0)
    assert (sol.converged, sol.value, sol.num_evals) == (False, -1, 1)
    assert "non-finite" in str(sol.status)


def test_no_fixed_point(dtype):
    for x0 in (0.0, np.zeros(3)):
        for a, b in ((1.0, 1.0), (1.0, 0.1), (1.0, -1e-7), (2.0, 1.0)):
            sol = fixed_point(affine, x0, (a, b))
            assert not sol.converged
            assert np.isfinite(sol.value).all()


def test_a_drift_that_rounds_to_nothing_is_not_convergence():
    sol = fixed_point(lambda x: x + 1, jnp.zeros((), jnp.bfloat16))
    assert sol.status == Status.DIVERGED


def test_saddle_nearby(dtype, close):
    gradient = jax.grad(lambda p: (p[0] ** 2 - 1) ** 2 / 4 + 5 * p[1] ** 2 / 2)
    close(fixed_point(lambda p: p - 0.1 * gradient(p), jnp.array([0.01, 1])).value, [1, 0])


def test_escape_from_very_near_a_repelling_point(dtype, close):
    sol = fixed_point(lambda x: x + 0.3 * (x - x**3), 1e-20)
    assert sol.converged
    close(sol.value, 1)


def test_a_fall_after_a_blow_up_is_not_taken_for_zero():
    fn = lambda x: jnp.where(jnp.abs(x) > 1e25, 0.5, 10 * x)
    assert fixed_point(fn, 1.0, max_evals=200).status == Status.MAX_EVALS


def test_overshooting_map(dtype, close):
    close(fixed_point(affine, jnp.zeros(3), (jnp.array([-3, 0.5, 0.9]), 1.0)).value, [0.25, 2, 10])


def test_complex(dtype, close):
    close(fixed_point(lambda z: 1j * z / 2 + 1, 0j).value, 0.8 + 0.4j)


def test_auxiliary_output(dtype, close):
    sol = fixed_point(lambda x: (x / 2 + 1, x**2), 0.0, has_aux=True)
    close([sol.value, sol.aux], [2, 4])
    assert sol.aux == sol.value**2


def test_repeatability(dtype):
    first, second = (
        fixed_point(affine, jnp.zeros(3), (jnp.array([0.3, 0.9, 0.99]), 1.0)) for _ in "12"
    )
    jax.tree.map(np.testing.assert_array_equal, first, second)


def halve_and_add(tree):
    return jax.tree.map(lambda leaf: leaf / 2 + 1, tree)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
@pytest.mark.slow
def test_fast_maps_converge_in_16_bits(half):
    rng = np.random.default_rng(0)
    a, b = (jnp.asarray(v, half) for v in (rng.uniform(0, 0.7, (50, 4)), rng.normal(size=(50, 4))))
    sol = jax.vmap(lambda *args: fixed_point(affine, jnp.zeros(4, half), args))(a, b)
    exact = np.asarray(b, float) / (1 - np.asarray(a, float))
    error = abs(np.asarray(sol.value, float) - exact).max(1) / abs(exact).max(1)
    assert sol.converged.all()
    assert error.max() <= 8 * float(jnp.finfo(half).eps)


@pytest.mark.slow
def test_what_people_type(dtype):
    nested = {
        "a": {"b": np.arange(3), "none": None},
        "empty": np.zeros((0, 2)),
        "list": [True, 1.5],
    }
    mixed = np.zeros(2, "float32"), np.zeros(2, dtype)
    for x0, dtypes in [
        (0.5, [dtype]),
        (7, [dtype]),
        (nested, [dtype] * 4),
        (mixed, [np.float32, dtype]),
        (jnp.zeros(2, jnp.bfloat16), [jnp.bfloat16]),
    ]:
        sol = fixed_point(halve_and_add, x0)
        assert sol.converged
        assert jax.tree.structure(sol.value) == jax.tree.structure(x0)
        for leaf, expected in zip(jax.tree.leaves(sol.value), dtypes, strict=True):
            assert leaf.dtype == expected
            np.testing.assert_allclose(np.asarray(leaf, float), 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jaxcaa.Restarted(3, 0.5), "C must be at least 1"),
        (lambda: jaxcaa.Restarted(3, np.nan), "C must be at least 1"),
        (lambda: jaxcaa.Restarted(3, np.ones(2)), "C must be a scalar"),
        (lambda: jaxcaa.Restarted(0, 2.0), "k must be at least 1"),
        (lambda: jaxcaa.extrapolate(jnp.cos, 1.0, 2.5, 2.0), "k must be a static integer"),
        (lambda: jaxcaa.Adaptive(memory=65), "memory must be at most 64"),
        (lambda: jaxcaa.Adaptive(damping=0), "damping must be in"),
        (lambda: jaxcaa.Adaptive(max_C=0.9), "max_C must be at least 1"),
        (lambda: fixed_point(jnp.cos, 1.0, rtol=-1), "rtol must be at least 0"),
        (lambda: fixed_point(jnp.cos, 1.0, atol=-1), "atol must be at least 0"),
        (lambda: fixed_point(jnp.cos, 1.0, max_evals=0), "max_evals must be from 1"),
        (lambda: fixed_point(jnp.cos, 1.0, method="anderson"), "method must be an instance"),
        (lambda: fixed_point(jnp.cos, 1.0, jnp.ones(2)), "args must be a tuple"),
        (lambda: fixed_point(jnp.cos, 1.0, has_aux=True), "must return a pair"),
        (lambda: fixed_point(jnp.cos, {"w": "one"}), r"x0\['w'\] must be a number"),
        (
            lambda: fixed_point(lambda x: {"w": jnp.ones(2)}, {"w": 1.0}),
            r"\['w'\] must have the shape",
        ),
        (lambda: fixed_point(lambda x: (x, x), 1.0), "must have the structure"),
        (lambda: fixed_point(lambda x: 1j + 0 * x.astype("complex64"), 1.0), "Make x0 complex"),
        (lambda: fixed_point(jnp.cos, jnp.ones(2), objective=jnp.sin), "must be a real scalar"),
        (lambda: jaxcaa.minimize(jnp.cos, 1.0, step_size=0), "step_size must be positive"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


@pytest.mark.slow
def test_traced_mistakes_give_a_status_or_nan():
    for make in (lambda C: jaxcaa.Restarted(2, C), lambda C: jaxcaa.Adaptive(max_C=C)):
        sol = jax.vmap(lambda C, make=make: fixed_point(jnp.cos, 1.0, method=make(C)))(
            jnp.array([0.5, 2])
        )
        assert list(sol.status) == [Status.INVALID_ARGUMENT, Status.CONVERGED]
    assert np.isnan(jax.jit(lambda C: jaxcaa.extrapolate(jnp.cos, 1.0, 2, C))(0.5))


@pytest.mark.parametrize(
    ("solve", "expected"),
    [
        (lambda c: jaxcaa.fixed_point(lambda x: c * x + 1, 1.0).value, [1 / 0.9, 2]),
        (lambda c: jaxcaa.fixed_point(lambda x: x / 2 + 1, c, rtol=c / 1e5).value, [2, 2]),
        (lambda c: jaxcaa.extrapolate(lambda x: c * x + 1, 1.0, 1, 9.0), [1 / 0.9, 2]),
        (lambda c: jaxcaa.minimize(lambda x: (x - c) ** 2, 1.0).value, [0.1, 0.5]),
    ],
    ids=["closure", "start and tolerance", "extrapolate", "minimize"],
)
@pytest.mark.slow
def test_numpy_data_in_a_jitted_sweep(solve, expected):
    found = jax.jit(lambda: jax.vmap(solve)(np.array([0.1, 0.5])))()
    np.testing.assert_allclose(found, expected, 1e-4)
