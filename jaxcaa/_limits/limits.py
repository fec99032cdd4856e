"""Entrywise limits on `x`. The two parts of a complex entry are limited separately."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import control, leafwise, packing, trees, xp
from jaxcaa._arrays.trees import PyTree

# A point that is outside by no more than so many eps is outside by rounding alone.
_ULPS = 4
# A method that knows nothing of limits is stopped at this share of the distance to one.
_LEFT = 0.3


class Limits(NamedTuple):
    """Both have the structure and dtypes of `x`, with leaves that broadcast against its own."""

    lower: PyTree
    upper: PyTree

    @classmethod
    def of(cls, lower: PyTree, upper: PyTree, x0: PyTree) -> "Limits | None":
        """Raises if known limits are out of order, or exclude a known start."""
        if lower is None and upper is None:
            return None
        limits = cls(_like(lower, x0, -np.inf, "lower"), _like(upper, x0, np.inf, "upper"))
        if not control.has_tracers(limits):
            known = jax.tree.map(np.asarray, limits)
            if not known.admit(jax.tree.map(lambda *two: np.broadcast_arrays(*two)[0], *known)):
                raise ValueError("lower must be at most upper in every entry, and neither NaN.")
            with jax.ensure_compile_time_eval():
                inside = control.has_tracers(x0) or known.admit(x0)
            if not control.has_tracers(inside) and not inside:
                raise ValueError("x0 must lie within lower and upper. Clip it to them first.")
        return limits

    def packed_like(self, x: PyTree) -> "Limits":
        """Both limits of the padding are zero."""
        if type(x) is not packing.Packed:
            return self
        return Limits._make(packing.pack_like(side, x) for side in self.whole(packing.unpack(x)))

    def whole(self, x: PyTree) -> "Limits":
        """With a pair of limits for each entry."""
        return Limits._make(
            jax.tree.map(lambda a, leaf: xp.broadcast_to(a, leaf.shape), side, x) for side in self
        )

    def admit(self, x0: PyTree) -> Any:
        """Whether the limits are in order, and the start is inside them up to rounding."""

        def widened(side: int, limit: Array) -> Array:
            eps, tiny = trees.eps_and_tiny(limit.dtype)
            return limit + side * (_ULPS * eps * abs(trees.finite_part(limit)) + tiny)

        def admit(low: Array, high: Array, x: Array) -> Array:
            return ((low <= high) & (widened(-1, low) <= x) & (x <= widened(1, high))).all()

        inside = self.by_part(admit, x0, join=xp.logical_and)
        return functools.reduce(xp.logical_and, jax.tree.leaves(inside), np.True_)

    def clip(self, x: PyTree) -> PyTree:
        """An entry that is exactly on a limit keeps its own derivative, and NaN stays NaN."""
        return self.by_part(_clip, x)

    def held(self, x: PyTree, aim: PyTree) -> PyTree:
        """The point at which to differentiate a map that takes `x` to `aim` before it is clipped.

        A slope is often infinite on a limit, and zero times that is NaN. So entries on a limit move
        inside by a negligible distance, and follow the limit if the map pushes them against it.
        """

        def hold(low: Array, high: Array, aim: Array, largest: Array, x: Array) -> Array:
            eps = trees.eps_and_tiny(x.dtype)[0]
            size = abs(trees.finite_part(x))
            distance = eps * xp.maximum(size, eps * xp.where(largest > 0, largest, 1))
            inwards = xp.where(x == low, distance, xp.where(x == high, -distance, 0))
            inwards = jax.lax.stop_gradient(xp.where(high - low > 2 * distance, inwards, 0))
            x = xp.where((x == low) & (aim < low), low, x)
            return xp.where((x == high) & (aim > high), high, x) + inwards

        return self.by_part(hold, aim, leafwise.leaf_peaks(jax.lax.stop_gradient(x)), x)

    def narrowed(self, image: PyTree, share: Any) -> "Limits":
        """Each limit moved by this share of the way to `image`, which is inside."""

        def moved(limit: Array, image: Array, rounding: Array) -> Array:
            known = xp.isfinite(limit) & xp.isfinite(image)
            gap = xp.where(known, image, 0) - xp.where(known, limit, 0)
            # An entry that underflowed to the limit itself might never leave it.
            least = trees.eps_and_tiny(gap.dtype)[1] ** 0.5 * rounding
            return limit + xp.sign(gap) * xp.maximum(xp.like(gap, share) * abs(gap), least)

        points = image, negligible(image)
        lower = self.by_part(lambda low, _, *points: moved(low, *points), *points)
        return Limits(lower, self.by_part(lambda _, high, *points: moved(high, *points), *points))

    def shorten(self, target: PyTree, origin: PyTree) -> PyTree:
        """The last point inside on the line from `origin` to `target`.

        One factor for all entries keeps any sum that the map conserves. Only an entry that is
        outside by no more than rounding is clipped by itself.
        """

        def excess(low: Array, high: Array, origin: Array, target: Array, least: Array) -> Any:
            outside = abs(trees.finite_part(target - _clip(low, high, target))) - least
            is_far = outside > 0
            return xp.where(is_far, outside, 0) / xp.where(is_far, abs(target - origin), 1)

        share = trees.largest(self.by_part(excess, origin, target, negligible(origin)))
        back = trees.each(trees.finite_part, trees.subtract(origin, target))
        return self.clip(trees.add(target, trees.scale(back, share)))

    def bring_back(self, target: PyTree, image: PyTree) -> PyTree:
        """`target` if it is inside. Else a point on the way to it from `image`, which is."""
        is_outside = trees.largest(trees.change(self.clip(target), target)) > 0
        return control.update_if(
            is_outside, lambda target: self.narrowed(image, _LEFT).shorten(target, image), target
        )

    def or_plain_step(self, target: PyTree, image: PyTree, least: PyTree) -> PyTree:
        """`target` if it is inside, and else `image`. This costs less than to shorten the step.

        One choice for all entries keeps any sum that the map conserves. Only an entry of `image`
        that is within `least` of its limit stays there by itself.
        """
        clipped = self.clip(target)
        is_outside = trees.each(operator.ne, clipped, target)

        def had_room(is_outside: Array, limit: Array, image: Array, least: Array) -> Array:
            return is_outside & (abs(limit - image) > least)

        def chosen(is_outside: Array, image: Array, target: Array) -> Array:
            return xp.where(is_outside | is_refused, image, target)

        is_refused = trees.any_entry(trees.each(had_room, is_outside, clipped, image, least))
        return trees.each(chosen, is_outside, image, target)

    def clip_move(self, x: PyTree, move: PyTree) -> PyTree:
        """`clip(x + move) - x`, without the rounding of that sum."""
        return self.by_part(lambda low, high, x, move: _clip(low - x, high - x, move), x, move)

    def unless_blocked(self, x: PyTree, move: PyTree, vector: PyTree) -> PyTree:
        """`vector`, with zeros in the entries in which `x + move` would reach a limit."""

        def mask(low: Array, high: Array, x: Array, move: Array, vector: Array) -> Array:
            blocked = (move < low - x) | (move > high - x) | (low == high)
            return xp.where(blocked, 0, vector)

        return self.by_part(mask, x, move, vector)

    def by_part(self, function: Callable[..., Any], *points: PyTree, join: Any = None) -> PyTree:
        """`function(lower, upper, *points)` on real arrays. A real point serves for both parts."""

        def apply(low: Array, high: Array, *leaves: Array) -> Array:
            arrays = _broadcast(low, leaves[0]), _broadcast(high, leaves[0]), *leaves
            if low.dtype.kind != "c":
                return function(*(xp.asarray(array, leaves[-1].dtype) for array in arrays))
            imaginary = (array.imag if array.dtype.kind == "c" else array for array in arrays)
            parts = function(*(array.real for array in arrays)), function(*imaginary)
            return (join or _complex)(*parts)

        return jax.tree.map(apply, self.lower, self.upper, *points)


def admitted(x0: PyTree, limits: Limits | None) -> tuple[PyTree, Any]:
    """The start, and whether it is inside. Under `vmap`, a member that is not still steps."""
    return (x0, np.True_) if limits is None else (limits.clip(x0), limits.admit(x0))


def unlimited(x: PyTree) -> Limits:
    return Limits(_like(None, x, -np.inf, "lower"), _like(None, x, np.inf, "upper"))


def at_zero(x: PyTree) -> Limits:
    """The limits that keep the sign of every real entry of `x`."""

    def side(sign: int, leaf: Array) -> Array:
        if leaf.dtype.kind == "c":
            return xp.like(leaf, complex(sign * np.inf, sign * np.inf))
        return xp.where(sign * leaf < 0, xp.like(leaf, 0), xp.like(leaf, sign * np.inf))

    return Limits(*(jax.tree.map(functools.partial(side, sign), x) for sign in (-1, 1)))


def negligible(x: PyTree) -> PyTree:
    """For each entry, a change that is lost in the rounding of its leaf's sum."""
    return negligible_beside(leafwise.peaks(trees.each(trees.finite_part, x)), x)


