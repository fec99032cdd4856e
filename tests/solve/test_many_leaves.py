"""Leaves are packed into a few arrays, and that shows in nothing but the time to compile."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa._arrays import leafwise, packing, trees
from jaxcaa._arrays.sketch import noise_like, saved_sketch

pytestmark = pytest.mark.usefixtures("lenient", "both_degrees")
both_loops = pytest.mark.parametrize("jit", [True, False], ids=["jax", "numpy"])
SHAPES = [(), (3,), (0, 2), (5, 7), (1,), (130,), (2, 3, 4), (9,), (61,)]


def mixed_tree():
    """Two dtypes by turns, in sizes that need padding, and one leaf that is left alone."""
    rng = np.random.default_rng(0)
    leaves = [rng.normal(size=shape) * 10.0**i for i, shape in enumerate([*SHAPES, (5000,)])]
    leaves = [np.asarray(a * (1 + 2j) if i % 3 == 1 else a) for i, a in enumerate(leaves)]
    return {"first": leaves[:4], "rest": tuple(leaves[4:])}


@pytest.mark.slow
@pytest.mark.parametrize("library", [np, jnp], ids=["numpy", "jax"])
def test_a_packed_tree_is_measured_by_its_own_leaves(x64, library):
    tree = mixed_tree()
    leaves, x = jax.tree.leaves(tree), packing.pack(jax.tree.map(library.asarray, tree))
    assert len(jax.tree.leaves(x)) == 4
    jax.tree.map(np.testing.assert_array_equal, packing.unpack(x), tree)
    assert trees.size(x) == sum(leaf.size for leaf in leaves)
    np.testing.assert_allclose(leafwise.peaks(x), [abs(a).max(initial=0) for a in leaves], 1e-14)
    np.testing.assert_allclose(
        leafwise.norms(x), [np.linalg.norm(a.ravel()) for a in leaves], 1e-14
    )
    np.testing.assert_allclose(leafwise.sums(x), [leaf.sum() for leaf in leaves], 1e-12)
    scales = library.arange(1.0, len(leaves) + 1)
    for i, leaf in enumerate(jax.tree.leaves(packing.unpack(leafwise.scaled(x, scales)))):
        np.testing.assert_allclose(leaf, (i + 1) * leaves[i], 1e-14)
    assert sum(map(np.count_nonzero, jax.tree.leaves(noise_like(x, 0)))) == trees.size(x)


@pytest.mark.parametrize("size", [31, 1021])
def test_packing_keeps_the_sketch_that_saved_histories_rest_on(x64, size):
    tree, scales = mixed_tree(), 0.1 ** np.arange(10)
    found = jax.jit(lambda tree: saved_sketch(packing.pack(tree), size, jnp.asarray(scales)))(tree)
    np.testing.assert_allclose(found, saved_sketch(tree, size, scales), atol=1e-11)


def test_long_leaves_are_summed_before_they_are_scattered(x64):
    rng = np.random.default_rng(0)
    tree = [rng.normal(size=length) for length in (50_000, 51_234, 49_999, 3, 1021, 60_001, 47_000)]
    packed_sketch = jax.jit(lambda tree: saved_sketch(packing.pack(tree), 1021))
    np.testing.assert_allclose(packed_sketch(tree), saved_sketch(tree, 1021), atol=1e-11)
    lowered = packed_sketch.lower(tree).as_text()
    updates = re.findall(r"xi32>, tensor<(\d+)x(\d+)xf64>\) -> tensor<1021xf64>", lowered)
    assert 0 < sum(int(rows) * int(columns) for rows, columns in updates) < sum(map(len, tree)) / 4


def affine(x, rates, b):
    return jax.tree.map(lambda leaf, rate, b: rate * leaf + b, x, rates, b)


def problem(dtype, spread=0, count=30):
    """The smallest leaves are the slowest."""
    shapes = [SHAPES[i % len(SHAPES)] for i in range(count)]
    rates = [np.full(shape, 0.5 + 0.45 * i / count, dtype) for i, shape in enumerate(shapes)]
    b = [np.full(s, 10.0 ** (-spread * i / count), dtype) for i, s in enumerate(shapes)]
    x0 = [np.zeros(shape, dtype) for shape in shapes]
    return x0, rates, b, [c / (1 - rate) for rate, c in zip(rates, b, strict=True)]


def assert_close(found, expected, dtype):
    rtol = 2e-4 if dtype == np.float32 else 2e-8
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, np.asarray(b, dtype), rtol, strict=True)


@both_loops
def test_each_leaf_is_accurate_in_its_own_units(dtype, jit):
    x0, rates, b, expected = problem(dtype, spread=8)
    sol = jaxcaa.fixed_point(affine, x0, (rates, b), jit=jit)
    assert sol.converged
    plain = jaxcaa.fixed_point(affine, x0, (rates, b), method=jaxcaa.Plain(), jit=False)
    assert sol.num_evals < plain.num_evals
    assert_close(sol.value, expected, dtype)


class Halfway(jaxcaa.Method):
    def init(self, x0):
        return x0[1]

    def update(self, state, x, fx, *, objective=None):
        return [(a + b) / 2 for a, b in zip(x, fx, strict=True)], x[1]


@pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize("method", [None, jaxcaa.Restarted(3, 1e3), Halfway()], ids=type)
def test_the_users_functions_and_limits_get_the_users_tree(dtype, jit, method):
    x0, rates, b, expected = problem(dtype, count=9)
    upper, expected[3] = [1.5 if i == 3 else None for i in range(9)], np.full((5, 7), 1.5)
    sol = jaxcaa.fixed_point(
        lambda x: (affine(x, rates, b), x[3]),
        x0,
        has_aux=True,
        objective=lambda x: ((x[1] - expected[1]) ** 2).sum(),
        stop=lambda x, fx, aux: abs(fx[8] - x[8]).max() <= 20 * np.finfo(dtype).eps,
        upper=upper,
        method=method,
        jit=jit,
    )
    assert sol.converged
    np.testing.assert_array_equal(sol.aux, sol.value[3])
    assert_close([sol.value[3], sol.value[8]], [expected[3], expected[8]], dtype)


@pytest.mark.parametrize("size", [None, 16])
@pytest.mark.slow
def test_a_history_keeps_its_leaves_and_serves_both_loops(dtype, size):
    x0, rates, b, expected = problem(dtype, count=9)
    history = empty = jaxcaa.empty_history(x0, size)
    cold = jaxcaa.fixed_point(affine, x0, (rates, b), history=history, jit=False)
    warm = jaxcaa.fixed_point(affine, x0, (rates, b), history=cold.history)
    assert jax.tree.map(np.shape, warm.history) == jax.tree.map(np.shape, empty)
    assert 1.5 * warm.num_evals < cold.num_evals
    assert_close(warm.value, expected, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"prox": lambda x, *_: list(map(abs, x))}])
def test_minimize_and_its_gradient_under_vmap(dtype, options):
    x0, rates, _, expected = problem(dtype, count=9)

    def total(scale):
        f = lambda x: sum(
            ((1 - r) * y**2 / 2 - scale * y).sum() for y, r in zip(x, rates, strict=True)
        )
        sol = jaxcaa.minimize(f, x0, **options)
        return sol.value[5].mean(), sol

    slopes, sol = jax.vmap(jax.grad(total, has_aux=True))(jnp.array([1.0, 2.0]))
    assert sol.converged.all()
    assert_close([leaf[1] / 2 for leaf in sol.value], expected, dtype)
    np.testing.assert_allclose(slopes, expected[5].mean(), 1e-3)


@pytest.mark.slow
def test_a_gradient(dtype):
    x0, rates, b, _ = problem(dtype, count=9)
    total = lambda b: sum(leaf.sum() for leaf in jaxcaa.fixed_point(affine, x0, (rates, b)).value)
    assert_close(jax.grad(total)(b), [1 / (1 - rate) for rate in rates], dtype)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"lower": 0, "history": True}], ids=["alone", "features"])
def test_the_program_does_not_grow_with_the_leaves(options):
    def reductions(count):
        x0, chosen = [jnp.zeros(3 + i % 5) for i in range(count)], dict(options)
        chosen["history"] = jaxcaa.empty_history(x0, 4) if options else None
        solve = lambda x: jaxcaa.fixed_point(lambda x: list(map(jnp.cos, x)), x, **chosen)
        text = jax.jit(solve).lower(x0).as_text()
        return text.count("stablehlo.reduce") + text.count("stablehlo.dot_general")

    assert reductions(200) == reductions(100) < 1.2 * reductions(10)
