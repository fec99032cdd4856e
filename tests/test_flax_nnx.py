"""Flax NNX modules, as maps and as models to train.

NNX often cannot be imported on the newest JAX. So none of these tests is marked slow, and CI runs
them all with the oldest dependencies.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcaa import accelerate, fixed_point
from tests.test_optax import X, Y, bowl

nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)


class Layer(nnx.Module):
    def __init__(self):
        self.b = nnx.Param(jnp.ones(()))

    def step(self, x):
        return x / 2 + self.b[...]


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """As in conftest.py, but with float64 in the quick tier too."""
    return request.param


def test_values_follow_an_nnx_module(dtype, close):
    layer = Layer()
    for b in (1.0, 5.0):
        layer.b = nnx.Param(jnp.asarray(b))
        close(fixed_point(layer.step, 0.0).value, 2 * b)


def test_gradients_follow_an_nnx_module(dtype, close):
    layer = Layer()
    for b in (1.0, 5.0):
        layer.b[...] = b
        close(nnx.grad(lambda layer: fixed_point(layer.step, 0.0).value ** 2)(layer).b[...], 8 * b)


def test_a_map_that_changes_a_modules_state_is_refused():
    dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))
    for fn, args in ((lambda x, d: d(x) / 4 + 1, (dropout,)), (lambda x: dropout(x) / 4 + 1, ())):
        with pytest.raises(Exception, match="draw a dropout mask and pass it in args"):
            fixed_point(fn, jnp.zeros(3), args)


def test_flax_nnx_model(lenient):
    def final_loss(opt):
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))
        optimizer = nnx.Optimizer(model, opt, wrt=nnx.Param)

        @nnx.jit
        def advance(model, optimizer):
            value, grads = nnx.value_and_grad(lambda m: jnp.mean((m(X) - Y) ** 2))(model)
            optimizer.update(model, grads)
            return value

        return [advance(model, optimizer) for _ in range(200)][-1]

    assert final_loss(accelerate(optax.sgd(0.05))) < final_loss(optax.sgd(0.05)) / 2


@pytest.mark.devices(4)
def test_a_partitioned_nnx_model(lenient):
    """The recipe in docs/optax.md."""
    with jax.set_mesh(jax.make_mesh((4,), ("m",), (jax.sharding.AxisType.Auto,))):
        kernel_init = nnx.with_partitioning(nnx.initializers.ones, ("m", None))
        model = nnx.Linear(8, 6, kernel_init=kernel_init, use_bias=False, rngs=nnx.Rngs(0))
        opt = accelerate(optax.sgd(0.5))
        state = opt.init(nnx.state(model, nnx.Param))

        @nnx.jit
        def advance(model, state):
            grads = nnx.grad(lambda m: bowl(m.kernel[...] - 2))(model)
            params = nnx.state(model, nnx.Param)
            updates, state = opt.update(grads, state, params)
            nnx.update(model, optax.apply_updates(params, updates))
            return state

        for _ in range(60):
            state = advance(model, state)
        np.testing.assert_allclose(model.kernel[...], 3, 1e-3)
        stacks = [leaf for leaf in jax.tree.leaves(state) if leaf.ndim == 3]
        assert {stack.addressable_shards[0].data.shape[1:] for stack in stacks} == {(2, 6)}
