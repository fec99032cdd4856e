"""The weights with which to mix a window, from its Gram matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees, _xla
from jaxcaa._methods.window import EMPTY, Gram
from jaxcaa._weights import feasible
from jaxcaa._weights.gram import weights_from_gram

# The Gram matrix's diagonal grows by this many eps, to outweigh its rounding errors.
_RIDGE_ULPS = 8
# And by this much at an age of ten steps, more beyond: on a curved map, old pairs are less true.
# With much less, rounding would choose the weights when the window is longer than x.
_RIDGE_AT_TEN = 3e-8


class Mixture(NamedTuple):
    c: Array
    weight_norm: Array
    base_weight: Array
    promised: Array  # the mixed residual over that of the base point, squared
    tight: Array  # whether the bound on the weights binds
    free_base_weight: Array  # if there were no bound


def best_mixture(
    gram: Gram, step: Array, base: Array, norm: Array, C: Array, eps: Any, max_C: Any
) -> Mixture:
    """Weights of small mixed residual, with `sum(c) = 1` and `|c|_1 <= C`.

    `base` is the slot of the point to improve on, and `norm` its residual. If the free minimum
    breaks the bound, we go part of the way to it. That needs no pivots, and does as well while `C`
    may grow. Under a cap `max_C` that binds, it does far worse, and we pivot after all.
    """
    index, scales = jnp.arange(len(gram.steps), dtype=jnp.int32), gram.scales
    allowed = (gram.steps != EMPTY) & (scales > eps**2 * norm) & (eps**2 * scales < norm)
    inverse_sizes = jnp.where(allowed, norm, 0) / jnp.where(allowed, scales, 1)
    ages = (step - gram.steps).astype(norm.dtype)
    ridge = _RIDGE_ULPS * eps + _RIDGE_AT_TEN * (0.1 * ages) ** 4
    products = jnp.where(allowed[:, None] & allowed[None], gram.products, 0)
    products = jnp.where(index[:, None] == index[None], products * (1 + ridge[None]), products)

    # The free minimum is proportional to G^-1 1, and its value is one over the sum of that.
    free = _xla.solve_positive(products, inverse_sizes) * inverse_sizes
    at_base = (index == base).astype(norm.dtype)
    total, total_size, free_base = _xla.sums(free, jnp.abs(free), free * at_base)
    helps = total > 1
    least = 1 / jnp.where(helps, total, 1)
    excess = jnp.where(helps, total_size * least - 1, 0)
    tight = excess > C - 1
    share = jnp.where(tight, C - 1, helps.astype(C.dtype)) / jnp.where(tight, excess, 1)
    base_weight = 1 - share + share * least * free_base
    found = Mixture(
        c=(1 - share) * at_base + share * least * jnp.where(helps, free, 0),
        weight_norm=jnp.abs(base_weight) + share * least * (total_size - jnp.abs(free_base)),
        base_weight=base_weight,
        promised=1 - share * (2 - share) * (1 - least),
        tight=tight,
        free_base_weight=free_base * least,
    )
    if max_C is None:
        return found

    def by_pivots() -> Mixture:
        sizes = 1 / jnp.where(allowed, inverse_sizes, 1)
        whole = products * sizes[:, None] * sizes[None]
        c, promised, _ = _xla.one_by_one(weights_from_gram)(whole, allowed, C)
        pivoted = found._replace(
            c=c,
            weight_norm=feasible.l1_norm(c),
            base_weight=jnp.sum(c * at_base),
            promised=promised,
        )
        return _trees.select(at_cap & (promised < found.promised), pivoted, found)

    at_cap = tight & (C >= jnp.asarray(max_C, C.dtype))
    return _xla.when(at_cap, by_pivots, lambda: found)
