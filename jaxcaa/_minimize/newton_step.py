"""Newton's step from a few products with the Hessian, whatever the units of each entry.

The step is also the best estimate of a point's error. Two products with random vectors measure the
Hessian's rows. Conjugate gradients follow, in variables in which the entries, and then those rows,
have like sizes. The caller forms each product: it asks for `next_vector`, and tells `with_product`.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcaa._arrays import control, stacks, trees, xp
from jaxcaa._arrays.sketch import noise_like
from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._minimize.descent import unit
from jaxcaa._minimize.local_model import LocalModel

# Products that measure the rows. With one, a row's terms would too often cancel.
PROBES = 2
# This much noise joins the gradient, which by symmetry may be blind to the descent from a saddle.
# The search ends early once it has resolved all but this share of the noise.
_NOISE = 1e-3


class Search(NamedTuple):
    """Its vectors are in the scaled variables."""

    products: Count
    is_complete: Flag
    is_known: Flag  # the last product was finite, and some curvature was found
    rows: PyTree  # the size of each row of the Hessian, with the entries in their own units
    scales: PyTree
    residual: PyTree
    direction: PyTree
    largest: Array  # curvature
    step: PyTree
    along_flat: PyTree
    along_level: PyTree
    downhill: PyTree


class NewtonStep(NamedTuple):
    step: PyTree  # short along directions that are flat to within rounding, or it would be noise
    along_flat: PyTree  # the descent along those directions, or zeros
    along_level: PyTree  # the last of those directions, whatever its slope, or zeros
    downhill: PyTree  # a direction of negative curvature, or zeros
    influence: PyTree  # each entry's row of the Hessian, beside the largest
    stiffness: Array  # that largest row, in the units of f


def most_products(x: PyTree) -> int:
    """Enough for an exact step with few unknowns. Each takes the memory of one vector."""
    return min(trees.unknowns(x), 40) if trees.unknowns(x) < 2048 else 10


def start(x: PyTree) -> Search:
    zeros = trees.wide_zeros(x)
    return Search(
        products=np.int32(0),
        is_complete=np.False_,
        is_known=np.False_,
        rows=trees.each(abs, zeros),
        scales=trees.each(xp.ones_like, zeros),
        residual=zeros,
        direction=zeros,
        largest=trees.zero(x),
        step=zeros,
        along_flat=zeros,
        along_level=zeros,
        downhill=zeros,
    )


def next_vector(search: Search, sizes: PyTree) -> PyTree:
    """`sizes` are the entries' units."""
    probe = _product(sizes, noise_like(sizes, search.products))
    heading = _product(search.scales, unit(search.direction)[0])
    return xp.select(search.products < PROBES, probe, heading)


def with_product(
    search: Search, basis: PyTree, image: PyTree, is_due: Flag, local: LocalModel, sizes: PyTree
) -> tuple[Search, PyTree]:
    """`image` is the Hessian times `next_vector`, and `basis` a stack for the residuals."""
    is_probe = search.products < PROBES
    slot = xp.clip(search.products - PROBES, 0, most_products(sizes) - 1)
    basis = stacks.write(basis, slot, unit(search.residual)[0])
    search = control.update_if(is_due & is_probe, lambda s: _probed(s, image, local, sizes), search)
    search = control.update_if(
        is_due & ~is_probe, lambda s: _advanced(s, image, local, basis, slot), search
    )
    return search, basis


def result(search: Search, local: LocalModel) -> NewtonStep:
    scales = search.scales
    stiffness = trees.largest(search.rows)
    return NewtonStep(
        step=trees.scale(
            _product(scales, search.step), trees.norm(_product(scales, local.gradient))
        ),
        along_flat=_product(scales, search.along_flat),
        along_level=_product(scales, search.along_level),
        downhill=_product(scales, search.downhill),
        influence=trees.scale(search.rows, trees.reciprocal(stiffness)),
        stiffness=stiffness,
    )


def _probed(search: Search, image: PyTree, local: LocalModel, sizes: PyTree) -> Search:
    """Divide each size by the root of its row, and set up conjugate gradients in those units."""
    image = trees.each(trees.finite_part, _product(sizes, image))
    rows = trees.each(lambda old, new: xp.maximum(old, abs(new)), search.rows, image)
    largest = trees.largest(rows)

    def divided(size: Array, row: Array) -> Array:
        row = xp.where(row > 0, row, xp.like(row, xp.where(largest > 0, largest, 1.0)))
        return size / xp.sqrt(row).astype(size.dtype)

    scales = trees.each(divided, sizes, rows)
    noise = local.project(trees.each(lambda a, b: a / b, noise_like(scales, PROBES), scales))
    slope, noise = (unit(_product(scales, vector))[0] for vector in (local.gradient, noise))
    right = trees.add(slope, trees.scale(noise, _NOISE))
    return search._replace(
        products=search.products + 1, rows=rows, scales=scales, residual=right, direction=right
    )


def _advanced(
    search: Search, image: PyTree, local: LocalModel, basis: PyTree, slot: Array
) -> Search:
    """One step of conjugate gradients."""
    residual = search.residual
    heading = unit(search.direction)[0]
    image = _product(search.scales, image)
    slope = unit(_product(search.scales, local.gradient))[0]
    curvature, along, squared, remaining = trees.inners(
        (heading, image), (heading, slope), (residual, residual), (residual, heading)
    )
    is_finite = xp.isfinite(curvature)
    image = trees.each(trees.finite_part, image)
    curvature = xp.where(is_finite, curvature, 0.0)
    largest = xp.maximum(search.largest, trees.norm(image))
    flat = local.flat_below * largest
    inverse = xp.where(largest > 0, trees.reciprocal(xp.maximum(abs(curvature), flat)), 0.0)
    on_flat = xp.where(abs(curvature) < flat, -along, 0.0)
    downhill = xp.where(curvature < -flat, xp.where(along > 0, -1.0, xp.like(along, 1)), 0.0)

    share = xp.where(curvature > 0, remaining * trees.reciprocal(curvature), 0.0)
    residual = trees.add(residual, trees.scale(image, -share))
    # Rounding soon spoils the orthogonality of the residuals, so it is restored each time.
    overlaps = stacks.products(basis, residual)
    overlaps = xp.where(xp.indices(overlaps) <= slot, overlaps, 0)
    residual = trees.subtract(residual, stacks.combine(overlaps, basis))
    left = trees.inner(residual, residual)
    return search._replace(
        products=search.products + 1,
        is_complete=~((curvature > 0) & (left > _NOISE**4) & (slot + 1 < len(overlaps))),
        is_known=is_finite & (largest > 0),
        residual=residual,
        direction=trees.add(
            residual, trees.scale(search.direction, left * trees.reciprocal(squared))
        ),
        largest=largest,
        step=trees.add(search.step, trees.scale(heading, -along * inverse)),
        along_flat=trees.add(search.along_flat, trees.scale(heading, on_flat)),
        along_level=xp.select(abs(curvature) <= flat, heading, search.along_level),
        downhill=trees.scale(heading, downhill),
    )


def _product(first: PyTree, second: PyTree) -> PyTree:
    return trees.each(lambda a, b: a * trees.widen(b), first, second)
