"""`_arrays` changes only the speed: its paths for a CPU and a GPU agree with the obvious JAX."""

import contextlib
import inspect
import io
import re
import tokenize
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench.problems import contractions
from jaxcaa._arrays import batching, control, groups, indexing, linalg, passes
from tests import obvious_jax
from tests.entry_points import SOLVERS, contraction
from tests.swapping import forget_programs, swapped

OBVIOUS = dict(inspect.getmembers(obvious_jax, inspect.isfunction))


def swap_in_the_obvious():
    ours = {
        k: v
        for m in (batching, control, groups, indexing, linalg, passes)
        for k, v in vars(m).items()
    }
    return swapped({ours[name]: function for name, function in OBVIOUS.items()})


def take_the_gpu_path(patch):
    patch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))


@pytest.fixture(params=["cpu", "gpu"])
def path(request, monkeypatch):
    if request.param == "gpu":
        take_the_gpu_path(monkeypatch)


def results():
    rates = jnp.linspace(0.1, 0.95, 12).reshape(3, 4)

    def first_steps(rates, method):
        options = {"method": method, "max_evals": 9, "trace": True}
        return jaxcaa.fixed_point(contraction, 5 * rates, (rates,), **options).trace

    return [
        *(solve(rates) for solve in SOLVERS.values()),
        jax.vmap(first_steps, (0, None))(rates, None),
        jax.vmap(SOLVERS["fixed_point"])(jnp.linspace(0.1, 0.95, 70 * 300).reshape(70, 300)),
        first_steps(jnp.linspace(0.1, 0.95, 5000), jaxcaa.Adaptive(max_C=3.0)),
        jax.vmap(lambda C: jaxcaa.mixing_weights(rates.T, C).residual_norm)(jnp.arange(1.0, 50)),
    ]


@contextlib.contextmanager
def on_the_gpu_path():
    with pytest.MonkeyPatch.context() as patch, swapped({}):
        take_the_gpu_path(patch)
        yield


@pytest.mark.slow
def test_every_result_is_the_same(x64):
    expected = results()
    for change in (swap_in_the_obvious, on_the_gpu_path):
        with change():
            actual = results()
        same = lambda a, b, name=change.__name__: np.testing.assert_allclose(
            a, b, 1e-4, 1e-7, err_msg=name
        )
        jax.tree.map(same, actual, expected)


@pytest.mark.slow
def test_the_gpu_path_needs_as_many_evaluations(both_degrees, dtype, lenient):
    shape = contractions.SHAPES[-1]
    problems = contractions.draw(200, shape, np.dtype(dtype).name)

    def mean():
        sol = jax.lax.map(lambda problem: contractions.solve(problem, shape), problems)
        assert sol.converged.mean() > 0.95
        forget_programs()
        return np.exp(np.mean(np.log(np.asarray(sol.num_evals))))

    on_cpu = mean()
    with pytest.MonkeyPatch.context() as patch:
        take_the_gpu_path(patch)
        assert mean() == pytest.approx(on_cpu, rel=0.08)


@pytest.mark.parametrize("size", [2, 10, 20])
def test_solve_positive(dtype, path, size):
    factor = np.random.default_rng(size).standard_normal((size, 3 * size))
    matrix, right = factor @ factor.T, np.arange(size) + 1.0
    expected = np.r_[0, np.linalg.solve(matrix[1:, 1:], right[1:])]
    matrix[0], matrix[:, 0] = 0, 0
    actual = jax.jit(lambda *a: linalg.solve_positive(*a))(matrix, right)
    batch = jax.jit(lambda *a: linalg.solve_positive(*a))(matrix[..., None], right[:, None])
    for found in (actual, batch[:, 0]):
        np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps * expected.max())


@pytest.mark.parametrize("length", [1, 5, 5000 + 77])
def test_magnitudes_at_any_scale(dtype, path, length):
    limits, vector = np.finfo(dtype), np.random.default_rng(0).uniform(0.5, 1, length)
    measure = jax.jit(lambda a: jax.tree.leaves(passes.magnitudes(a, normed=1)))
    for exponent in range(limits.minexp + 2, limits.maxexp - 8, 5):
        found = np.array(measure(np.ldexp(vector, exponent).astype(dtype)), float)
        expected = vector.max(), np.linalg.norm(vector)
        np.testing.assert_allclose(np.ldexp(found, -exponent), expected, 30 * limits.eps)
    np.testing.assert_array_equal(measure(np.zeros(length, dtype)), [0, 0])


@pytest.mark.parametrize("value", [0, 1e-30, 1e30, np.nan])
def test_the_norm_of_a_constant(value):
    """XLA takes constants apart, in a way that depends on its version."""
    found = jax.jit(lambda: passes.norm(jnp.full(100, value, jnp.float32)))()
    np.testing.assert_allclose(found, 10 * value, 1e-5)


@pytest.mark.parametrize("length", [2**17, 2**17 + 77, 2**20])
def test_products_of_a_long_history(dtype, length):
    stack = np.random.default_rng(0).random((7, length), dtype)
    whole, rtol = stack.astype(float), 30 * np.finfo(dtype).eps
    products = jax.jit(lambda *a: passes.products_within(*a))(stack, [5, 0])
    np.testing.assert_allclose(products, whole[[5, 0]] @ whole.T, rtol)
    np.testing.assert_allclose(jax.jit(passes.products)(stack, stack[3]), whole @ whole[3], rtol)
    np.testing.assert_allclose(jax.jit(passes.sums)(stack[1] * stack[2]), whole[1] @ whole[2], rtol)


def test_no_other_module_depends_on_a_platform_or_the_compiler():
    """Comments and messages may explain them, so only names and one-word strings are checked."""
    package, words = Path(jaxcaa.__file__).parent, r"[cgt]pu|cuda|jaxlib|platform\w*|xla_\w+"
    for path in set(package.rglob("*.py")) - set(package.glob("_arrays/*.py")):
        for token in tokenize.generate_tokens(io.StringIO(path.read_text()).readline):
            assert not re.fullmatch(words + "|default_backend", token.string.strip('"'), re.I), path
