import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxcaa
from tests import oracles

R = oracles.krylov(8, 5, 0.9, 3, low=-0.3)


@pytest.mark.parametrize(("C", "active"), [(1.7, True), (4.0, True), (500.0, False)])
@pytest.mark.slow
def test_agrees_with_cvxpylayers(x64, lenient, reference, C, active):
    layer, probe = reference.mixing_layer(*R.shape), jnp.arange(5.0) ** 2
    ours = jax.grad(lambda R, C: probe @ jaxcaa.mixing_weights(R, C).c, (0, 1))(R, C)
    theirs = jax.grad(lambda R, C: probe @ layer(R, C), (0, 1))(jnp.asarray(R), jnp.asarray(C))
    assert (ours[1] != 0) == active
    for mine, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, expected, atol=1e-3 * np.abs(theirs[0]).max())


@pytest.mark.slow
def test_two_orders_against_finite_differences(x64):
    solve = jax.jit(lambda R, C: jaxcaa.mixing_weights(R, C)[:2])
    check_grads(
        solve, (R + 0.1j * R[::-1], np.float64(2.5)), order=2, eps=1e-6, atol=1e-4, rtol=1e-4
    )


@pytest.mark.slow
def test_closed_forms_at_the_edges(dtype, close):
    # For R = [[1, 0.75]], c_1 is (C + 1) / 2 until it reaches 4 = R_0 / (R_0 - R_1).
    weight = lambda R, C: jaxcaa.mixing_weights(R, C).c[1]
    by_R, by_C = jax.vmap(jax.grad(weight, (0, 1)), (None, 0))(
        jnp.array([[1, 0.75]]), jnp.array([1, 3, 10, np.inf])
    )
    close(by_C, [0.5, 0.5, 0, 0])
    close(by_R[:, 0], [[0, 0], [0, 0], [-12, 16], [-12, 16]])
    close(jax.grad(weight)(jnp.zeros((1, 2)), 3.0), [[0, 0]])


@pytest.mark.slow
def test_extrapolate(x64):
    def x_e(x0, C, theta):
        return jaxcaa.extrapolate(lambda x: jnp.tanh(theta * x) + 0.1, x0, 3, C)

    arguments = np.linspace(0, 1, 6), np.float64(3.0), np.linspace(0.3, 0.99, 6)
    check_grads(jax.jit(x_e), arguments, order=1, eps=1e-6)
    assert np.abs(jax.jacfwd(x_e, 1)(*arguments)).max() > 1e-3


def test_extrapolate_responds_to_C_through_a_weight_that_is_zero(dtype, close):
    # From 1, 1/2 and 1/4, the best mix of the first two is 1/2 - (C - 1) / 4.
    close(jax.grad(lambda C: jaxcaa.extrapolate(lambda x: x / 2, dtype(1), 1, C))(dtype(1)), -0.25)
