"""Minimise `|R c|` over one face of the feasible set, by Gram-Schmidt on its directions.

Direction `i` moves weight from an anchor to entry `i`, so every move keeps `sum(c)`. Positive
entries hang on the largest weight and negative ones on the most negative, so those moves keep
`|c|_1` too. The one exception is the *bridge*, the direction between the two anchors.

A tableau has a row for each direction and a last row for the point. A row holds `m` weights
and then their image under the objective. All arrays may carry trailing lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa._batching import first_largest, row_index

Differences = Callable[[Array], Array]


class Factored(NamedTuple):
    """The objective from the residuals themselves, `columns[i]` each: as accurate as QR."""

    columns: Array

    def images(self, differences: Differences, c: Array) -> Array:
        return _append_point(differences, self.columns, c)

    def products(self, images: Array, j: Array | int) -> Array:
        return jnp.sum(images * images[j], 1)

    def geometry(self, images: Array, mask: Array) -> tuple[Array, Array]:
        """Each direction's squared length, and its product with the one that `mask` picks."""
        return jnp.sum(images**2, 1), jnp.sum(images * _pick(images, mask), 1)

    def noise(self, weights: Array) -> Array:
        """The squared length below which the image of `weights` is rounding error."""
        squared_norms = jnp.sum(self.columns**2, 1)
        return (4 * jnp.finfo(weights.dtype).eps) ** 2 * jnp.sum(weights**2 * squared_norms, 0)


class FaceMinimum(NamedTuple):
    point: Array
    squared_norm: Array
    # Half the objective's slope along each direction. Taken between orthogonalised rows, it
    # keeps its sign where `R^T R c` would be all rounding error.
    slopes: Array
    bridge: Array
    tableau: Array


def minimize_on_face(objective: Factored, c: Array, signs: Array, tight: Array) -> FaceMinimum:
    """From `c`, move the entries whose sign is not 0; where `tight`, keep `|c|_1` as it is.

    Directions are taken in order, and one that repeats earlier ones is left where it is.
    """
    m = len(c)
    anchor = first_largest(c)
    bridge = first_largest(jnp.where(signs < 0, -c, -1)) & (signs < 0)
    on_bridge = (signs < 0) & ~bridge
    moves = (signs != 0) & ~anchor & ~(bridge & tight)

    def differences(rows: Array) -> Array:
        return rows - jnp.where(on_bridge[:, None], _pick(rows, bridge), _pick(rows, anchor))

    index = row_index(c)
    identity = jnp.broadcast_to(index[:, None] == index, (m, *c.shape)).astype(c.dtype)
    weights = jnp.concatenate([differences(identity), c[None]])
    tableau = jnp.concatenate([weights, objective.images(differences, c)], 1)
    # A moving row is final once it has been the pivot. The others follow to the end.
    final_from = jnp.concatenate([jnp.where(moves, index, m), jnp.full_like(moves[:1], m, "int32")])

    def eliminate(j: Array, tableau: Array) -> Array:
        products = objective.products(tableau[:, m:], j)
        usable = moves[j] & (products[j] > objective.noise(tableau[j, :m]))
        ratios = jnp.where(usable & (j < final_from), products, 0)
        return tableau - (ratios / jnp.where(usable, products[j], 1))[:, None] * tableau[j]

    tableau = jax.lax.fori_loop(0, m, eliminate, tableau)
    products = objective.products(tableau[:, m:], m)
    return FaceMinimum(tableau[m, :m], products[m], products[:m], bridge, tableau)


def minimize_freely(objective: Factored, start: Array, allowed: Array) -> FaceMinimum:
    """The minimum under `sum(c) = 1` alone, from the one-hot `start`."""
    signs = allowed.astype(start.dtype)
    return minimize_on_face(objective, start, signs, jnp.zeros_like(allowed[0]))


def _append_point(differences: Differences, rows: Array, c: Array) -> Array:
    return jnp.concatenate([differences(rows), jnp.sum(c[:, None] * rows, 0)[None]])


def _pick(rows: Array, mask: Array) -> Array:
    return jnp.sum(jnp.where(mask[:, None], rows, 0), 0)
