"""The weights as a smooth function of `R` and `C`, on the face where they are optimal."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays import trees
from jaxcaa._arrays.xp import first_largest
from jaxcaa._weights.face import (
    image_of,
    minimize_on_face,
    most_negative,
    noise,
    slopes_of,
    squared_length,
)


def weights_on_face(
    stacks: Sequence[Array], scale: Array, C: Array, c: Array, signs: Array, tight: Array
) -> tuple[Array, Array]:
    """Solve the face's optimality conditions, by steps that JAX differentiates to any order.

    Returns the weights and `|R c|`. The result does not depend on where in the face `c` lies.
    """
    c = jax.lax.stop_gradient(c)
    flat = [trees.times(stack, 1 / scale).reshape(len(c), -1) for stack in stacks]
    parts = [p for s in flat for p in ((s.real, s.imag) if jnp.iscomplexobj(s) else (s,))]
    # Not the triangular factor, which has no derivative where residuals are dependent.
    columns = jnp.concatenate(parts, 1, dtype=c.dtype)

    with jax.numpy_rank_promotion("allow"):
        # At C = 1 nothing is negative yet: a larger C would start on the steepest column.
        slopes = slopes_of(columns, image_of(columns, c))
        next_negative = first_largest(jnp.where(signs == 0, slopes, -jnp.inf)) & (signs == 0)
        signs = jnp.where(next_negative & tight & jnp.all(signs >= 0), -1, signs)
        widening = first_largest(c).astype(c.dtype) - most_negative(c, signs).astype(c.dtype)
        finite_C = jnp.where(tight & jnp.any(signs < 0), C, 0)
        start = c + (finite_C - jax.lax.stop_gradient(finite_C)) / 2 * widening
        face = minimize_on_face(columns, start, signs, tight)
        squared_norm = squared_length(face.residual)
        vanishes = squared_norm <= noise(columns, c)
    norm = jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, squared_norm)))
    return face.point, scale * norm
