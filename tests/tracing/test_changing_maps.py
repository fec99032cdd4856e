"""Every call sees the map as it is now, and compiles only for a new program."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import fixed_point
from jaxcaa._tracing import compiling

pytestmark = pytest.mark.usefixtures("degree_one")
SHIFT = 1.0


class Model:
    b = 1.0

    def step(self, x):
        return x / 2 + self.b

    def energy(self, x):
        return (x - 2 * self.b) ** 2


def changing_maps(monkeypatch):
    """Each is a solve, and a way to set its `b`."""
    model, box, array = Model(), types.SimpleNamespace(), np.zeros(1)
    by_global, by_array = (lambda x: x / 2 + SHIFT), (lambda x: x / 2 + jnp.sum(array))
    by_box, set_model = (lambda x, box: x / 2 + box.b), (lambda b: setattr(model, "b", b))
    return {
        "method": (lambda: fixed_point(model.step, 0.0).value, set_model),
        "argument": (
            lambda: fixed_point(by_box, 0.0, (box,)).value,
            lambda b: setattr(box, "b", b),
        ),
        "global": (
            lambda: fixed_point(by_global, 0.0).value,
            lambda b: monkeypatch.setitem(globals(), "SHIFT", b),
        ),
        "in place": (lambda: fixed_point(by_array, 0.0).value, array.fill),
        "minimize": (lambda: jaxcaa.minimize(model.energy, 0.0).value, set_model),
        "extrapolate": (lambda: jaxcaa.extrapolate(model.step, 0.0, 1, 10.0), set_model),
    }


def test_values_follow_the_map(dtype, close, monkeypatch):
    for solve, set_b in changing_maps(monkeypatch).values():
        for b in (1.0, 5.0):
            set_b(b)
            close(solve(), 2 * b)


@pytest.mark.slow
def test_gradients_follow_the_map(dtype, close, monkeypatch):
    maps = changing_maps(monkeypatch)
    for solve, set_b in (maps[name] for name in ("method", "argument", "global", "minimize")):

        def squared(b, solve=solve, set_b=set_b):
            set_b(b)
            return solve() ** 2

        for b in (1.0, 5.0):
            close(jax.grad(squared)(b), 8 * b)


@pytest.mark.slow
def test_a_custom_derivative_is_not_taken_from_an_earlier_map(close):
    def gradient(claimed):
        same = jax.custom_jvp(lambda b: b)
        same.defjvp(lambda primals, tangents: (primals[0], claimed * tangents[0]))
        return jax.grad(lambda b: fixed_point(lambda x: x / 2 + same(b), 0.0).value)(1.0)

    close([gradient(1), gradient(3)], [2, 6])


def test_programs_that_differ_in_a_detail_are_not_confused():
    def solve(count, power):
        inner = lambda x: jax.lax.fori_loop(0, count, lambda _, y: y + 2.0**power, x / 2)
        return fixed_point(inner, 0.0, method=jaxcaa.Plain()).value

    np.testing.assert_allclose([solve(1, 1), solve(2, 1), solve(2, 2)], [4, 8, 16], 1e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.slow
def test_new_lambdas_compile_once_and_are_let_go(dtype, caplog, wrap):
    def solve(i):
        array = jnp.asarray(np.full(3, i, dtype))
        value = fixed_point(wrap(lambda x: x / 2 + array + 0.5), np.zeros(3)).value
        np.testing.assert_allclose(value, 2 * i + 1, 1e-4)
        return weakref.ref(array)

    compiling._entry.cache_clear()
    arrays = [solve(0)]
    with jax.log_compiles():
        arrays += map(solve, range(1, 1000))
    gc.collect()
    assert "Compiling" not in caplog.text
    assert not [array for array in arrays if array() is not None]


def test_a_second_gradient_does_not_compile(caplog):
    gradient = jax.grad(lambda a: fixed_point(lambda x: a * x + 1, 0.0).value)
    gradient(0.5)
    with jax.log_compiles():
        assert gradient(0.9) == pytest.approx(100, rel=1e-3)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_the_cache_is_bounded():
    for size in range(1, 40):
        jax.eval_shape(lambda x: fixed_point(jnp.cos, x, method=jaxcaa.Plain()), np.ones(size))
    assert compiling._entry.cache_info().currsize == 32
