"""What is particular to `jit=False`. test_stopping.py runs both loops."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems.classic import PROBLEMS
from jaxcaa import Outcome, fixed_point

RATES = np.linspace(0, 0.99, 30)
METHODS = [None, jaxcaa.Adaptive(5, max_C=30.0), jaxcaa.Restarted(4, 1e3), jaxcaa.Plain()]


@pytest.mark.parametrize("shape", [(), (0,), (2, 3), (2047,), (2048,)])
def test_one_array_of_any_shape_with_x64_off(shape):
    def fn(x):
        assert not jax.config.jax_enable_x64
        assert x.shape == shape
        return np.cos(x), {"total": x.sum(), "tag": "t"}

    sol = fixed_point(fn, np.ones(shape), has_aux=True, jit=False)
    assert sol.converged is np.True_
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(sol))
    np.testing.assert_allclose(sol.value, np.full(shape, 0.7390851332151607), 1e-9, strict=True)
    assert sol.aux == {"total": sol.value.sum(), "tag": "t"}


def test_a_failed_solve_keeps_the_aux_of_its_best_point():
    sol = fixed_point(
        lambda x: (x + 1 + x**2, x), np.zeros(1), has_aux=True, jit=False, max_evals=6
    )
    assert not sol.converged
    assert sol.aux == sol.value == 0


@pytest.mark.parametrize("method", METHODS, ids=["default", "capped", "restarted", "plain"])
def test_numpy_in_and_out_with_x64_off(method):
    def fn(x, rates):
        assert not jax.config.jax_enable_x64
        assert np.geterr()["invalid"] == "warn"
        assert all(type(leaf) is np.ndarray for leaf in x.values())
        return {"a": rates * x["a"] + 1, "z": 0.5j * x["z"] + 1}, {
            "total": x["a"].sum(),
            "tag": "t",
        }

    x0 = {"a": np.zeros(30, int), "z": np.zeros((2, 2), complex)}
    sol = fixed_point(fn, x0, (RATES,), method=method, has_aux=True, jit=False)
    assert sol.converged is np.True_
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(sol))
    np.testing.assert_allclose(sol.value["a"], 1 / (1 - RATES), 1e-7, strict=True)
    np.testing.assert_allclose(sol.value["z"], np.full((2, 2), 0.8 + 0.4j), 1e-7, strict=True)
    assert sol.aux == {"total": sol.value["a"].sum(), "tag": "t"}


@pytest.mark.parametrize("method", METHODS, ids=["default", "capped", "restarted", "plain"])
@pytest.mark.slow
def test_takes_the_steps_of_the_traced_loop(x64, method):
    def trace(xp):
        fn = lambda x: xp.where(x > -0.5, x - (1 - RATES) * xp.tanh(x), xp.nan)
        objective = lambda x: xp.sum(x**2)
        options = {"method": method, "objective": objective, "max_evals": 14, "trace": True}
        return fixed_point(fn, 4 * RATES, jit=xp is jnp, **options).trace

    traced, eager = trace(jnp), trace(np)
    np.testing.assert_array_equal(eager.outcome, traced.outcome)
    for name in ("residual_norm", "C", "weight_norm"):
        np.testing.assert_allclose(getattr(eager, name), getattr(traced, name), 1e-4)


@pytest.mark.slow
def test_needs_as_many_evaluations_as_the_traced_loop(degree_one, x64, lenient, compiled_window):
    ratios = []
    for make in PROBLEMS.values():
        fn, x0 = make()
        # On a map with kinks, rounding can triple one count, so compare medians of nearby starts.
        fn, starts, counts = jax.jit(fn), [x0 + 1e-13 * i for i in range(5)], []
        for jit in (False, True):
            solutions = [fixed_point(fn, start, rtol=1e-8, jit=jit) for start in starts]
            assert all(sol.converged for sol in solutions)
            counts.append(np.median([sol.num_evals for sol in solutions]))
        ratios.append(counts[0] / counts[1])
    assert np.exp(np.mean(np.log(ratios))) == pytest.approx(1, abs=0.05)


def test_a_map_may_write_into_its_argument_or_reuse_a_buffer():
    buffer, x0 = np.zeros(30), np.zeros(30)

    def in_place(x):
        x *= RATES
        x += 1
        return x, x

    def reusing(x):
        np.add(RATES * x, 1, out=buffer)
        return buffer, buffer

    options = {"has_aux": True, "jit": False, "max_evals": 8}
    clean = fixed_point(lambda x: (RATES * x + 1,) * 2, x0, **options)
    for fn in (in_place, reusing):
        sol = fixed_point(fn, x0, **options)
        buffer.fill(np.nan)
        jax.tree.map(np.testing.assert_array_equal, sol, clean)
    assert not x0.any()


@pytest.mark.parametrize("method", [None, jaxcaa.Restarted(4, 1e3)], ids=["default", "restarted"])
def test_a_new_length_compiles_nothing(caplog, method):
    fixed_point(np.cos, np.ones(3), method=method, jit=False)
    with jax.log_compiles():
        for length in (1, 7, 500):
            assert fixed_point(np.cos, np.arange(length), method=method, jit=False).converged
    assert "Compiling" not in caplog.text


def test_exceptions_and_interrupts_pass_through():
    def failing(x):
        if x != 1:
            raise KeyError("mine")
        return x / 2

    with pytest.raises(KeyError, match="mine"):
        fixed_point(failing, 1.0, jit=False)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fixed_point(lambda x: signal.raise_signal(signal.SIGINT), 1.0, jit=False)
    signal.signal(signal.SIGINT, handler)
    assert not jax.config.jax_enable_x64


def test_progress_and_trace(capsys):
    sol = fixed_point(np.cos, 1.0, jit=False, progress=True, trace=True, max_evals=50)
    assert f"evaluation {sol.num_evals}," in capsys.readouterr().out.splitlines()[-1]
    assert np.sum(sol.trace.outcome != Outcome.UNUSED) == sol.num_evals
    assert np.isnan(sol.trace.residual_norm[sol.num_evals :]).all()


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda b: jax.vmap(f)(b[None])])
def test_refuses_to_be_transformed(transform):
    for solve in (
        lambda b: fixed_point(np.cos, b, jit=False).value,
        lambda b: fixed_point(lambda x, b: x / 2 + b, 0.0, (b,), jit=False).value,
        lambda b: fixed_point(lambda x: b + x / 2, 0.0, jit=False).value,
        lambda b: fixed_point(lambda x: np.cos(b), 0.0, jit=False).value,
    ):
        with pytest.raises(TypeError, match="jit=False needs concrete arrays"):
            transform(solve)(jnp.ones(()))


def test_a_map_that_cannot_be_traced_is_told_of_jit_false():
    for fn in (np.cos, lambda x: x if x > 0 else -x, lambda x: float(x) / 2):
        with pytest.raises(jax.errors.JAXTypeError, match="pass jit=False"):
            fixed_point(fn, 1.0)
