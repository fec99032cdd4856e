import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcaa import bounds
from tests import oracles

# rho, k; rho_*, C_*, C_1 and rho_1 at 50 digits; the exact rate and the bound at C = 5 and 20.
TABLE = [
    "0.9 3 0.27499057 34.141456 4.0955414 0.46433121 0.443406 0.451047 0.316939 0.320727",
    "0.9 5 0.07556328 370.61767 11.517773 0.19168641 0.261480 0.344698 0.165996 0.173777",
    "0.9 8 0.01060867 12920.032 50.63657 0.04761618 0.124883 0.258328 0.066763 0.189071",
    "0.999 3 0.98225445 97.449812 6.95231 0.99105961 0.992369 0.992519 0.987981 0.988041",
    "0.999 5 0.95197117 3212.8251 40.136911 0.97549045 0.986979 0.989277 0.979511 0.983392",
    "0.999 8 0.88429592 592157 544.99282 0.93919633 0.979295 0.984013 0.967292 0.982768",
]
SETTINGS = [(rho, k) for rho in (0.9, 0.999) for k in (3, 5, 8)]


@pytest.mark.parametrize("row", TABLE)
def test_reference_table(x64, row):
    rho, k, *printed = row.split()
    rho, k = float(rho), int(k)
    marks = bounds.landmarks(rho, k)
    values = [bounds.chebyshev_rate(rho, k), bounds.chebyshev_norm(rho, k), marks.C_1, marks.rho_1]
    values += [f(C, rho, k) for C in (5.0, 20.0) for f in (bounds.exact_rate, bounds.rate_bound)]
    for value, text in zip(values, printed, strict=True):
        assert f"{value:.{len(text.partition('.')[2])}f}" == text


def precise_polynomial(rho, k, eps):
    """The coefficients of p_eps and its rate, in mpmath."""
    rho, eps = mpmath.mpf(rho), mpmath.mpf(eps)
    y = np.polynomial.Polynomial(np.array([(eps - rho) / (rho + eps), 2 / (rho + eps)], object))
    previous, current = y**0, y
    for _ in range(k - 1):
        previous, current = current, 2 * y * current - previous
    return current.coef / sum(current.coef), 1 / sum(current.coef)


@pytest.mark.parametrize("k", [1, 2, 7, 30])
def test_polynomials_against_mpmath(dtype, k):
    tolerance = 300 * float(np.finfo(dtype).eps)
    for rho in map(float, np.array([0.3, 0.9, 1 - (1e-9 if dtype == np.float64 else 1e-6)], dtype)):
        for eps in (0.0, rho / 1024, rho / 4, rho):
            with mpmath.workdps(80):
                coefficients, rate = precise_polynomial(rho, k, eps)
                value = float(sum(c / 4**i for i, c in enumerate(coefficients)))
            norm, rate = float(sum(abs(coefficients))), float(rate)
            assert bounds.chebyshev_rate(rho, k, eps) == pytest.approx(rate, rel=tolerance, abs=0)
            assert bounds.chebyshev_norm(rho, k, eps) == pytest.approx(norm, rel=tolerance)
            assert abs(bounds.chebyshev_value(0.25, rho, k, eps) - value) <= 10 * tolerance * rate
            actual = bounds.chebyshev_coefficients(rho, k, eps)
            np.testing.assert_allclose(actual, coefficients.astype(float), atol=tolerance * norm)


def test_eps_tilde_is_where_the_constant_term_vanishes(x64):
    marks = bounds.landmarks(0.9, 5)
    coefficients = bounds.chebyshev_coefficients(0.9, 5, marks.eps_tilde)
    assert abs(coefficients[0]) < 1e-14
    assert float(marks.C_tilde) == pytest.approx(abs(np.polyval(coefficients[::-1], -1)))


