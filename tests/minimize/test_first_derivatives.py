"""`minimize` checks its answer from differences where JAX has no second derivative."""

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcaa import Outcome, minimize
from jaxcaa._limits.limits import Limits
from jaxcaa._minimize.differences import jacobian_product
from tests.minimize.test_verification import MISRA, PRESSURE, VOLUME

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")


@pytest.fixture
def x64_everywhere():
    """A callback may run on another thread, which `jax.enable_x64` does not reach."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def with_gradient(f, gradient):
    wrapped = jax.custom_vjp(f)
    wrapped.defvjp(lambda x: (f(x), x), lambda x, weight: (weight * gradient(x),))
    return wrapped


def misra(b):
    return jnp.sum((b[0] * MISRA["a"][0](b[1] * np.array(PRESSURE)) - np.array(VOLUME)) ** 2)


def misra_gradient(b):
    """In NumPy."""
    b, pressure = np.asarray(b), np.array(PRESSURE)
    decay = np.exp(-b[1] * pressure)
    return 2 * np.array([1 - decay, b[0] * pressure * decay]) @ (b[0] * (1 - decay) - VOLUME)


@pytest.mark.parametrize(
    "gradient",
    [
        lambda b: jax.pure_callback(misra_gradient, b, b),
        lambda b: jax.grad(misra)(equinox.internal.nondifferentiable(b)),
        lambda b: jax.lax.stop_gradient(jax.grad(misra)(b)),
    ],
    ids=["callback", "refused", "stopped"],
)
@pytest.mark.slow
def test_a_rate_beside_an_amplitude(x64_everywhere, gradient):
    sol = minimize(with_gradient(misra, gradient), np.array([500, 1e-4]))
    assert sol.converged
    np.testing.assert_allclose(sol.value, MISRA["a"][1], 1e-7)


@pytest.mark.slow
def test_differences_stay_inside_the_limits_and_are_counted(dtype, close):
    """One entry ends on a limit, one just inside another, and the stiff one hides the rest."""
    points, stiffness = [], 1e6 if dtype == np.float32 else 1e12
    wanted, weights = np.array([-1, 2 - 1e-7, 1], dtype), np.array([1, 1, stiffness], dtype)

    def gradient(x):
        jax.debug.callback(points.append, x)
        return jax.lax.stop_gradient(2 * weights * (x - wanted))

    f = with_gradient(lambda x: jnp.sum(weights * (x - wanted) ** 2), gradient)
    sol = minimize(f, np.array([1, 0.5, 2], dtype), lower=0, upper=2, trace=True, max_evals=500)
    jax.effects_barrier()
    assert sol.converged
    close(sol.value, [0, 2 - 1e-7, 1])
    assert 0 <= np.min(points) <= np.max(points) <= 2
    assert len(points) == sol.num_evals == np.sum(sol.trace.outcome != Outcome.UNUSED)


@pytest.mark.parametrize(
    ("x", "width", "rtol"),
    [
        (np.array([1 + 2j, -3 + 1j], "complex64"), np.inf, 1e-3),
        (np.array([1, 3], "float32"), 0.05, 1e-2),
        (np.array([1, 3], "float16"), np.inf, 5e-2),
    ],
    ids=["complex", "narrow box", "half precision"],
)
def test_a_product_by_differences(x, width, rtol):
    x, limits = jnp.asarray(x), Limits.of(x, x + width, x) if width < np.inf else None
    vector = jnp.array([1, -2], jnp.promote_types(x.dtype, "float32"))

    def cube(y):
        assert y.dtype == x.dtype
        return jnp.where(abs(y - x) <= width, y**3, np.nan)

    found = jacobian_product(cube, x, vector, abs(x).astype(vector.dtype), limits)
    np.testing.assert_allclose(found, 3 * x**2 * vector, rtol)


@pytest.mark.slow
def test_a_saddle_is_left_with_a_prox_that_has_no_derivative():
    f = lambda x: (x[0] + 1) ** 2 + (x[1] ** 2 - 1) ** 2
    lower = np.array([0.5, -9], "float32")
    prox = lambda x, _: jax.pure_callback(lambda x: np.maximum(x, lower), x, x)
    sol = minimize(f, jnp.array([3.0, 0]), prox=prox)
    assert sol.converged
    np.testing.assert_allclose(abs(sol.value), [0.5, 1], atol=1e-4)


@pytest.mark.slow
def test_a_prox_that_has_no_derivative(x64):
    curvatures, centres = np.array([1e4, 1, 1e-2, 1]), np.array([2, -3, 5, 0.005])

    def shrink(x, step):
        return jax.lax.stop_gradient(jnp.sign(x) * jnp.maximum(abs(x) - 0.01 * step, 0))

    sol = minimize(lambda x: jnp.sum(curvatures * (x - centres) ** 2) / 2, np.ones(4), prox=shrink)
    assert sol.converged
    np.testing.assert_allclose(sol.value, [2 - 1e-6, -2.99, 4, 0], 1e-7)
