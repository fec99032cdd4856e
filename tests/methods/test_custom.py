"""A user's own method, and the memory that ours chooses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import Adaptive, Status, fixed_point
from jaxcaa._methods.adaptive.step import AdaptiveStepper


class HeavyBall(jaxcaa.Method):
    def __init__(self, momentum):
        self.momentum = momentum

    def init(self, x0):
        return x0

    def update(self, state, x, fx, *, objective=None):
        return fx + self.momentum * (x - state), x


def solve(a, method, **options):
    return fixed_point(lambda x: a * x + 1, np.zeros(2, "float32"), method=method, **options)


@pytest.mark.parametrize("jit", [True, False])
def test_only_init_and_update_are_needed(jit):
    method, plain = HeavyBall(0.8), solve(0.99, jaxcaa.Plain(), jit=jit)
    sol = solve(0.99, method, jit=jit)
    assert sol.converged
    assert 4 * sol.num_evals < plain.num_evals
    np.testing.assert_allclose(sol.value, 100, 2e-4)
    method.momentum = 0.0
    assert solve(0.99, method, jit=jit).num_evals == plain.num_evals
    assert solve(0.99, HeavyBall(np.nan), jit=jit).status == Status.NONFINITE


@pytest.mark.slow
def test_it_can_be_swept_differentiated_and_minimise():
    def slope(momentum):
        adjoint = jaxcaa.Adjoint(method=HeavyBall(0.1))
        return jax.grad(lambda a: solve(a, HeavyBall(momentum), adjoint=adjoint).value[0])(0.5)

    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(jnp.array([0.0, 0.3])), 4, 1e-3)
    sol = jaxcaa.minimize(lambda x: (x - 3) ** 2, 0.0, method=HeavyBall(0.1))
    assert sol.value == pytest.approx(3, 1e-3)


@pytest.mark.parametrize(
    ("shape", "kind", "options", "memory"),
    [
        (1, "float32", {}, 4),
        (100, "float32", {}, 10),
        (100, "float64", {}, 20),
        (100, "float64", {"max_evals": 7}, 7),
        (5000, "float64", {}, 8),
        (100, "float32", {"jit": False}, 40),
        (2**20, "float64", {"jit": False}, 16),
        (100, "float64", {"jit": False, "max_evals": 7, "method": Adaptive(30)}, 30),
    ],
)
def test_the_window_suits_the_work(x64, monkeypatch, shape, kind, options, memory):
    def report(self, x0):
        raise InterruptedError(self.config.memory)

    monkeypatch.setattr(AdaptiveStepper, "start", report)
    with pytest.raises(InterruptedError, match=f"^{memory}(?![0-9])"):
        fixed_point(lambda x: x**7, np.zeros(shape, kind), **options)


def test_a_memory_that_is_left_out_suits_the_problem():
    rates = np.linspace(0, 0.999, 100)
    count = lambda m: fixed_point(lambda x: rates * x + 1, 0 * rates, method=m, jit=False).num_evals
    assert count(None) == count(Adaptive()) == count(Adaptive(40)) != count(Adaptive(10))
    assert count(Adaptive(damping=0.9)) == count(Adaptive(40, damping=0.9))
    assert len(Adaptive().init(jnp.zeros(100)).inner.window.residuals) == 10
    assert jax.tree.structure(Adaptive()) != jax.tree.structure(Adaptive(10))