@pytest.mark.parametrize(("rho", "k"), [*SETTINGS, (0.9, 12)])
@pytest.mark.slow
def test_exact_rate_against_a_linear_programme(dtype, rho, k):
    rho = float(np.float32(rho))
    C = np.geomspace(1, 1.5 * float(sum(abs(precise_polynomial(rho, k, 0)[0]))), 7)
    expected = [oracles.rate_by_linear_programme(c, rho, k) for c in C]
    np.testing.assert_allclose(
        bounds.exact_rate(C, rho, k), expected, 0, 1e-6 if dtype == np.float64 else 1e-5
    )


@pytest.mark.parametrize(("rho", "k"), [(0.5, 1), (0.5, 2), *SETTINGS])
@pytest.mark.slow
def test_exact_rate_equals_both_closed_forms(x64, rho, k):
    marks, share = bounds.landmarks(rho, k), np.linspace(0, 1, 7)
    C, eps = 1 + share * (marks.C_0 - 1), share * marks.eps_tilde
    for rate in (bounds.exact_rate, bounds.rate_near_one):
        np.testing.assert_allclose(rate(C, rho, k), (C + 1) / 2 * rho**k - (C - 1) / 2, 1e-9)
    for rate in (bounds.exact_rate, bounds.rate_near_star):
        actual = rate(bounds.chebyshev_norm(rho, k, eps), rho, k)
        np.testing.assert_allclose(actual, bounds.chebyshev_rate(rho, k, eps), 1e-9)


# Clarabel doubts its last digits at the largest C; the assertions say how many we need.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("rho", "k"), SETTINGS)
def test_the_references(x64, reference, rho, k):
    for C in (1.5, 8.0, 200.0, 1e4):
        exact = float(bounds.exact_rate(C, rho, k))
        assert reference.sos_rate(C, rho, k) == pytest.approx(exact, abs=2e-6)
        assert reference.projection_bound(C, rho, k) >= exact - 1e-6
    best = float(bounds.chebyshev_rate(rho, 3))
    assert reference.projection_bound(200.0, rho, 3) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("k", [1, 2, 3, 8, 12])
@given(log_gap=st.floats(-6, -0.05))
@pytest.mark.slow
def test_the_bounds_are_ordered_and_the_rate_is_convex(k, log_gap):
    rho = 1 - 10**log_gap
    with jax.enable_x64(True):
        C = np.geomspace(1, 2 * float(bounds.chebyshev_norm(rho, k)), 25)
        rates = (bounds.exact_rate, bounds.rate_bound, bounds.coarse_bound)
        exact, *others = (np.asarray(rate(C, rho, k)) for rate in rates)
        ladder = np.broadcast_arrays(bounds.chebyshev_rate(rho, k), exact, *others, rho**k)
    slack = 1e-9 * exact
    assert (np.diff(ladder, axis=0) >= -slack).all()
    assert (np.diff(exact) <= slack[1:]).all()
    share = (C[1:-1] - C[:-2]) / (C[2:] - C[:-2])
    assert (exact[1:-1] <= (1 - share) * exact[:-2] + share * exact[2:] + slack[:-2]).all()


@pytest.mark.parametrize(("k", "M"), [(3, 1), (4, 9), (8, 8)])
def test_the_bound_is_never_above_the_papers_formula(x64, k, M):
    for rho in (0.3, 0.999):
        eps = np.append(rho / 2.0 ** np.arange(M), 0)
        Cs = np.append([1, (2 + rho**k) / (2 - rho**k)], bounds.chebyshev_norm(rho, k, eps))
        rates = np.append([rho**k, rho**k / (2 - rho**k)], bounds.chebyshev_rate(rho, k, eps))
        C = np.geomspace(1, 2 * Cs[-1], 50)
        lines = rates[:-1] + (C[:, None] - Cs[:-1]) * np.diff(rates) / np.diff(Cs)
        assert (
            bounds.rate_bound(C, rho, k, M) <= np.maximum(lines.max(1), rates[-1]) + 1e-12
        ).all()


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 8])
def test_the_certificate(dtype, k):
    rho, C = 0.9375, np.array([1, 1.2, 7, 60, 3e3, np.inf], dtype)
    coefficients, lower, upper = jax.device_get(bounds.optimal_polynomial(C, rho, k))
    coefficients, eps = coefficients.astype(float), np.finfo(dtype).eps
    norms = np.abs(coefficients).sum(1)
    assert (norms <= C * (1 + 20 * eps)).all()
    assert (np.abs(coefficients.sum(1) - 1) <= 4 * eps * norms).all()
    peaks = np.abs(np.polynomial.polynomial.polyval(np.linspace(0, rho, 100_001), coefficients.T))
    assert (peaks.max(1) <= upper).all()
    assert (
        lower <= [oracles.rate_by_linear_programme(min(c, 1e6), rho, k) + 1e-7 for c in C.tolist()]
    ).all()
    assert (upper - lower <= 1e-8 + 100 * eps * norms).all()


