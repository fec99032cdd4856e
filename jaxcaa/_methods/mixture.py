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
_RIDGE_AT_TEN = 1e-9


class Mixture(NamedTuple):
    c: Array
    promised: Array  # the mixed residual over that of the base point, squared
    tight: Array  # whether the bound on the weights binds
    base_weight: Array  # of the base point, if there were no bound


def best_mixture(gram: Gram, base: Array, norm: Array, C: Array, eps: Any, max_C: Any) -> Mixture:
    """Weights of small mixed residual, with `sum(c) = 1` and `|c|_1 <= C`.

    `base` is the slot of the point to improve on, and `norm` its residual. If the free minimum
    breaks the bound, we go part of the way to it. That needs no pivots, and does as well while `C`
    may grow. Under a cap `max_C` that binds, it does far worse, and we pivot after all.
    """
    index = jnp.arange(len(gram.steps), dtype=jnp.int32)
    sizes = gram.scales * _trees.reciprocal(norm)
    allowed = (gram.steps != EMPTY) & (sizes > eps**2) & (sizes < eps**-2)
    sizes = jnp.where(allowed, sizes, 1)
    ages = (jnp.max(gram.steps) - gram.steps).astype(norm.dtype)
    ridge = _RIDGE_ULPS * eps + _RIDGE_AT_TEN * (ages / 10) ** 4
    products = jnp.where(allowed[:, None] & allowed[None], gram.products, 0)
    products = jnp.where(index[:, None] == index[None], products * (1 + ridge[None]), products)

    # The free minimum is proportional to G^-1 1, and its value is one over the sum of that.
    free = _xla.solve_positive(products, jnp.where(allowed, 1 / sizes, 0)) / sizes
    total, at_base = jnp.sum(free), (index == base).astype(norm.dtype)
    least = jnp.minimum(_trees.reciprocal(total), 1)
    free = jnp.where(least < 1, free * least, at_base)
    excess = feasible.l1_norm(free) - 1
    tight = excess > C - 1
    share = jnp.where(tight, C - 1, 1) / jnp.where(tight, excess, 1)
    promised = 1 - share * (2 - share) * (1 - least)
    found = at_base + share * (free - at_base), promised, tight

    def by_pivots() -> Any:
        whole = products * sizes[:, None] * sizes[None]
        pivoted = _xla.one_by_one(weights_from_gram)(whole, allowed, C)
        return _trees.select(at_cap & (pivoted.squared_residual < promised), tuple(pivoted), found)

    if max_C is not None:
        at_cap = tight & (C >= jnp.asarray(max_C, C.dtype))
        found = _xla.when(at_cap, by_pivots, lambda: found)
    return Mixture(*found, base_weight=jnp.sum(free * at_base))
