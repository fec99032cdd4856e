"""A solve inside `f`, and the size of the programs that nesting makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcaa

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")
GRID = np.linspace(0, 1, 12)


def step(x, p, xp=jnp):
    return 0.9 * xp.tanh(p[0] * xp.roll(x, 1)) + p[1] * GRID


def by_plain_steps(p):
    x = GRID
    for _ in range(400):
        x = step(x, p, np)
    return x


def misfit(p, data):
    return jnp.sum((jaxcaa.fixed_point(step, jnp.zeros(12), (p,)).value - data) ** 2)


@pytest.mark.slow
def test_a_fit_through_a_solve_agrees_with_least_squares(dtype):
    noise = np.random.default_rng(0).normal(size=(6, 12)) * np.geomspace(1e-3, 0.1, 6)[:, None]
    batch = by_plain_steps([0.8, 0.3]) + noise
    sol = jax.vmap(lambda data: jaxcaa.minimize(misfit, jnp.array([0.3, 1]), (data,)))(batch)
    assert sol.converged.all()
    assert sol.num_evals.max() < 80
    for found, data in zip(sol.value, batch, strict=True):
        errors = lambda p, data=data: by_plain_steps(p) - data
        tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
        expected = scipy.optimize.least_squares(errors, [0.8, 0.3], "cs", **tight).x
        np.testing.assert_allclose(found, expected, 1e-3 if dtype == np.float32 else 1e-7)


def copies_of_the_map(function, *arguments):
    """In the traced program, for all platforms. Only the map calls `tanh`."""

    def count(program):
        inner = (jax.extend.core.jaxprs_in_params(each.params) for each in program.eqns)
        own = sum(each.primitive.name == "tanh" for each in program.eqns)
        return own + sum(count(called) for several in inner for called in several)

    return count(jax.make_jaxpr(function)(*arguments).jaxpr)


def test_each_solve_is_staged_once():
    p = jnp.array([0.8, 0.3])
    assert copies_of_the_map(misfit, p, GRID) == 1
    gradient = copies_of_the_map(jax.value_and_grad(misfit), p, GRID)
    assert copies_of_the_map(lambda p: jaxcaa.minimize(misfit, p, (GRID,)), p) == gradient


@pytest.mark.slow
def test_a_batch_that_checks_after_some_have_used_up_their_budget():
    f = lambda x, stiffness: jnp.sum(stiffness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    solve = lambda stiffness: jaxcaa.minimize(
        f, -jnp.ones(2), (stiffness,), max_evals=40, trace=True
    )
    sol = jax.vmap(solve)(jnp.array([1.0, 1e4]))
    assert list(sol.status) == [jaxcaa.Status.CONVERGED, jaxcaa.Status.MAX_EVALS]
    np.testing.assert_array_equal(np.sum(sol.trace.outcome > 0, 1), sol.num_evals)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [20, 10_000])
def test_a_long_x_is_checked_afterwards_and_every_call_counts(x64, budget):
    calls, slopes = [], jnp.linspace(0.1, 1, 3000)

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(slopes * (x**2 - 1) ** 2)

    # The start is a maximum, which only the check can leave.
    sol = jaxcaa.minimize(f, jnp.zeros(3000), max_evals=budget)
    jax.effects_barrier()
    assert len(calls) == sol.num_evals <= budget
    assert sol.converged == (budget > 20)
    assert f(sol.value) < (1e-12 if sol.converged else slopes.sum())
