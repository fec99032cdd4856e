"""Lower every entry point for GPU and TPU, which needs neither, and read the result."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import jaxcaa
from jaxcaa import bounds
from jaxcaa._arrays import trees
from jaxcaa.optimistix import Anderson
from tests.entry_points import SOLVERS, contraction, solve, with_history


def ask_and_tell(x):
    methods = jaxcaa.Adaptive(), jaxcaa.Restarted(2, 3.0), jaxcaa.Plain()
    return [method.update(method.init(x), x, x / 2) for method in methods]


def weights(R):
    solvers = jaxcaa.ActiveSet(), jaxcaa.FrankWolfe(), jaxcaa.ProjectedGradient()
    return sum(jaxcaa.mixing_weights(R, R[0, 0], solver=solver).c[0] for solver in solvers)


def every_bound(x):
    functions = [f for name in bounds.__all__ if inspect.isfunction(f := getattr(bounds, name))]
    results = []
    for function in functions:
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.default is p.empty]
        names += ["rho", "alpha"] if names == ["k"] else []
        results.append(function(**{name: 3 if name in "kN" else x for name in names}))
    return results


ENTRY_POINTS = SOLVERS | {
    "vmap": jax.vmap(solve),
    "history": with_history,
    "ask and tell": ask_and_tell,
    "extrapolate": jax.grad(lambda x: jaxcaa.extrapolate(contraction, x, 3, 5.0, (x,)).sum()),
    "mixing_weights": jax.value_and_grad(weights),
    "bounds": every_bound,
    "optimistix": lambda x: (
        optx.fixed_point(contraction, Anderson(1e-5, 1e-5), x, x, throw=False).value
    ),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.slow
def test_lowers_for_accelerators(x64, lenient, name):
    # x64 is on, so that a float64 could slip in.
    function, example = jax.jit(ENTRY_POINTS[name]), jax.ShapeDtypeStruct((12, 9), jnp.float32)
    module = jax.export.export(function, platforms=["cuda", "tpu"])(example).mlir_module()
    lines = [line for line in module.splitlines() if not line.startswith("#loc")]
    # A history alone is factorised, by the device's own library.
    refused = ["callback"] if name == "history" else ["callback", "custom_call"]
    assert not [line for line in lines for word in refused if word in line]
    assert not [line for line in lines if "xf64>" in line]
    with jax.enable_x64(False):
        single = jax.export.export(function, platforms=["cuda", "tpu"])(example).mlir_module()
    assert "f64" not in single
    products = [line for line in lines if "dot_general" in line and "stablehlo." in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


def test_float64_for_a_tpu_rounds_no_digits_off(x64):
    """A TPU's compiler refuses `reduce_precision` of a float64."""
    restarted = lambda x: jaxcaa.fixed_point(jnp.cos, x, method=jaxcaa.Restarted(2, 9.0)).value
    extrapolated = lambda x: jaxcaa.extrapolate(jnp.cos, x, 2, 9.0)
    for function in (restarted, extrapolated, lambda x: jaxcaa.mixing_weights(x, 9.0).c):
        lowered = jax.jit(function).trace(jnp.ones((3, 3))).lower(lowering_platforms=("tpu",))
        assert "reduce_precision" not in lowered.as_text()


@pytest.mark.parametrize("solve", [jaxcaa.fixed_point, jaxcaa.minimize])
@pytest.mark.slow
def test_a_leaf_of_zeros_where_float64_has_the_range_of_float32(x64, monkeypatch, solve):
    """As on a TPU, where the smallest float64 is zero."""
    limits = trees.eps_and_tiny

    class Zero(float):
        __rtruediv__ = lambda self, other: float("inf")

    flushed = lambda eps, tiny: (eps, Zero() if tiny < 1e-40 else tiny)
    monkeypatch.setattr(trees, "eps_and_tiny", lambda dtype: flushed(*limits(dtype)))
    fn = lambda x: [jnp.cos(x[0]), 0.5 * x[1] ** 3]
    f = lambda x: (x[0] - 0.7390851332151607) ** 2 + x[1] ** 2
    try:
        sol = solve(fn if solve is jaxcaa.fixed_point else f, [1.0, 0.0])
    finally:
        jax.clear_caches()
    assert sol.converged
    assert sol.error_estimate <= 1e-8
    np.testing.assert_allclose(sol.value, [0.7390851332151607, 0], 1e-8)
