import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcaa
from jaxcaa import fixed_point

pytestmark = pytest.mark.usefixtures("both_degrees")


def solve(theta, x0=0.0, **options):
    return fixed_point(lambda x, theta: theta * x + 1, x0, (theta,), **options).value


@pytest.mark.slow
def test_second_order_forward_and_reverse(dtype, close):
    close(jax.jvp(jax.jacfwd(solve), (0.5,), (1.0,)), [4, 16])
    close(jax.value_and_grad(jax.grad(solve))(0.5), [4, 16])


def test_closed_over_parameter(dtype, close):
    gradient = jax.grad(lambda theta: fixed_point(lambda x: theta * x + 1, 0.0).value)
    close(gradient(0.5), 4)
    close(jax.jit(jax.vmap(gradient))(jnp.array([0.5, 0.9])), [4, 100])


@pytest.mark.slow
def test_no_dense_jacobian(dtype, close):
    theta = jnp.ones(1_000_000)

    def compiled(max_evals):
        total = lambda t: fixed_point(lambda x: x / 2 + t, 0 * t, max_evals=max_evals).value.sum()
        return jax.jit(jax.grad(total)).lower(theta).compile()

    gradient = compiled(100_000)
    close(gradient(theta), 2)
    assert gradient.memory_analysis().temp_size_in_bytes < 60 * theta.nbytes


def test_start_at_the_solution(dtype, close):
    close(jax.grad(solve, (0, 1))(0.5, 2.0), [4, 0])


@pytest.mark.slow
def test_a_failed_solve_has_no_gradient(dtype):
    assert np.isnan(jax.grad(solve)(0.9, adjoint=jaxcaa.Adjoint(max_evals=2)))
    assert np.isnan(jax.grad(solve)(0.9, max_evals=2))


@pytest.mark.slow
def test_a_singular_jacobian_has_no_gradient(dtype):
    assert np.isnan(jax.grad(lambda b: fixed_point(lambda x: x + b, 0.0).value * 0.1)(0.0))


@pytest.mark.slow
def test_a_masked_failure_leaves_the_batch_its_gradient(dtype, close):
    def loss(b):
        sol = jax.vmap(lambda a: fixed_point(lambda x: a * x + b, 0.0, max_evals=50))(
            jnp.array([0.5, 1])
        )
        return jnp.where(sol.converged, sol.value, 0).sum()

    close(jax.grad(loss)(1.0), 2)


