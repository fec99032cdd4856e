"""The paths that only change the speed: long histories and symbolic sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa._methods.adaptive import settings

pytestmark = pytest.mark.usefixtures("both_degrees")


def affine(x, rates):
    return jax.tree.map(lambda leaf, rate: rate * leaf + 1, x, rates)


def rates_of(*shape):
    return jnp.linspace(0, 0.9, np.prod(shape, dtype=int)).reshape(shape)


@pytest.mark.slow
def test_leaves_come_back_in_their_places():
    rates = {
        "a": rates_of(3, 2),
        "b": rates_of(70, 70),
        "c": rates_of(4).astype(complex) * 1j,
        "d": rates_of(5),
    }
    sol = jaxcaa.fixed_point(affine, rates, (rates,), rtol=1e-6)
    for name, rate in rates.items():
        np.testing.assert_allclose(sol.value[name], 1 / (1 - rate), 1e-3, strict=True)


@pytest.mark.slow
def test_a_long_solve_takes_the_steps_of_a_short_one(x64, monkeypatch):
    """Repeating every unknown scales all products alike, and so changes no weight."""
    monkeypatch.setattr(settings, "SKETCH_SIZE", None)

    def residuals(repeats):
        # Extrapolations overshoot the fixed point 10, some of them out of the domain. At 0, the
        # sign of the start would stop them.
        fn = lambda x, a: jnp.where(x > 9.5, x - (1 - a) * jnp.tanh(x - 10), jnp.nan)
        rates = jnp.tile(jnp.linspace(0.8, 0.95, 7), repeats)
        method = jaxcaa.Adaptive(memory=3, damping=0.9)
        trace = jaxcaa.fixed_point(
            fn, 10 + 4 * rates, (rates,), method=method, max_evals=30, trace=True
        ).trace
        return trace.residual_norm / np.sqrt(repeats), trace.outcome

    (short, outcomes), (long, long_outcomes) = residuals(1), residuals(20_000)
    assert {jaxcaa.Outcome.ACCEPTED, jaxcaa.Outcome.REJECTED_NONFINITE} <= set(outcomes.tolist())
    np.testing.assert_array_equal(long_outcomes, outcomes)
    np.testing.assert_allclose(long, short, 1e-4)


@pytest.mark.parametrize("length", [10**4, 10**6])
@pytest.mark.slow
def test_the_window_is_never_copied(length):
    solve = jax.jit(lambda x, rates: jaxcaa.fixed_point(affine, x, (rates,)).value)
    vector = jax.ShapeDtypeStruct((length,), jnp.float32)
    memory = solve.lower(vector, vector).compile().memory_analysis()
    held = memory.temp_size_in_bytes + memory.output_size_in_bytes + 4 * length
    # The window has 9 vectors, so one more copy of it would exceed this.
    assert held <= 34 * 4 * length + 2**18  # and the sketches and chunks


@pytest.mark.slow
def test_exports_with_symbolic_sizes():
    solve = jax.vmap(lambda rates: jaxcaa.fixed_point(affine, rates, (rates,)).value)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, length"), jnp.float32)
    rates = rates_of(2, 5)
    result = jax.export.export(jax.jit(solve))(batch).call(rates)
    np.testing.assert_allclose(result, 1 / (1 - rates), 1e-3)


@pytest.mark.slow
def test_runs_with_jit_disabled():
    with jax.disable_jit():
        sol = jaxcaa.fixed_point(lambda x: x / 2 + 1, 0.0, method=jaxcaa.Adaptive(memory=2))
        weights = jaxcaa.mixing_weights(jnp.array([[1.0, 0.75]]), 3.0)
    np.testing.assert_allclose(sol.value, 2, 1e-4)
    np.testing.assert_allclose(weights.c, [-1, 2], 1e-6)
