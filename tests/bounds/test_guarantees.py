import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcaa
from jaxcaa import bounds

K = 5
FIGURE = {"mu": 1e-3, "L": 1.0, "eta": 1e-2, "grad_norm": 0.1, "k": K}


def perturbed(x, G, alpha, shift):
    return G @ x + alpha * jnp.abs(x[::-1] - shift)


def gradient_step(x, curvatures, bend):
    """On a sum of `curvature x^2 / 2 + bend cos(x)`, whose Hessian is `bend`-Lipschitz; L = 1."""
    return x - (curvatures * x - bend * jnp.sin(x))


def measured_rate(fn, x0, C, args, **options):
    x_e = jaxcaa.extrapolate(fn, x0, K, C, args, **options)
    return np.linalg.norm(fn(x_e, *args) - x_e) / np.linalg.norm(fn(x0, *args) - x0)


@given(
    seed=st.integers(0, 1000),
    rho=st.sampled_from([0.7, 0.9, 0.99]),
    share=st.sampled_from([0, 1e-3, 0.3]),
    C=st.sampled_from([2.0, 10.0, 300.0]),
)
@pytest.mark.slow
def test_one_cycle_on_perturbed_maps(seed, rho, share, C):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    with jax.enable_x64(True):
        alpha = share * float(bounds.thresholds(rho, K).alpha_0)
        args = basis * rng.uniform(0, rho - alpha, 40) @ basis.T, alpha, rng.standard_normal(40)
        x0 = rng.standard_normal(40)
        assert measured_rate(perturbed, x0, C, args) <= bounds.cycle_rate(
            C, rho, K, alpha, exact=True
        )
        rough = measured_rate(perturbed, x0, C, args, solver=jaxcaa.FrankWolfe(rtol=0.02))
        assert rough <= bounds.cycle_rate(C, rho, K, alpha, rtol=0.02)
        assert C > 2 or bounds.cycle_rate(C, rho, K, alpha) < rho**K