@pytest.mark.parametrize(
    ("function", "first"),
    [
        (bounds.rate_bound, 20.0),
        (bounds.rate_near_star, 340.0),
        (bounds.exact_rate, 1.2),
        (bounds.exact_rate, 20.0),
    ],
)
@pytest.mark.slow
def test_derivatives(x64, function, first):
    rate, h = lambda C, rho: function(C, rho, 5), 1e-5
    differences = rate(first + h * np.array([1, 0, -1, 0]), 0.9 + h * np.array([0, 1, 0, -1]))
    expected = (differences[:2] - differences[2:]) / (2 * h)
    np.testing.assert_allclose(jax.jit(jax.grad(rate, (0, 1)))(first, 0.9), expected, 1e-4)


def test_exact_rate_has_no_second_derivative():
    assert np.isnan(jax.jit(jax.hessian(lambda C: bounds.exact_rate(C, 0.9, 2)))(3.0))


def test_float32_does_not_overflow():
    rho, C = jnp.array([1e-3, 0.5, 0.999999])[:, None], jnp.array([1, 1e10, np.inf])[None]
    results = bounds.rate_bound(C, rho, 30), bounds.landmarks(rho, 30), bounds.thresholds(rho, 30)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    assert np.isfinite(
        jax.jit(jax.grad(bounds.rate_bound, (0, 1)), static_argnums=2)(1e10, 0.999, 30)
    ).all()


def test_out_of_range():
    for rate in (bounds.rate_bound, bounds.exact_rate):
        traced = jax.vmap(lambda C, rho, f=rate: f(C, rho, 3))(
            jnp.array([0.5, 2, 2]), jnp.array([0.9, 1, 0.9])
        )
        assert np.isnan(traced).tolist() == [True, True, False]
    for arguments, message in [
        ((0.5, 0.9, 3), "C must be at least 1"),
        ((2, 1.0, 3), "rho must be in"),
        ((2, 1 - 1e-9, 3), "working precision"),
        ((2, 0.9, 0), "k must be at least 1"),
        ((2, 0.9, 13), "k must be at most 12"),
    ]:
        with pytest.raises(ValueError, match=message):
            bounds.exact_rate(*arguments)
    with pytest.raises(ValueError, match="at most C_0"):
        bounds.rate_near_one(5.0, 0.9, 3)


def test_a_degree_whose_norms_overflow():
    Cs = np.array([1, 2, 1e6, 1e25])
    with jax.enable_x64(True):
        expected = np.asarray(bounds.rate_bound(Cs, 0.999, 63))
    np.testing.assert_allclose(bounds.rate_bound(Cs, 0.999, 63), expected, 1e-3)


def test_a_huge_degree_is_refused():
    for bound in (bounds.rate_bound, bounds.coarse_bound):
        with pytest.raises(ValueError, match="k must be at most 1"):
            bound(2.0, 0.9, 10**6)
    with pytest.raises(ValueError, match="M must be at most 1"):
        bounds.rate_bound(2.0, 0.9, 5, 10**6)
