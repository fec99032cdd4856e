"""Matrix products at an accelerator's default precision, imitated by rounding an operand."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa

pytestmark = pytest.mark.usefixtures("lenient")


def product(matrix, x, bits):
    is_rounded = jax.config.jax_default_matmul_precision != "highest"
    return matrix @ (jax.lax.reduce_precision(x, 8, bits) if is_rounded else x)


@pytest.mark.parametrize("bits", [10, 7], ids=["tf32", "bfloat16"])
def test_the_default_stop_gets_an_accurate_map(bits):
    rng = np.random.default_rng(0)
    axes, B = np.linalg.qr(rng.normal(size=(128, 128)))[0], rng.normal(size=(128, 4))
    A = axes * np.linspace(0, 0.99, 128) @ axes.T
    wanted = np.linalg.solve(np.eye(128) - A, B)
    sol = jaxcaa.fixed_point(lambda X: product(jnp.asarray(A), X, bits) + B, 0 * B)
    assert sol.converged
    np.testing.assert_allclose(sol.value, wanted, atol=2e-4 * abs(wanted).max())


def precisions(function):
    """Of the products with the user's 7 x 7 matrix."""
    lines = jax.jit(function).lower(jnp.eye(7) / 2).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "7x7" in line]
    return {re.search(r"precision = \[(\w+)", line)[1] for line in products}


def solve(A, precision=None, **options):
    # JAX traces a custom rule only when it is needed, which is after the call has returned.
    times = jax.custom_jvp(lambda A, x: jnp.matmul(A, x, precision=precision))
    times.defjvps(
        lambda dA, _, A, x: times(dA, x), lambda dx, _, A, x: jnp.matmul(A, dx, precision=precision)
    )
    options = {"method": jaxcaa.Plain(), "adjoint": jaxcaa.Adjoint(method=jaxcaa.Plain())} | options
    return jaxcaa.fixed_point(lambda x: times(A, x) + 1, jnp.zeros(7), **options).value


def test_open_products_get_the_highest_precision():
    assert precisions(solve) == {"HIGHEST"}
    assert precisions(lambda A: jax.jvp(jax.jit(solve), (A,), (A,))) == {"HIGHEST"}
    f = lambda x, A: jnp.sum((A @ x - 1) ** 2)
    assert precisions(lambda A: jaxcaa.minimize(f, jnp.zeros(7), (A,)).value) == {"HIGHEST"}


def test_a_function_that_was_traced_earlier_gets_it_too():
    def solve_linearized(A):
        _, times = jax.linearize(lambda x: A @ x, np.zeros(7, np.float32))
        return jaxcaa.fixed_point(lambda x: times(x) + 1, jnp.zeros(7), method=jaxcaa.Plain()).value

    assert precisions(solve_linearized) == {"HIGHEST"}


def test_a_backward_rule_gets_it_inside_the_derivatives_solve():
    """Its last call, which gives the parameters their gradient, is the user's own."""

    def loss(b, A):
        times = jax.custom_vjp(lambda A, x: A @ x)
        times.defvjp(lambda A, x: (A @ x, A), lambda A, g: (None, g @ A))
        adjoint = jaxcaa.Adjoint(method=jaxcaa.Plain())
        options = {"method": jaxcaa.Plain(), "adjoint": adjoint}
        return jaxcaa.fixed_point(lambda x: times(A, x) + b, jnp.zeros(7), **options).value.sum()

    assert precisions(lambda A: jax.grad(loss)(1.0, A)) == {"HIGHEST"}


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-3},
        {"atol": 1e-3},
        {"stop": lambda x, fx, _: abs(fx - x).max() < 1e-3},
        {"adjoint": jaxcaa.Adjoint(truncate=True)},
        {"precision": "default"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_stops_and_a_chosen_precision_are_left_alone(options):
    assert precisions(lambda A: solve(A, **options)) == {"DEFAULT"}


def test_a_chosen_default_is_left_alone():
    with jax.default_matmul_precision("high"):
        assert precisions(solve) == {"HIGH"}
