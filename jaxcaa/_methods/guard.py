"""Which extrapolations `Adaptive` keeps. docs/methods.md proves the worst case from this file."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcaa import _trees

# An extrapolation that removes slow error often stirs up fast error, which the next step
# removes. So the residual may grow, by at most this factor, inside the envelope.
_MAX_GROWTH = 50.0
# Where plain steps barely lower the residual, the envelope still falls as this over their count.
_PATIENCE = 10.0
_OBJECTIVE_ULPS = 8
# The objective may rise to an average of its recent values, in which the last has this weight.
_NEWEST_SHARE = 0.2


class Guard(NamedTuple):
    residual_norm: Array  # at the last point kept
    first_norm: Array
    slowest_rate: Array  # of the plain steps so far: on a contraction, at most rho
    plain_steps: Array
    objective: Array
    slack: Array  # how far the objective may rise


def start(dtype: DTypeLike) -> Guard:
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return Guard(infinity, infinity, zero, zero, infinity, zero)


def residual_limit(guard: Guard) -> Array:
    """The envelope is where plain iteration is guaranteed to be after as many plain steps."""
    steps = jnp.maximum(guard.plain_steps, 1)
    decay = jnp.minimum(guard.slowest_rate**steps, _PATIENCE / steps)
    envelope = jnp.where(decay > 0, guard.first_norm, 0) * decay
    return jnp.clip(envelope, guard.residual_norm, _MAX_GROWTH * guard.residual_norm)


def objective_limit(last: Array, eps: Any) -> Array:
    """Near the solution, changes of the objective are all rounding error."""
    return last + _OBJECTIVE_ULPS * eps * jnp.abs(last)


def keep(guard: Guard, norm: Array, objective: Array | None, plain: Array) -> Guard:
    """Move on to a point. `plain` says that it is the image of the last one."""
    rate = jnp.where(plain, jnp.minimum(norm * _trees.reciprocal(guard.residual_norm), 1), 0)
    guard = guard._replace(
        residual_norm=norm,
        first_norm=jnp.where(jnp.isinf(guard.first_norm), norm, guard.first_norm),
        slowest_rate=jnp.maximum(guard.slowest_rate, rate),
        plain_steps=jnp.where(plain, guard.plain_steps + 1, guard.plain_steps),
    )
    if objective is None:
        return guard
    known = jnp.isfinite(objective) & jnp.isfinite(guard.objective)
    drop = jnp.where(known, guard.objective, 0) - jnp.where(known, objective, 0)
    # A plain step cannot raise the objective, so if it seems to, that measures the noise.
    noise = jnp.where(plain, -2 * drop, 0)
    return guard._replace(
        objective=jnp.where(jnp.isfinite(objective), objective, jnp.inf),
        slack=jnp.maximum((1 - _NEWEST_SHARE) * jnp.maximum(guard.slack + drop, 0), noise),
    )