def test_integer_and_key_arguments(dtype, close):
    def fn(x, theta, count, key, index):
        return theta * x + count.astype(x.dtype) + jax.random.uniform(key, (2,))[index], (
            x**2,
            count,
        )

    def total(theta, count, key):
        sol = fixed_point(fn, 0.0, (theta, count, key, 1), has_aux=True)
        return sol.value + sol.aux[0]

    key = jax.random.key(0)
    b = 3 + jax.random.uniform(key, (2,))[1]
    close(jax.jit(jax.grad(total))(0.5, jnp.int32(3), key), 4 * b + 2 * (2 * b) * 4 * b)


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.slow
def test_non_symmetric_jacobian_near_one(dtype, n):
    rng = np.random.default_rng(n)
    J, b, probe = rng.standard_normal((n, n)), *rng.standard_normal((2, n))
    J *= 0.999 / np.abs(np.linalg.eigvals(J)).max()
    value = lambda J, b: jnp.asarray(probe) @ fixed_point(lambda x: J @ x + b, 0 * b).value
    by_J, by_b = jax.grad(value, (0, 1))(jnp.asarray(J), jnp.asarray(b))
    x, u = np.linalg.solve(np.eye(n) - J, b), np.linalg.solve(np.eye(n) - J.T, probe)
    for actual, expected in ((by_b, u), (by_J, np.outer(u, x))):
        error = np.linalg.norm(actual - expected) / np.linalg.norm(expected)
        assert error < (2e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.slow
def test_complex_pytree_against_finite_differences(x64, lenient):
    def fn(x, theta):
        return {"z": theta * jnp.conj(x["z"]) / 2 + x["r"], "r": jnp.cos(jnp.abs(x["z"]).sum()) / 3}

    value = jax.jit(
        lambda t: fixed_point(fn, {"z": np.ones(2, complex), "r": 0.0}, (t,), rtol=1e-14).value
    )
    check_grads(value, (np.array([0.3 + 0.8j, -0.5j]),), order=1)


def test_a_map_with_only_a_reverse_rule(close):
    scale = jax.custom_vjp(lambda a, x: a * x)
    scale.defvjp(lambda a, x: (a * x, (a, x)), lambda saved, g: (g * saved[1], g * saved[0]))
    close(jax.grad(lambda a: fixed_point(lambda x: scale(a, x) + 1, 0.0).value)(0.5), 4)


@pytest.mark.slow
def test_a_small_leaf_of_the_gradient(dtype):
    def loss(b):
        x = fixed_point(lambda x: (x[0] / 2 + b[0], 0.99 * x[1] + b[1]), (0.0, 0.0)).value
        return 1e6 * x[0] + x[1]

    np.testing.assert_allclose(jax.grad(loss)((1.0, 1.0)), [2e6, 100], 1e-3)


@pytest.mark.slow
def test_a_noisy_map(dtype):
    rng = np.random.default_rng(0)
    W, biases = 0.11 * rng.standard_normal((64, 64)), rng.standard_normal((32, 64))
    coarse = jnp.asarray(W, jnp.bfloat16)

    def total(b):
        layer = lambda z: jnp.tanh((coarse @ z.astype(jnp.bfloat16)).astype(dtype) + b)
        sol = fixed_point(layer, jnp.zeros(64), rtol=1e-2)
        return sol.value.sum(), sol

    gradients, sol = jax.vmap(jax.grad(total, has_aux=True))(jnp.asarray(biases))
    assert sol.converged.all()
    for gradient, z in zip(gradients, np.asarray(sol.value, float), strict=True):
        slopes = 1 - z**2
        expected = slopes * np.linalg.solve(np.eye(64) - W.T * slopes, np.ones(64))
        assert np.linalg.norm(gradient - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.slow
def test_a_fixed_point_that_is_not_isolated(dtype, close):
    """As the manual says: the limit's slope is unknown, unless the map pins the point down."""

    def chain(t):
        return jnp.array([[0, t, 1 - t], [0, 1, 0], [0, 0, 1]])

    def absorbed(t):
        return fixed_point(lambda p: p @ chain(t), jnp.array([1.0, 0, 0])).value[1]

    def pinned(t):
        return fixed_point(
            lambda h: (chain(t) @ h).at[1:].set(jnp.array([1.0, 0])), jnp.zeros(3)
        ).value[0]

    close(jax.jvp(absorbed, (0.3,), (1.0,)), [0.3, np.nan])
    assert np.isnan(jax.grad(absorbed)(0.3))
    close(jax.value_and_grad(pinned)(0.3), [0.3, 1])


@pytest.mark.slow
def test_entries_at_minus_infinity_have_no_slope(dtype, close):
    logs = jnp.array([-np.inf, 1])
    close(
        jax.grad(lambda a: fixed_point(lambda x: x / 2 + a + logs, jnp.zeros(2)).value[1])(1.0), 2
    )


@pytest.mark.slow
def test_truncation_gives_a_gradient_at_a_fixed_budget(dtype, close):
    def slope(products, method=jaxcaa.Plain(), a=0.9):
        adjoint = jaxcaa.Adjoint(method=method, max_evals=products, truncate=True)
        solve = lambda b: fixed_point(lambda x: a * x + b, 0.0, max_evals=2, adjoint=adjoint)
        return jax.grad(lambda b: solve(b).value)(1.0)

    # Plain products sum the Neumann series.
    close([slope(1), slope(5)], [1, (1 - 0.9**5) / 0.1])
    close(slope(9, None), 10)
    assert np.isnan(slope(5, a=np.nan))
