"""Train an equilibrium layer in Flax NNX with optax, at a fixed budget, against plain iteration.

Flax has no accelerator of its own. The digits are those of Alpaydin and Kaynak, as scikit-learn
ships them.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn import datasets

import jaxcaa

images, labels = datasets.load_digits(return_X_y=True)
images = jnp.asarray(images / 16)
BUDGET = 12  # evaluations forwards, and products backwards


class Classifier(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.inject, self.read = nnx.Linear(64, 32, rngs=rngs), nnx.Linear(32, 10, rngs=rngs)
        self.recur = nnx.Linear(32, 32, use_bias=False, rngs=rngs)

    def layer(self, z: jax.Array, injected: jax.Array) -> jax.Array:
        # A contraction whatever is learned, and a slow one.
        kernel = self.recur.kernel[...]
        return 0.7 * z + 0.3 * jnp.tanh(0.9 * z @ kernel / jnp.linalg.norm(kernel, 2) + injected)

    def equilibrium(self, x: jax.Array, **options: Any) -> jaxcaa.Solution:
        injected = self.inject(x)
        return jaxcaa.fixed_point(self.layer, jnp.zeros_like(injected), (injected,), **options)


def loss(model: Classifier, z: jax.Array, y: np.ndarray) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(model.read(z), y).mean()


@nnx.jit
def train_step(model: Classifier, optimizer: nnx.Optimizer, x: jax.Array, y: np.ndarray) -> None:
    budget = {"max_evals": BUDGET, "adjoint": jaxcaa.Adjoint(max_evals=BUDGET, truncate=True)}
    grads = nnx.grad(lambda model: loss(model, model.equilibrium(x, **budget).value, y))(model)
    optimizer.update(model, grads)


model = Classifier(nnx.Rngs(0))
optimizer = nnx.Optimizer(model, optax.adam(1e-2), wrt=nnx.Param)
for batch in np.random.default_rng(0).integers(1400, size=(400, 64)):
    train_step(model, optimizer, images[batch], labels[batch])

x, y = images[1400:], labels[1400:]
for name, method in (("plain iteration", jaxcaa.Plain()), ("jaxcaa", None)):
    solve = jax.jit(lambda x, method=method: model.equilibrium(x, method=method)).lower(x).compile()
    start = time.perf_counter()
    sol = jax.block_until_ready(solve(x))
    seconds, accuracy = time.perf_counter() - start, np.mean(model.read(sol.value).argmax(1) == y)
    print(f"{name}: {sol.num_evals} evaluations, {1e3 * seconds:.0f} ms, accuracy {accuracy:.1%}")
    assert sol.converged
    assert accuracy > 0.85


def unrolled(model: Classifier) -> jax.Array:
    injected = model.inject(x)
    return jax.lax.fori_loop(
        0, 400, lambda _, z: model.layer(z, injected), jnp.zeros_like(injected)
    )


# The implicit gradient is that of Flax's own backpropagation through many plain steps.
ours = nnx.grad(lambda model: loss(model, model.equilibrium(x).value, y))(model)
theirs = nnx.grad(lambda model: loss(model, unrolled(model), y))(model)
assert optax.tree.norm(optax.tree.sub(ours, theirs)) <= 1e-2 * optax.tree.norm(theirs)
