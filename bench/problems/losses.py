"""Random losses for the comparison with the optimiser that `accelerate` wraps.

All have the same parameters, so one compiled program runs them: eight `weights` of either sign, and
three `rates` that start in (0, 1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Draw(NamedTuple):
    start: dict[str, Any]
    matrix: Any  # 24 x 8, with singular values from 1 down to as little as 0.03
    centre: Any
    levels: Any  # three numbers from 0.02 to 0.5
    noise: Any  # in each entry of the gradient
    is_trained: Any  # the rates are frozen otherwise


def draw(rng: np.random.Generator, name: str) -> Draw:
    left, right = (np.linalg.qr(rng.normal(size=(rows, 8)))[0] for rows in (24, 8))
    weights = rng.normal(size=8) * 10 ** rng.uniform(-1, 0.5)
    if name == "barrier in a mixed leaf":
        weights[:3] = rng.uniform(0.5, 3, 3)
    return Draw(
        start={"weights": weights, "rates": rng.uniform(0.3, 0.95, 3)},
        matrix=left * np.geomspace(1, 10 ** rng.uniform(-1.5, -0.3), 8) @ right,
        centre=rng.normal(size=8),
        levels=10 ** rng.uniform(-1.7, -0.3, 3),
        noise=10 ** rng.uniform(-4, -0.5) * ("noisy" in name),
        is_trained=float(name != "frozen leaf"),
    )


def _misfit(p: Any, d: Draw) -> jax.Array:
    return d.matrix @ (p["weights"] - d.centre)


def _pull(p: Any, d: Draw) -> jax.Array:
    return jnp.sum((p["rates"] - d.levels) ** 2) / 2


def quadratic(p: Any, d: Draw) -> jax.Array:
    return jnp.sum(_misfit(p, d) ** 2) / 2 + _pull(p, d)


def logistic(p: Any, d: Draw) -> jax.Array:
    margins = 4 * jnp.sign(d.matrix @ d.centre) * (d.matrix @ p["weights"])
    return jax.nn.softplus(-margins).sum() / 4 + 0.005 * jnp.sum(p["weights"] ** 2) + _pull(p, d)


def valleys(p: Any, d: Draw) -> jax.Array:
    x, y = p["weights"].reshape(2, 4)
    return jnp.sum((y - x**2) ** 2 + d.levels[0] * (1 - x) ** 2) / 10 + _pull(p, d)


def robust(p: Any, d: Draw) -> jax.Array:
    return jnp.sum(jnp.sqrt(_misfit(p, d) ** 2 + d.levels[0] ** 2)) / 4 + _pull(p, d)


def kinks(p: Any, d: Draw) -> jax.Array:
    return quadratic(p, d) + 0.2 * d.levels[0] * jnp.sum(abs(p["weights"]))


def factors(p: Any, d: Draw) -> jax.Array:
    """It has a saddle at zero."""
    fitted, wanted = (jnp.outer(*w.reshape(2, 4)) for w in (p["weights"], d.centre))
    return jnp.sum((fitted - wanted) ** 2) / 20 + _pull(p, d)


def barrier(p: Any, d: Draw) -> jax.Array:
    return (
        jnp.sum(_misfit(p, d) ** 2) / 2 + jnp.sum(p["rates"] - d.levels * jnp.log(p["rates"])) / 5
    )


def mixed_barrier(p: Any, d: Draw) -> jax.Array:
    counts, others = p["weights"][:3], p["weights"][3:] - d.centre[3:]
    poisson = jnp.sum(counts - d.levels * jnp.log(counts)) / 5
    return poisson + jnp.sum((d.matrix[:, 3:] @ others) ** 2) / 2 + _pull(p, d)


def variances(p: Any, d: Draw) -> jax.Array:
    squares = (_misfit(p, d) ** 2).reshape(3, 8).mean(1) + d.levels
    return jnp.sum(squares / p["rates"] + jnp.log(p["rates"])) / 10


def probabilities(p: Any, d: Draw) -> jax.Array:
    q, wanted = p["rates"], 1 - d.levels
    entropy = -jnp.sum(wanted * jnp.log(q) + (1 - wanted) * jnp.log(1 - q))
    return jnp.sum(_misfit(p, d) ** 2) / 2 + entropy / 10


def frozen_root(p: Any, d: Draw) -> jax.Array:
    """The gradient of the frozen leaf is infinite."""
    at_zero = jnp.sqrt(p["rates"] - d.start["rates"]).sum()
    return jnp.sum(_misfit(p, d) ** 2) / 2 + at_zero


def game_gradient(p: Any, d: Draw) -> Any:
    """Descent in half of the weights and ascent in the others. It ends where `quadratic` does."""
    x, y = (p["weights"] - d.centre).reshape(2, 4)
    coupling = 4 * d.matrix[:4, :4]
    weights = jnp.concatenate([d.levels[0] * x + coupling @ y, d.levels[0] * y - coupling.T @ x])
    return {"weights": weights, "rates": p["rates"] - d.levels}


class Family(NamedTuple):
    loss: Callable[[Any, Draw], jax.Array]
    gradient: Callable[[Any, Draw], Any]


def _of(loss: Callable[[Any, Draw], jax.Array]) -> Family:
    return Family(loss, jax.grad(loss))


FAMILIES = {
    "quadratic": _of(quadratic),
    "logistic": _of(logistic),
    "curved valleys": _of(valleys),
    "robust": _of(robust),
    "kinks": _of(kinks),
    "factors": _of(factors),
    "barrier": _of(barrier),
    "barrier in a mixed leaf": _of(mixed_barrier),
    "variances": _of(variances),
    "probabilities": _of(probabilities),
    "frozen leaf": _of(frozen_root),
    "noisy quadratic": _of(quadratic),
    "noisy barrier": _of(barrier),
    "game": Family(quadratic, game_gradient),
}
