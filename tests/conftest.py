import gc
import os

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

# The suite is nearly all compilation, and these take half off it. Notebooks run without them.
QUICK_TO_COMPILE = [
    "--xla_backend_optimization_level=0",
    "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
    "--xla_llvm_enable_invariant_load_metadata=false",
]
emitters = ["--xla_cpu_use_fusion_emitters=false"] * jax.__version__.startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_TO_COMPILE + emitters))
# Tracing makes millions of objects, which the collector would otherwise walk again and again.
gc.set_threshold(50_000, 20, 20)
matplotlib.use("Agg")
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    for marker in item.iter_markers("devices"):
        if len(jax.devices()) < marker.args[0]:
            pytest.skip(f"needs {marker.args[0]} devices")


@pytest.fixture
def reference():
    return pytest.importorskip("jaxcaa.reference", exc_type=ImportError)


@pytest.fixture(
    scope="module",
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def precision(request):
    return request.param


@pytest.fixture(autouse=True)
def one_device(monkeypatch):
    """As most users have. With several, a solve under `jit` must allow for sharding."""
    monkeypatch.setattr(jax, "device_count", lambda: 1)


@pytest.fixture
def compiled_window(monkeypatch):
    """The NumPy loop gets no longer a window than a compiled solve has."""
    monkeypatch.setattr("jaxcaa._methods.adaptive.settings._LONGEST", 20)


@pytest.fixture
def degree_one(monkeypatch):
    """Every map counts as costly, so that the solve is all the method's, one evaluation a step."""
    monkeypatch.setattr("jaxcaa._cheap_maps.choice._DEGREE", 1)


@pytest.fixture
def dtype(precision):
    """Runs a test in both precisions, float32 with x64 off as users have it."""
    with jax.enable_x64(precision == np.float64):
        yield precision


@pytest.fixture
def both_degrees(request):
    """float32 gets the default for a cheap map, and float64 that for a costly one."""
    if "dtype" in request.fixturenames and request.getfixturevalue("dtype") == np.float64:
        request.getfixturevalue("degree_one")


@pytest.fixture
def close(dtype):
    def check(actual, expected):
        tolerance = 2e-4 if dtype == np.float32 else 1e-8
        np.testing.assert_allclose(actual, expected, tolerance, tolerance)

    return check


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def lenient():
    """For code of other libraries, which is not written for strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
