"""A CPU flushes denormal numbers to zero, and a GPU keeps them. XLA can imitate that."""

import os
import subprocess
import sys

import jax
import pytest

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, jaxcaa

assert jax.jit(jnp.exp)(-95.0) > 0 or jax.jit(jnp.multiply)(1e-20, 1e-20) > 0
rng = np.random.default_rng(0)
W, inputs = 0.9 * rng.normal(size=(16, 16)) / 4, rng.normal(size=16)
counts = []
adjoint = jaxcaa.Adjoint(report=lambda status, count, _: counts.append((status.name, int(count))))

def loss(W, weights):
    def sample(weight):
        layer = lambda z: jnp.tanh(W @ z + inputs)
        return weight * jaxcaa.fixed_point(layer, jnp.zeros(16), adjoint=adjoint).value.sum()
    return jax.vmap(sample)(weights).sum()

gradient = jax.jit(jax.grad(loss))(W, np.float32([1, np.exp(-101), 1e-40]))
assert np.isfinite(gradient).all()
assert {name for name, _ in counts} == {"CONVERGED"}, counts
assert max(count for _, count in counts) <= counts[0][1] + 2, counts
"""


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA cannot keep denormals on a CPU")
def test_a_denormal_cotangent_takes_the_usual_count():
    flags = {"XLA_FLAGS": "--xla_cpu_ftz=false --xla_backend_optimization_level=0"}
    subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | flags, check=True)
