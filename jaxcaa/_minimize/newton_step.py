"""Newton's step from a few products with the Hessian, whatever the units of each entry.

The step is also the best estimate of a point's error. It comes from conjugate gradients, in
variables in which the entries, and then the Hessian's rows, have like sizes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcaa import _xp as xp
from jaxcaa._minimize.descent import unit
from jaxcaa._minimize.gradient_step import Local
from jaxcaa._vectors import stacks, trees
from jaxcaa._vectors.sketch import noise_like
from jaxcaa._vectors.trees import PyTree

# Products that measure the rows. With one, a row's terms would too often cancel.
PROBES = 2
# This much noise joins the gradient, which by symmetry may be blind to the way down from a saddle.
# The search ends early once it has resolved all but this share of the noise.
_NOISE = 1e-3


class NewtonStep(NamedTuple):
    step: PyTree  # short along directions that are flat to within rounding, or it would be noise
    along_flat: PyTree  # the way down those directions, or zeros
    downhill: PyTree  # a direction of negative curvature, or zeros
    products: Any
    is_known: Any  # all products were finite, and some curvature was found
    is_complete: Any  # the budget did not cut the search short
    influence: PyTree = None  # each entry's row of the Hessian, in `sizes`, beside the largest
    stiffness: Any = None  # that largest row, in the units of f


class _Search(NamedTuple):
    found: NewtonStep
    residual: PyTree
    direction: PyTree
    largest: Array  # curvature
    goes_on: Any


def most_products(x: PyTree) -> int:
    """Enough for an exact step with few unknowns. Each takes the memory of one vector."""
    return min(trees.unknowns(x), 40) if trees.unknowns(x) < 2048 else 10


def newton_step(local: Local, sizes: PyTree, budget: Array) -> NewtonStep:
    """From at most `budget` products. `sizes` are the entries' units."""
    gradient, hessian, project = local.gradient, local.hessian, local.project
    ops, length = trees.backend(gradient), most_products(gradient)
    scales, rows = _equilibrated(hessian, sizes, budget)
    slope, slope_norm = unit(_product(scales, gradient))
    noise = unit(_product(scales, project(_quotient(noise_like(gradient, PROBES), scales))))[0]
    right = trees.add(slope, trees.scale(noise, _NOISE))

    def advance(count: Array, carry: tuple[_Search, PyTree]) -> tuple[_Search, PyTree]:
        (found, residual, direction, largest, goes_on), basis = carry
        heading, squared = unit(direction)[0], trees.inner(residual, residual)
        image = _product(scales, hessian(_product(scales, heading)))
        curvature, along = trees.inners((heading, image), (heading, slope))
        is_finite = xp.isfinite(curvature)
        image, curvature = trees.each(trees.finite_part, image), xp.where(is_finite, curvature, 0.0)
        largest = xp.maximum(largest, trees.norm(image))
        flat = local.flat_below * largest

        inverse = xp.where(largest > 0, trees.reciprocal(xp.maximum(abs(curvature), flat)), 0.0)
        is_flat = abs(curvature) < flat
        sign = xp.where(along > 0, -1.0, xp.like(along, 1))
        found = NewtonStep(
            trees.add(found.step, trees.scale(heading, -along * inverse)),
            trees.add(found.along_flat, trees.scale(heading, xp.where(is_flat, -along, 0.0))),
            trees.scale(heading, xp.where(curvature < -flat, sign, 0.0)),
            found.products + 1,
            is_finite & (largest > 0),
            found.is_complete,
        )
        # Rounding soon spoils the orthogonality of the residuals, so it is restored each time.
        basis = stacks.write(basis, count, unit(residual)[0])
        share = trees.inner(residual, heading) * trees.reciprocal(curvature)
        residual = trees.add(residual, trees.scale(image, -xp.where(curvature > 0, share, 0.0)))
        overlaps = trees.stacked_products(basis, residual)
        residual = trees.each(lambda r, stack: r - ops.combine(overlaps, stack), residual, basis)
        left = trees.inner(residual, residual)
        direction = trees.add(residual, trees.scale(direction, left * trees.reciprocal(squared)))
        wanted = (curvature > 0) & (left > _NOISE**4) & (count + 1 < length)
        found = found._replace(is_complete=~wanted)
        search = _Search(found, residual, direction, largest, wanted & (found.products < budget))
        return xp.select(goes_on, search, carry[0]), basis

    zeros, no = trees.each(xp.zeros_like, slope), np.False_
    nothing = NewtonStep(zeros, zeros, zeros, xp.clip(budget, 0, PROBES), no, no)
    first = _Search(nothing, right, right, xp.like(slope_norm, 0), budget > PROBES)
    carry = ops.as_arrays((first, stacks.zeros(slope, length)))
    found = ops.while_loop(lambda carry: carry[0].goes_on, advance, carry)[0].found
    return found._replace(
        step=trees.scale(_product(scales, found.step), slope_norm),
        along_flat=_product(scales, found.along_flat),
        downhill=_product(scales, found.downhill),
        influence=trees.scale(rows, trees.reciprocal(trees.largest(rows))),
        stiffness=trees.largest(rows),
    )


def _equilibrated(
    hessian: Callable[[PyTree], PyTree], sizes: PyTree, budget: Array
) -> tuple[PyTree, PyTree]:
    """`sizes`, each over the root of the size of its row of the scaled Hessian; and those rows."""
    ops = trees.backend(sizes)

    def probe(count: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        image = _product(sizes, hessian(_product(sizes, noise_like(sizes, count))))
        rows = trees.each(
            lambda old, new: xp.maximum(old, abs(trees.finite_part(new))), carry[1], image
        )
        return carry[0] + 1, rows

    start = ops.as_arrays((np.int32(0), trees.each(lambda leaf: abs(0 * leaf), sizes)))
    rows = ops.while_loop(lambda carry: carry[0] < xp.minimum(budget, PROBES), probe, start)[1]
    largest = trees.largest(rows)

    def divided(size: Array, row: Array) -> Array:
        row = xp.where(row > 0, row, xp.like(row, xp.where(largest > 0, largest, 1.0)))
        return size / xp.sqrt(row).astype(size.dtype)

    return trees.each(divided, sizes, rows), rows


def _product(first: PyTree, second: PyTree) -> PyTree:
    return trees.each(lambda a, b: a * trees.widen(b), first, second)


def _quotient(first: PyTree, second: PyTree) -> PyTree:
    return trees.each(lambda a, b: a / b, first, second)