def negligible_beside(peaks: Array, x: PyTree) -> PyTree:
    """The same, from the largest entry of each leaf."""

    def for_leaf(peak: Array, leaf: Array) -> Array:
        return _ULPS * trees.eps_and_tiny(leaf.dtype)[0] * peak.astype(leaf.real.dtype)

    return trees.each(for_leaf, leafwise.spread(peaks, x), x)


def kept_from_underflow(x: PyTree, earlier: PyTree, least: PyTree) -> PyTree:
    """A multiplicative update never leaves zero, so a later solve must not start there.

    An entry that was far less than `least` at the `earlier` point is vanishing by itself, and has
    not been projected. It stops where it can still grow.
    """

    def kept(x: Array, earlier: Array, least: Array) -> Array:
        eps, tiny = trees.eps_and_tiny(x.dtype)
        floor = xp.minimum(tiny**0.5 * least, abs(earlier))
        is_vanishing = (abs(earlier) < eps * least) & (abs(x) < floor)
        return xp.where(is_vanishing, xp.sign(earlier) * floor.astype(x.dtype), x)

    return trees.each(kept, x, earlier, least)


def _broadcast(limit: Array, leaf: Array) -> Array:
    """With explicit mesh axes, it must also be sharded as `leaf` is."""
    whole = xp.broadcast_to(limit, leaf.shape)
    return whole if xp.is_numpy(leaf) else whole + xp.zeros_like(leaf, whole.dtype)


