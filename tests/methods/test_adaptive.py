import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems.applied import MORE_PROBLEMS
from bench.problems.classic import PROBLEMS
from jaxcaa import Outcome


def evaluations(make, rtol):
    """Through ask and tell, padded to one size so that the method compiles once."""
    fn, x0 = make()
    flat_fn = jax.jit(
        lambda x: jnp.pad(fn(x[: x0.size].reshape(x0.shape)).ravel(), (0, 1600 - x0.size))
    )
    method, x = jaxcaa.Adaptive(), np.pad(np.ravel(x0), (0, 1600 - x0.size))
    state, norms = method.init(x), []
    while len(norms) < 5000:
        fx = flat_fn(x)
        norms.append(np.linalg.norm(np.asarray(fx) - np.asarray(x)))
        if norms[-1] <= rtol * norms[0]:
            return len(norms)
        x, state = method.update(state, x, fx)
    return np.inf


@pytest.mark.slow
def test_the_benchmark_problems_are_solved(dtype, lenient):
    rtol = 1e-8 if dtype == np.float64 else 1e-4
    counts = [evaluations(make, rtol) for make in PROBLEMS.values()]
    assert np.exp(np.mean(np.log(counts))) <= 89
    assert all(evaluations(make, rtol) < 5000 for make in MORE_PROBLEMS.values())


@pytest.mark.slow
def test_repelling_fixed_points_need_the_switch(dtype, close):
    fn = lambda x: 1.5 * x - 1
    assert not jaxcaa.fixed_point(fn, 0.0).converged
    close(jaxcaa.fixed_point(fn, 0.0, method=jaxcaa.Adaptive(allow_repelling=True)).value, 2)


def test_damping_and_the_cap(dtype, close):
    rates = jnp.linspace(-8, 0.9, 30)
    method = jaxcaa.Adaptive(damping=0.2, max_C=6.0)
    sol = jaxcaa.fixed_point(lambda x: rates * x + 1, 0 * rates, method=method, trace=True)
    assert sol.converged
    close(sol.value, 1 / (1 - rates))
    close(sol.trace.residual_norm[1], np.linalg.norm(0.8 + 0.2 * rates))
    close(np.nanmax(sol.trace.weight_norm), 6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxcaa.Adaptive(), jaxcaa.Restarted(2, 1e3)])
def test_the_objective_keeps_extrapolations_in_its_domain(dtype, close, method):
    # Extrapolation overshoots the fixed point 1, into the region that the objective rules out.
    fn = lambda x: x - 0.1 * jnp.tanh(x - 1)
    for outside, outcome in (
        (jnp.nan, Outcome.REJECTED_NONFINITE),
        (1e3, Outcome.REJECTED_OBJECTIVE),
    ):
        objective = lambda x, outside: jnp.where(x > 0.999, (x - 1) ** 2, outside)
        sol = jaxcaa.fixed_point(
            lambda x, _: fn(x), 2.0, (outside,), method=method, objective=objective, trace=True
        )
        assert sol.converged
        close(sol.value, 1)
        assert outcome in np.asarray(sol.trace.outcome)


def test_recovers_when_a_kept_extrapolation_leads_out_of_the_domain(dtype, close):
    # Plain iteration falls to 1 from above. Below 1, a small residual leads on to NaN.
    def fn(x):
        return jnp.where(x >= 1, x - 0.1 * jnp.tanh(x - 1), jnp.where(x > -1e3, x - 1e-3, jnp.nan))

    def trapped(x):
        return jnp.where(x >= 1, fn(x), jnp.where(jnp.round(x * 1e3) % 4 == 0, jnp.nan, fn(x)))

    sol = jaxcaa.fixed_point(trapped, 3.0, method=jaxcaa.Adaptive(memory=6), trace=True)
    assert sol.converged
    close(sol.value, 1)
    outcomes = np.asarray(sol.trace.outcome)
    assert ((outcomes == Outcome.REJECTED_NONFINITE) & (sol.trace.weight_norm == 1)).any()


@pytest.mark.slow
def test_large_problems_keep_their_evaluation_count_in_float32():
    def count(n):
        rates = jnp.linspace(0, 0.99, n)
        sol = jaxcaa.fixed_point(lambda x, a: a * x + 1, 0 * rates, (rates,), rtol=1e-4)
        assert sol.converged
        return int(sol.num_evals)

    assert count(1_000_000) <= 1.3 * count(1000)
