"""Train an equilibrium layer in Flax NNX with exact, truncated and Jacobian-free gradients.

The layer is solved for each sample under `vmap`. A batch that is solved as one vector has all its
samples' slow modes at once, and gains far less. The peers are the unrolled layer and the banax
package, which needs Python 3.12. The digits are those of Alpaydin and Kaynak, as scikit-learn ships
them.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common.timing import timed
from flax import nnx
from sklearn import datasets

import jaxcaa

images, labels = datasets.load_digits(return_X_y=True)
images, labels = jnp.asarray(images / 16), jnp.asarray(labels)
BUDGET, TOLERANCE = 12, 1e-4


def layer(z: jax.Array, kernel: jax.Array, injected: jax.Array) -> jax.Array:
    return jax.nn.relu(z @ kernel + injected)


class Classifier(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.inject, self.read = nnx.Linear(64, 64, rngs=rngs), nnx.Linear(64, 10, rngs=rngs)
        self.recur = nnx.Linear(64, 64, use_bias=False, rngs=rngs)

    def __call__(self, x: jax.Array, solve: Callable[..., Any]) -> tuple[jax.Array, jax.Array]:
        """The logits, and each sample's evaluations."""
        # A contraction, whatever is learned.
        kernel = 0.95 * self.recur.kernel[...] / jnp.linalg.norm(self.recur.kernel[...], 2)
        z, evaluations = jax.vmap(solve, (None, 0))(kernel, self.inject(x))
        return self.read(z), evaluations


def by_jaxcaa(kernel: jax.Array, injected: jax.Array, **options: Any) -> Any:
    sol = jaxcaa.fixed_point(
        layer, jnp.zeros_like(injected), (kernel, injected), rtol=TOLERANCE, **options
    )
    return sol.value, sol.num_evals


def unrolled(kernel: jax.Array, injected: jax.Array, depth: int = BUDGET) -> Any:
    return jax.lax.fori_loop(
        0, depth, lambda _, z: layer(z, kernel, injected), jnp.zeros_like(injected)
    ), depth


def by_banax(kernel: jax.Array, injected: jax.Array, adjoint: Any) -> Any:
    sol = adjoint((layer, (kernel, injected)), jnp.zeros_like(injected), trace=banax.trace_count())
    return sol.value, sol.trace


exact = jaxcaa.Adjoint(rtol=TOLERANCE)
truncated = jaxcaa.Adjoint(max_evals=BUDGET, truncate=True)
jacobian_free = jaxcaa.Adjoint(solver=lambda product, b: b, truncate=True)
solvers = {
    "exact": functools.partial(by_jaxcaa, adjoint=exact),
    "truncated": functools.partial(by_jaxcaa, max_evals=BUDGET, adjoint=truncated),
    "Jacobian-free": functools.partial(by_jaxcaa, max_evals=BUDGET, adjoint=jacobian_free),
    "unrolled": unrolled,
}
if sys.version_info >= (3, 12):
    import banax
    from banax.adjoint import JFB, Implicit
    from banax.solver import Anderson, Broyden, Picard

    for kind in (Picard, functools.partial(Anderson, damp=1.0), Broyden):
        solver = kind(rtol=TOLERANCE, max_steps=300)
        name, adjoint = type(solver).__name__, Implicit(solver=solver, b_solver=solver)
        solvers[f"banax, exact, {name}"] = functools.partial(by_banax, adjoint=adjoint)
    adjoint = JFB(solver=Picard(rtol=TOLERANCE, max_steps=BUDGET))
    solvers["banax, Jacobian-free"] = functools.partial(by_banax, adjoint=adjoint)

graph, first_params = nnx.split(Classifier(nnx.Rngs(0)))
optimiser, held_out = optax.adam(1e-2), np.arange(1400, len(labels))
batches = np.random.default_rng(0).integers(1400, size=(300, 128))


def loss(params: Any, rows: jax.Array, solve: Callable[..., Any]) -> tuple[jax.Array, Any]:
    logits, evaluations = nnx.merge(graph, params)(images[rows], solve)
    errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows])
    return errors.mean(), (jnp.mean(logits.argmax(1) == labels[rows]), evaluations.mean())


def train_step(solve: Callable[..., Any], params: Any, state: Any, rows: jax.Array) -> Any:
    grads, measures = jax.grad(loss, has_aux=True)(params, rows, solve)
    updates, state = optimiser.update(grads, state)
    return optax.apply_updates(params, updates), state, grads, measures


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


trained = None
for name, solve in solvers.items():
    step = jax.jit(functools.partial(train_step, solve))
    params, state = first_params, optimiser.init(first_params)
    first_call = timed(step, params, state, batches[0], repeats=1).first
    for rows in batches:
        params, state, *_ = step(params, state, rows)
    accuracy = np.mean([step(params, state, rows)[3][0] for rows in held_out[:384].reshape(3, -1)])

    # All are compared at the model that exact gradients gave, against 400 unrolled steps.
    if trained is None:
        trained, deep = params, functools.partial(unrolled, depth=400)
        wanted = flat(jax.grad(loss, has_aux=True)(trained, held_out[:128], deep)[0])
    run = timed(step, trained, state, held_out[:128], repeats=30, anew=False)
    *_, grads, (_, evaluations) = run.result
    error = np.linalg.norm(flat(grads) - wanted) / np.linalg.norm(wanted)
    print(
        f"{name}: {evaluations:.1f} evaluations, gradient error {error:.0e}, accuracy "
        f"{accuracy:.1%}; first call {first_call:.2f} s, later {1e3 * run.later:.1f} ms"
    )
    assert accuracy > 0.85
    assert name != "exact" or error < 5e-3