def _clip(low: Array, high: Array, x: Array) -> Array:
    return xp.where(x < low, low, xp.where(x > high, high, x))


def _complex(real: Any, imaginary: Any) -> Any:
    """`real + 1j * imaginary` would turn an infinite part into NaN."""
    if isinstance(real, Array) or isinstance(imaginary, Array):
        return jax.lax.complex(real, imaginary)
    return np.stack([real, imaginary], -1).view(np.result_type(real, np.complex64))[..., 0]


def _like(limit: PyTree, x: PyTree, absent: float, name: str) -> PyTree:
    """A scalar or a None may stand for a whole subtree. A real limit holds for both parts."""

    def convert(limit: Any, leaf: Array) -> Array:
        traced = control.has_tracers(limit) or (
            isinstance(limit, Array) and isinstance(leaf, Array)
        )
        array = _inputs.as_inexact(
            absent if limit is None else limit, name, jax.numpy if traced else np
        )
        sizes = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
        if array.ndim > leaf.ndim or any(own not in (1, full) for own, full in sizes):
            raise ValueError(f"{name} has shape {array.shape}, where x0 has shape {leaf.shape}.")
        if array.dtype.kind == "c" and leaf.dtype.kind != "c":
            raise TypeError(f"{name} is complex where x0 is real.")
        if array.dtype.kind != "c" and leaf.dtype.kind == "c":
            array = _complex(*[array.astype(leaf.real.dtype)] * 2)
        with np.errstate(over="ignore"):
            return array.astype(leaf.dtype)

    def for_subtree(limit: Any, subtree: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(convert, limit), subtree)

    if isinstance(limit, list | tuple) and isinstance(x, Array | np.ndarray):
        limit = (jax.numpy if control.has_tracers(limit) else np).asarray(limit)
    try:
        jax.tree.map(lambda *_: None, limit, x, is_leaf=lambda node: node is None)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be a scalar or have the structure of x0, {jax.tree.structure(x)}, "
            f"but has {jax.tree.structure(limit)}."
        ) from None
    return jax.tree.map(for_subtree, limit, x, is_leaf=lambda node: node is None)
