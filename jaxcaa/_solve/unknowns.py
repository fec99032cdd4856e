"""What a derivative solves for: `x`, and the leaves of the carry that are part of the fixed point.

Those are the leaves through which `x` or a parameter acts on a later `F(x)`, as through the warm
start of an inner step. A counter or a running total is not one, and may have no limit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcaa._arrays import packing
from jaxcaa._arrays.trees import PyTree
from jaxcaa._solve.options import Options
from jaxcaa._solve.solution import Solution
from jaxcaa._tracing import programs


class Unknowns(NamedTuple):
    places: tuple[int, ...]  # among the leaves of the carry
    like: PyTree  # x, in its packed form
    may_be_sharded: bool

    @classmethod
    def of(
        cls,
        step: Callable[..., Any],
        solution: Solution,
        parameters: Any,
        has_carry: bool,
        options: Options,
    ) -> "Unknowns":
        """`step(x, carry, parameters)` returns `F(x)` and the next carry."""
        places = _feedback(step, solution.value, solution.aux, parameters) if has_carry else ()
        return cls(
            places=places, like=solution.value, may_be_sharded=not options.workload.may_sketch
        )

    def join(self, x: PyTree, carry: Any) -> PyTree:
        return self._joined(x, _picked(carry, self.places))

    def join_start(self, dx0: PyTree, carry: Any) -> PyTree:
        """The first carry has no derivative."""
        return self._joined(dx0, list(map(jnp.zeros_like, _picked(carry, self.places))))

    def split(self, z: PyTree, carry: Any) -> tuple[PyTree, Any]:
        """`x`, and `carry` with the leaves from `z` in it."""
        if not self.places:
            return z, carry
        x, leaves = packing.unpack(z)
        return packing.pack_like(x, self.like), _replaced(carry, self.places, leaves)

    def _joined(self, x: PyTree, leaves: list[Any]) -> PyTree:
        return packing.pack((packing.unpack(x), leaves), self.may_be_sharded) if leaves else x


def _feedback(step: Callable[..., Any], x: PyTree, carry: Any, parameters: Any) -> tuple[int, ...]:
    """The places of the carry's leaves that a change of `x` or a parameter reaches, and that in
    turn reach `F(x)`."""
    leaves = jax.tree.leaves(carry)
    floats = tuple(i for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact))

    def on_floats(own: list[Any], x: PyTree, parameters: Any) -> Any:
        fx, new = step(x, _replaced(carry, floats, own), parameters)
        return _picked(new, floats), fx

    # Only the derivative's program shows which uses of a leaf have a slope.
    point = _picked(carry, floats), x, parameters
    changes = jax.make_jaxpr(lambda *tangents: jax.linearize(on_floats, *point)[1](*tangents))(
        *point
    )
    # All the rest counts as one node, which comes after the carry's leaves.
    rest = len(floats)
    edges = {(min(i, rest), min(j, rest)) for i, j in programs.dependencies(changes)}
    on_a_loop = _reached(rest, edges) & _reached(rest, {(j, i) for i, j in edges})
    return tuple(place for node, place in enumerate(floats) if node in on_a_loop)


def _reached(first: int, edges: set[tuple[int, int]]) -> set[int]:
    nodes = {first}
    while new := {j for i, j in edges if i in nodes} - nodes:
        nodes |= new
    return nodes


def _picked(carry: Any, places: tuple[int, ...]) -> list[Any]:
    leaves = jax.tree.leaves(carry)
    return [leaves[i] for i in places]


def _replaced(carry: Any, places: tuple[int, ...], new: list[Any]) -> Any:
    leaves, structure = jax.tree.flatten(carry)
    by_place = dict(zip(places, new, strict=True))
    return jax.tree.unflatten(structure, [by_place.get(i, leaf) for i, leaf in enumerate(leaves)])
