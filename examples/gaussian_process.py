"""A Gaussian process's hyperparameters, fitted in an optax loop to the diabetes data.

The kernel has a length scale for each of the ten measurements. Adam runs with and without
`accelerate`, and SciPy's L-BFGS-B gives the reference.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn.datasets import load_diabetes

import jaxcaa

jax.config.update("jax_enable_x64", True)
X, Y = ((a - a.mean(0)) / a.std(0) for a in load_diabetes(return_X_y=True))
SQUARES = (X[:200, None] - X[:200]) ** 2


def loss(logs: jax.Array) -> jax.Array:
    """The negative log posterior, with a wide normal prior on each logarithm."""
    amplitude, noise, lengths = jnp.exp(logs[0]), jnp.exp(logs[1]), jnp.exp(logs[2:])
    kernel = amplitude**2 * jnp.exp(-SQUARES @ lengths**-2 / 2) + noise**2 * jnp.eye(200)
    prior = jnp.sum(logs**2) / 18
    return prior - jax.scipy.stats.multivariate_normal.logpdf(Y[:200], jnp.zeros(200), kernel)


def losses_of(opt: Any, steps: int) -> np.ndarray:
    def step(now: Any, _: None) -> Any:
        logs, state = now
        value, grads = jax.value_and_grad(loss)(logs)
        updates, state = opt.update(grads, state, logs)
        return (optax.apply_updates(logs, updates), state), value

    start = jnp.zeros(12)
    return np.asarray(jax.lax.scan(step, (start, opt.init(start)), length=steps)[1])


reference = scipy.optimize.minimize(
    jax.jit(jax.value_and_grad(loss)), np.zeros(12), jac=True, method="L-BFGS-B", tol=1e-14
)
adam = optax.adam(0.1)
for name, opt in {"Adam": adam, "accelerate(Adam)": jaxcaa.accelerate(adam)}.items():
    is_close = losses_of(opt, 400) < reference.fun + 1e-6
    assert is_close.any()
    print(f"{name}: {is_close.argmax() + 1} gradients to within 1e-6 of the least loss")
