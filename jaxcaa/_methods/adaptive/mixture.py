"""The weights with which to mix a window, from the Gram matrix `G` of its residuals.

Under `sum(c) = 1` alone, `c^T G c` is least at `c = G^-1 1 / (1^T G^-1 1)`, where it equals
`1 / (1^T G^-1 1)`. If that breaks the bound `|c|_1 <= C`, we go part of the way to it.
"""

import functools
from typing import Any, NamedTuple

from jax import Array

from jaxcaa._arrays import batching, control, linalg, passes, xp
from jaxcaa._arrays.xp import Count
from jaxcaa._methods.adaptive.window import EMPTY, Gram
from jaxcaa._weights.gram import weights_from_gram

# The Gram matrix's diagonal grows by this many eps, to outweigh its rounding errors.
_RIDGE_ULPS = 8
# On a curved map, old pairs are less true. So it also grows with the fourth power of their age,
# and by this many roots of eps when that is `old_age`. With much less, rounding would choose the
# weights when the window is longer than x.
_RIDGE_WHEN_OLD = 2
OLD_AGE = 10

_pivoted = batching.one_by_one(weights_from_gram)


class Mixture(NamedTuple):
    c: Array
    weight_norm: Array
    base_weight: Array
    predicted_reduction: Array  # the mixed residual over that of the base point, squared
    tight: Array  # whether the bound on the weights binds
    # The same, if there were no bound.
    free_base_weight: Array
    free_reduction: Array


def best_mixture(
    gram: Gram,
    step: Count,
    at_base: Array,
    norm: Array,
    C: Array,
    eps: float,
    max_C: Any,
    more_ridge: Any = 0,
    old_age: int = OLD_AGE,
) -> Mixture:
    """Weights of small mixed residual, with `sum(c) = 1` and `|c|_1 <= C`.

    `at_base` picks out the point to improve on, and `norm` is its residual. To go part of the
    way needs no pivots, and does as well as they do while `C` may grow. Under a cap `max_C` that
    binds, it does far worse, and we pivot after all.
    """
    ages = (step - gram.steps).astype(norm.dtype)
    when_old = _RIDGE_WHEN_OLD * eps**0.5 / old_age**4
    ridge = _RIDGE_ULPS * eps + when_old * (ages * ages) ** 2 + more_ridge
    solve: Any = functools.partial(_part_of_the_way, eps=eps)
    solve = solve if xp.is_numpy(norm) else batching.in_lanes(solve)
    scaled_back = solve(gram, ridge, at_base, norm, C)
    if max_C is None:
        return scaled_back

    def by_pivots() -> Mixture:
        steps, inverse_sizes = _usable(gram, norm, eps)
        sizes = 1 / xp.where(allowed := steps != EMPTY, inverse_sizes, 1)
        whole = _matrix(gram.products, steps, ridge) * sizes[:, None] * sizes[None]
        c, predicted_reduction, _ = control.in_jax(_pivoted, whole, allowed, C)
        pivoted = scaled_back._replace(
            c=c,
            weight_norm=abs(c).sum(),
            base_weight=(c * at_base).sum(),
            predicted_reduction=predicted_reduction,
        )
        return xp.select(
            at_cap & (predicted_reduction < scaled_back.predicted_reduction), pivoted, scaled_back
        )

    at_cap = scaled_back.tight & (C >= xp.like(C, max_C))
    return control.when(at_cap, by_pivots, lambda: scaled_back)


def _part_of_the_way(
    gram: Gram, ridge: Array, at_base: Array, norm: Array, C: Array, eps: float
) -> Mixture:
    """A batch may lie along trailing axes."""
    steps, inverse_sizes = _usable(gram, norm, eps)
    steps, inverse_sizes = control.cpu_fusion_barrier((steps, inverse_sizes))
    matrix = _matrix(gram.products, steps, ridge)
    free = linalg.solve_positive(matrix, inverse_sizes) * inverse_sizes
    total, total_size, free_base = passes.column_sums(free, abs(free), free * at_base)
    helps = total > 1
    least = 1 / xp.where(helps, total, 1)
    excess = xp.where(helps, total_size * least - 1, 0)
    tight = excess > C - 1
    share = xp.where(tight, C - 1, xp.like(C, helps)) / xp.where(tight, excess, 1)
    base_weight = 1 - share + share * least * free_base
    return Mixture(
        c=(1 - share) * at_base + share * least * xp.where(helps, free, 0),
        weight_norm=abs(base_weight) + share * least * (total_size - abs(free_base)),
        base_weight=base_weight,
        predicted_reduction=1 - share * (2 - share) * (1 - least),
        tight=tight,
        free_base_weight=free_base * least,
        free_reduction=least,
    )


def _usable(gram: Gram, norm: Array, eps: float) -> tuple[Array, Array]:
    """The steps without residuals that are out of all proportion; and `norm` over each residual."""
    allowed = (gram.steps != EMPTY) & (gram.scales > eps**2 * norm) & (eps**2 * gram.scales < norm)
    inverse_sizes = xp.where(allowed, norm, 0) / xp.where(allowed, gram.scales, 1)
    return xp.where(allowed, gram.steps, EMPTY), inverse_sizes


def _matrix(products: Array, steps: Array, ridge: Array) -> Array:
    """Of two residuals, the newer one's row holds their product."""
    row = steps[:, None]
    column = steps[None]
    matrix = xp.where(row >= column, products, products.swapaxes(0, 1))
    return linalg.restricted(matrix, steps != EMPTY, 1 + ridge)
