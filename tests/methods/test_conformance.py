"""What every method must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa

METHODS = [jaxcaa.Adaptive(), jaxcaa.Adaptive(2), jaxcaa.Restarted(3, 20.0), jaxcaa.Plain()]
pytestmark = pytest.mark.parametrize(
    "method", METHODS, ids=["default", "short", "restarted", "plain"]
)
RATES = np.linspace(0.1, 0.8, 7)


@pytest.mark.slow
def test_complex_pytree_with_a_trace(dtype, close, method):
    calls = []

    def fn(x):
        jax.debug.callback(lambda: calls.append(1))
        return {"a": RATES.astype(dtype) * x["a"] + 1, "z": 0.5j * x["z"] + 1}

    sol = jaxcaa.fixed_point(
        fn, {"a": np.zeros(7), "z": 0j}, method=method, trace=True, max_evals=200
    )
    assert sol.converged
    close(sol.value["a"], 1 / (1 - RATES))
    close(sol.value["z"], 0.8 + 0.4j)
    jax.effects_barrier()
    used = np.asarray(sol.trace.outcome) != jaxcaa.Outcome.UNUSED
    assert len(calls) == int(sol.num_evals) == used.sum()
    assert sol.trace.residual_norm[len(calls) - 1] == sol.residual_norm
    assert (sol.trace.weight_norm <= sol.trace.C * 1.0001)[used].all()


def test_ask_and_tell_resumes_and_stays_put_after_convergence(dtype, close, method):
    def run(x, state, steps):
        for _ in range(steps):
            x, state = method.update(state, x, RATES * np.asarray(x) + 1)
        return x, state

    start = np.zeros(7), method.init(np.zeros(7, dtype))
    x, state = run(*start, 150)
    close(x, 1 / (1 - RATES))
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, start[1])
    np.testing.assert_array_equal(run(*jax.device_get(run(*start, 9)), 141)[0], x)


@pytest.mark.slow
def test_ask_and_tell_says_when_it_cannot_go_on(method):
    x = jnp.ones(2)
    assert np.isnan(method.update(method.init(x), x, x * np.nan)[0]).all()
    with pytest.raises(ValueError, match="fx must have the shape of x"):
        method.update(method.init(x), x, jnp.ones(3))