def test_a_linear_map_nearly_attains_the_bound(x64):
    spectrum = 0.45 * (1 + np.cos(np.pi * np.arange(K + 1) / K))
    # The worst residual weighs each extremum of p_* by its Lagrange polynomial at 1.
    lagrange = np.linalg.solve(np.vander(spectrum).T, np.ones(K + 1))
    x0 = np.sqrt(np.abs(lagrange)) / (1 - spectrum)
    rate = measured_rate(lambda x: spectrum * x, x0, 400.0, ())
    assert rate == pytest.approx(float(bounds.cycle_rate(400.0, 0.9, K, 0.0)), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("C", [3.0, 30.0])
def test_gradient_steps_over_many_cycles(x64, C):
    mu, eta, cycles = 0.02, 0.01, 60
    args = np.linspace(mu + eta, 1 - eta, 50), eta
    x0 = np.random.default_rng(0).standard_normal(50)
    norm = np.linalg.norm(gradient_step(x0, *args) - x0)
    for scale in (1.0, 1e-6):
        start = np.linalg.norm(gradient_step(scale * x0, *args) - scale * x0)
        bound = bounds.gradient_cycle_rate(C, mu, 1.0, eta, start, K)
        assert measured_rate(gradient_step, scale * x0, C, args) <= bound
        assert (bound < (1 - mu) ** K) == (scale < 1)
    method, budget = jaxcaa.Restarted(K, C), cycles * (K + 1) + 1
    sol = jaxcaa.fixed_point(
        gradient_step, x0, args, method=method, rtol=0, atol=0, max_evals=budget, trace=True
    )
    measured = np.fmin.accumulate(sol.trace.residual_norm)[:: K + 1]
    assert (measured <= bounds.guarded_bound(C, mu, 1.0, eta, norm, K, cycles) * (1 + 1e-12)).all()


def test_the_first_accelerated_cycle(x64):
    C = np.array([3, 10, 1e4])
    np.testing.assert_array_equal(bounds.first_accelerated_cycle(C, **FIGURE), [984, 1377, 3795])
    curves = np.asarray(bounds.guarded_bound(C, **FIGURE, N=6000, M=1))
    rates = curves[:, 1:] / curves[:, :-1]
    np.testing.assert_array_equal(np.argmax(rates < 0.999**K - 1e-12, 1) + 1, [984, 1377, 3795])
    assert rates[2, -1] == pytest.approx(0.95197117)
    assert bounds.first_accelerated_cycle(1.0, **FIGURE) == np.inf
    assert bounds.first_accelerated_cycle(3.0, **FIGURE | {"eta": 0.0}) == 1


@pytest.mark.parametrize(("rho", "k"), [(0.9, 5), (1 - 1e-9, 5), (1 - 1e-9, 30)])
def test_thresholds_against_the_papers_formulas(x64, rho, k):
    with mpmath.workdps(60):
        r = mpmath.mpf(rho)
        rates = [r**k / (2 - r**k), 1 / mpmath.chebyt(k, 1 / r), 1 / mpmath.chebyt(k, 2 / r - 1)]
        Cs = [(2 + r**k) / (2 - r**k), rates[1] * abs(mpmath.chebyt(k, 1j / r))]
        Cs.append(rates[2] * abs(mpmath.chebyt(k, -2 / r - 1)))
        raw = [
            [(r**k - x) / 3 / (k * C) ** p for x, C in zip(rates, Cs, strict=True)] for p in (1, 2)
        ]
        expected = [float(min(value, row[0])) for row in raw for value in row]
    np.testing.assert_allclose(bounds.thresholds(rho, k), expected, 1e-11)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.slow
def test_advice_beats_a_grid(x64, exact):
    C, size = np.geomspace(1, 1e4, 400)[:, None], np.array([0, 1e-7, 1e-4, 1.0])
    for model, rate in [
        ({"rho": 0.9, "alpha": size}, bounds.cycle_rate),
        ({"mu": 0.1, "L": 1.0, "eta": size, "grad_norm": 0.5}, bounds.gradient_cycle_rate),
    ]:
        advice = bounds.advise(K, **model, exact=exact)
        assert (advice.rate <= rate(C, k=K, **model, exact=exact).min(0) + 1e-9).all()
        np.testing.assert_allclose(advice.rate, rate(advice.C, k=K, **model, exact=exact))
        assert advice.accelerates.tolist() == [True, True, True, False]


@pytest.mark.slow
def test_the_interval_ends_where_the_guarantee_is_plain_iterations(dtype, close):
    alpha_0 = float(bounds.thresholds(0.9, K).alpha_0)
    alpha = alpha_0 * np.array([0.01, 0.99, 0, 1.01], dtype)
    low, high = bounds.acceleration_interval(K, rho=0.9, alpha=alpha)
    close(bounds.cycle_rate(jnp.stack([low, high])[:, :2], 0.9, K, alpha[:2]), 0.9**K)
    assert (low[:2] < bounds.landmarks(0.9, K).C_0).all()
    assert (high[:2] > bounds.landmarks(0.9, K).C_0).all()
    assert (low[2], high[2]) == (1, np.inf)
    assert np.isnan([low[3], high[3]]).all()
    # Beyond C_*, the end is (rho^k - rho_*) / (3 k alpha).
    slope = jax.grad(lambda alpha: bounds.acceleration_interval(K, rho=0.9, alpha=alpha)[1])(1e-5)
    assert slope == pytest.approx(-(0.9**K - 0.07556328) / (3 * K * 1e-10), rel=1e-4)


def test_advice_goes_into_restarted_under_jit():
    def solve(alpha):
        method = jaxcaa.Restarted(K, bounds.advise(K, rho=0.9, alpha=alpha).C)
        return jaxcaa.fixed_point(lambda x: 0.9 * x + 1, 0.0, method=method)

    assert jax.jit(solve)(1e-4).num_evals == K + 2
    with pytest.raises(TypeError, match="either rho and alpha"):
        bounds.advise(K, rho=0.9)
    with pytest.raises(ValueError, match="mu / L must be below 1"):
        bounds.advise(K, mu=2, L=1, eta=1, grad_norm=1)


def test_advice_for_a_rate_that_float32_rounds_to_one():
    problem = {"mu": 2e-8, "L": 1.0, "eta": 1e-12, "grad_norm": 1e-3}
    with jax.enable_x64(True):
        expected = float(bounds.advise(5, **problem).C)
    assert expected == pytest.approx(758, abs=1)
    assert float(bounds.advise(5, **problem).C) == pytest.approx(expected, 1e-3)
