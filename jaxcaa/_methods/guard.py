"""Which extrapolations `Adaptive` keeps. docs/methods.md proves the worst case from this file."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

# An extrapolation that removes slow error often stirs up fast error, which the next step
# removes. So the residual may grow, by at most this factor, inside the envelope.
_MAX_GROWTH = 50.0
# Where plain steps barely lower the residual, the envelope still falls as this over their count.
_PATIENCE = 10.0
_OBJECTIVE_ULPS = 8
_NOISE_DECAY = 0.9


class Guard(NamedTuple):
    residual_norm: Array  # at the last point kept
    first_norm: Array
    slowest_rate: Array  # of the plain steps so far: on a contraction, at most rho
    plain_steps: Array
    objective: Array
    objective_noise: Array


def start(dtype: DTypeLike) -> Guard:
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return Guard(infinity, infinity, zero, zero, infinity, zero)


def residual_limit(guard: Guard) -> Array:
    """The envelope is where plain iteration is guaranteed to be after as many plain steps."""
    decay = jnp.minimum(guard.slowest_rate**guard.plain_steps, _PATIENCE / guard.plain_steps)
    return jnp.clip(
        guard.first_norm * decay, guard.residual_norm, _MAX_GROWTH * guard.residual_norm
    )


def objective_limit(last: Array, eps: float, noise: Array | float = 0.0) -> Array:
    """Near the solution, changes of the objective are all rounding error."""
    return last + _OBJECTIVE_ULPS * eps * jnp.abs(last) + 2 * noise


def keep(guard: Guard, norm: Array, objective: Array | None, plain: Array) -> Guard:
    """Move on to a point. `plain` says that it is the image of the last one."""
    rate = jnp.where(plain & (norm > 0), jnp.minimum(norm / guard.residual_norm, 1), 0)
    guard = guard._replace(
        residual_norm=norm,
        first_norm=jnp.where(jnp.isinf(guard.first_norm), norm, guard.first_norm),
        slowest_rate=jnp.maximum(guard.slowest_rate, rate),
        plain_steps=jnp.where(plain, guard.plain_steps + 1, guard.plain_steps),
    )
    if objective is None:
        return guard
    # A plain step cannot raise the objective, so if it seems to, that measures the noise.
    rise = objective - guard.objective
    rise = jnp.where(plain & (rise > 0) & (rise < jnp.inf), rise, 0)
    return guard._replace(
        objective=jnp.where(jnp.isfinite(objective), objective, jnp.inf),
        objective_noise=jnp.maximum(_NOISE_DECAY * guard.objective_noise, rise),
    )
