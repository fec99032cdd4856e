"""A wrong mark makes XLA fail or abort, so each case is compiled, run and checked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxcaa
from jaxcaa._xla.jaxlib_0_10 import LIBRARY_SIZE
from jaxcaa._xla.one_kernel import ENABLED, one_kernel
from tests.entry_points import SOLVERS

pytestmark = pytest.mark.skipif(not ENABLED, reason="This jaxlib merges small kernels by itself.")


def run(function, *arguments):
    """The result, and whether anything was marked."""
    lowered = jax.jit(function).lower(*arguments)
    return lowered.compile()(*arguments), "xla_cpu_small_call" in lowered.as_text()


def ramp(*shape):
    return np.linspace(0.1, 1, np.prod(shape), dtype="float32").reshape(shape)


CASES = {
    "largest sum": (lambda xp, x: xp.sum(x * x), [ramp(LIBRARY_SIZE - 1)], True),
    "library sum": (lambda xp, x: xp.sum(x * x), [ramp(LIBRARY_SIZE)], False),
    "library inner product": (lambda xp, x: x @ x, [ramp(LIBRARY_SIZE)], False),
    "matrix and vector": (lambda xp, A, x: A @ (x @ A), [ramp(900, 900), ramp(900)], True),
    "two matrices": (lambda xp, A: A @ A, [ramp(40, 40)], False),
    "batched product": (lambda xp, A: xp.einsum("ij,ij->i", A, A), [ramp(90, 90)], False),
    "worth threads": (lambda xp, x: xp.tanh(xp.exp(x)) ** x, [ramp(256, 256)], True),
    "too large": (lambda xp, x: x + 1, [ramp(257, 256)], False),
    "sort": (lambda xp, x: xp.sort(-x), [ramp(5)], False),
    "empty": (lambda xp, x, y: xp.concatenate([x, y]) + 1, [ramp(5), ramp(0)], False),
    "ignored argument": (lambda xp, x, y: xp.concatenate([x, y])[:5] + 1, [ramp(5), ramp(6)], True),
}


@pytest.mark.parametrize("name", CASES)
def test_marks_only_what_can_be_one_kernel(name):
    function, arguments, small = CASES[name]
    result, marked = run(one_kernel(lambda *arrays: function(jnp, *arrays)), *arguments)
    assert marked == small
    np.testing.assert_allclose(result, function(np, *arguments), 1e-4)


@pytest.mark.parametrize("size", [LIBRARY_SIZE - 1, LIBRARY_SIZE])
def test_a_reduction_with_a_function_of_its_own(size):
    total = lambda x: jax.lax.reduce([x], [np.float32(0)], lambda a, b: [a[0] + b[0]], [0])[0]
    result, marked = run(one_kernel(total), ramp(size))
    assert marked == (size < LIBRARY_SIZE)
    np.testing.assert_allclose(result, ramp(size).sum(), 1e-4)


@pytest.mark.parametrize("size", [LIBRARY_SIZE - 1, LIBRARY_SIZE, 2**16, 2**16 + 1])
@pytest.mark.slow
def test_a_solve_on_either_side_of_each_limit(size):
    sol = jaxcaa.fixed_point(lambda x, rates: rates * x + 1, ramp(size), (0.9 * ramp(size),))
    assert sol.converged
    np.testing.assert_allclose(sol.value, 1 / (1 - 0.9 * ramp(size)), 1e-2)


def test_a_loop_over_one_array():
    grow = lambda x: jax.lax.while_loop(lambda x: x[0, 0] < 1, lambda x: x + jnp.tanh(x) ** x, x)
    result, marked = run(one_kernel(grow), ramp(256, 256))
    assert not marked
    np.testing.assert_allclose(result, grow(ramp(256, 256)), 1e-5)


def test_constant_arguments():
    kernel = one_kernel(lambda A, x: -A.T @ x)
    result, marked = run(lambda x: kernel(ramp(50, 30), x), ramp(50))
    assert marked
    np.testing.assert_allclose(result, -ramp(50, 30).T @ ramp(50), 1e-5)


def test_an_argument_that_passes_through_does_not_mark_its_source():
    large, small = one_kernel(jnp.sum), one_kernel(lambda total, y: (total, y + 1))
    (total, _), marked = run(lambda x: small(large(x), x[:3]), np.ones(LIBRARY_SIZE, "float32"))
    assert marked
    assert total == LIBRARY_SIZE


def test_transformations_remove_the_mark():
    kernel, x = one_kernel(lambda x: jnp.sum(x**2)), ramp(100, 100)
    sums, marked = run(jax.vmap(kernel), x)
    assert not marked
    np.testing.assert_allclose(sums, np.sum(x**2, 1), 1e-5)
    gradient, marked = run(jax.grad(kernel), x[0])
    assert not marked
    np.testing.assert_allclose(gradient, 2 * x[0])


def test_no_mark_for_several_devices_or_for_export():
    sharding = NamedSharding(jax.make_mesh((4,), ("i",), (AxisType.Auto,)), jax.P("i"))
    kernel, x = one_kernel(jnp.sum), np.ones(8, "float32")
    assert jax.jit(kernel, in_shardings=sharding)(x) == 8
    assert "small_call" not in jax.export.export(jax.jit(kernel))(x).mlir_module()


@pytest.mark.parametrize("name", ["fixed_point", "restarted", "minimize"])
def test_a_small_solve_has_no_loop_outside_its_kernel(name):
    text = jax.jit(SOLVERS[name]).lower(ramp(6, 5)).compile().as_text()
    entry = text[text.index("\nENTRY") :].split("\n\n")[0]
    assert " while(" not in entry
    assert "xla_cpu_small_call" in text
