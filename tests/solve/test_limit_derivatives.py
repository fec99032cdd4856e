"""The derivative of the limit, against unrolled plain steps and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import Status, fixed_point

pytestmark = [pytest.mark.usefixtures("lenient", "both_degrees"), pytest.mark.slow]
both_modes = pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd], ids=["rev", "fwd"])


def unrolled(fn, x0, steps=3000):
    return jax.lax.scan(lambda x, _: (fn(x), None), x0, length=steps)[0]


def solved(fn, x0, **options):
    return fixed_point(fn, x0, **options).value


def assert_near(found, expected, dtype):
    tolerance = 2e-3 if dtype == np.float32 else 1e-7
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance)


def equilibrium(inputs, limit=solved):
    """Of `A + B <-> C`. The inputs are the three amounts at the start, and the rate constant."""
    fn = lambda c: c + 0.02 * (inputs[3] * c[0] * c[1] - c[2]) * jnp.array([-1, -1, 1])
    return limit(fn, inputs[:3])[2]


@both_modes
def test_the_start_sets_a_conserved_total(dtype, derivative):
    found = derivative(equilibrium)(jnp.array([1.0, 2, 0, 3]))
    np.testing.assert_allclose(found, [0.68898, 0.12204, 0.81102, 0.049435], 1e-3)


@pytest.mark.parametrize("outer", [jax.jacrev, jax.jacfwd], ids=["rev", "fwd"])
def test_to_second_order(x64, outer):
    inputs = jnp.array([1.0, 2, 0, 3])
    expected = jax.hessian(equilibrium)(inputs, unrolled)
    assert_near(outer(jax.grad(equilibrium))(inputs), expected, np.float64)


@both_modes
def test_a_stationary_distribution(dtype, derivative):
    def mean_state(logits, limit):
        P = jax.nn.softmax(logits)
        return limit(lambda p: p @ P, jnp.full(8, 1 / 8)) @ jnp.arange(8.0)

    logits = jnp.asarray(np.random.default_rng(0).normal(size=(8, 8)) + 4 * np.eye(8))
    assert_near(
        derivative(mean_state)(logits, solved), jax.grad(mean_state)(logits, unrolled), dtype
    )


@both_modes
def test_entries_that_the_map_leaves_alone(dtype, derivative):
    def middle(q, ends):
        fn = lambda u: u.at[1:-1].set((u[2:] + u[:-2]) / 2 + q)
        return solved(fn, jnp.zeros(5).at[::4].set(ends))[2]

    assert_near(derivative(middle, (0, 1))(1.0, jnp.zeros(2)), (4, np.array([0.5, 0.5])), dtype)


def absorbed(t, **options):
    """The chance to end in state 2. Nothing is in the state that `t` acts on, at either end."""
    P = jnp.array([[0, 1, 0, 0], [0, 0, t, 1 - t], [0, 0, 1, 0], [0, 0, 0, 1]])
    return solved(lambda p: p @ P, jnp.eye(4)[0], **options)[2]


def mixed(volume, **options):
    """Two tanks, of which one has this volume, come to the same concentration."""
    fn = lambda c: c + 0.1 * (c[1] - c[0]) * jnp.array([1, -1 / volume])
    return solved(fn, jnp.array([1.0, 0]), **options)[0]


@both_modes
@pytest.mark.parametrize(("limit", "at"), [(absorbed, 0.3), (mixed, 1.0)], ids=["chain", "tanks"])
def test_an_invariant_that_depends_on_the_parameter_is_reported(derivative, limit, at):
    heard = []
    adjoint = jaxcaa.Adjoint(report=lambda status, *_: heard.append(status))
    assert np.isnan(derivative(limit)(at, adjoint=adjoint))
    jax.effects_barrier()
    assert heard == [Status.NOT_ISOLATED]


def test_a_conserved_product_has_no_gradient():
    balanced = lambda u0: solved(lambda u: u * (u[::-1] / u) ** 0.02, u0)[0]
    assert np.isnan(jax.grad(balanced)(jnp.array([4.0, 1.0]))).all()


@both_modes
def test_a_plan_from_sinkhorns_potentials(dtype, derivative):
    def plan(cost, limit):
        other = lambda f: -jax.nn.logsumexp(f[:, None] - cost, 0)
        f = limit(lambda f: -jax.nn.logsumexp(other(f)[None] - cost, 1), jnp.zeros(4))
        return jnp.exp(f[0] + other(f)[1] - cost[0, 1])

    cost = jnp.asarray(3 * np.random.default_rng(0).random((4, 4)))
    assert_near(derivative(plan)(cost, solved), jax.grad(plan)(cost, unrolled), dtype)


def test_an_isolated_point_pays_for_one_linear_solve(degree_one):
    calls = []
    times = jax.custom_vjp(lambda x: 0.9 * x)
    times.defvjp(
        lambda x: (0.9 * x, None),
        lambda _, g: (jax.debug.callback(lambda: calls.append(1)), (0.9 * g,))[1],
    )
    gradient = jax.grad(lambda b, x0: solved(lambda x: times(x) + b, x0), (0, 1))(1.0, 3.0)
    jax.effects_barrier()
    assert gradient == (pytest.approx(10, 1e-4), 0)
    assert len(calls) == fixed_point(lambda u: 0.9 * u + 1, 0.0).num_evals


@both_modes
def test_a_warm_inner_step_in_the_carry(dtype, derivative):
    def limit(b):
        def fn(x, carry):
            y = carry["y"] + (b + x / 2 - carry["y"]) / 2
            # None of these has a limit or a slope, and none is part of the fixed point.
            others = {"time": carry["time"] + 1, "total": carry["total"] + jnp.sqrt(abs(y - x)) + b}
            return x + (y - x) * (1 - 0.1 / carry["time"]), {"y": y, **others}

        return fixed_point(fn, 0.0, carry={"y": 0.0, "time": 1.0, "total": 0.0}).value

    assert_near(derivative(limit)(1.0), 2, dtype)


@both_modes
def test_leaves_in_different_units(dtype, derivative):
    def limit(p):
        fn = lambda x: {"a": 0.9 * x["a"] + 0.1 * p, "b": 0.99 * x["b"] + 1e3 * x["a"]}
        return solved(fn, {"a": 0.0, "b": 0.0})["b"] / 1e5

    assert_near(derivative(limit)(1.0), 1, dtype)


def test_a_sweep_with_isolated_and_other_members(dtype):
    def total(x0, leaks):
        fn = lambda x, leak: (1 - leak) * (0.9 * x + 0.1 * x[::-1]) + leak
        return jax.vmap(lambda leak: solved(lambda x: fn(x, leak), x0)[0])(leaks).sum()

    assert_near(jax.grad(total)(jnp.array([1.0, 3]), jnp.array([0, 0.5])), np.full(2, 0.5), dtype)


def test_a_constant_leaf_in_bfloat16():
    def limit(b):
        fn = lambda x: (x[0], 0.999 * x[1] + b)
        return solved(fn, (jnp.ones(2, jnp.bfloat16), jnp.zeros(3)))[1].mean()

    np.testing.assert_allclose(jax.value_and_grad(limit)(1e-3), [1, 1000], 2e-3)
