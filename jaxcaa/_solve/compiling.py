"""Compile a solve once for each program, whichever functions and numbers it was traced from."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxcaa import _xla
from jaxcaa._solve.staging import Traced

T = TypeVar("T")

# Each holds some megabytes of code.
_PROGRAMS_KEPT = 32


def run_compiled(function: Callable[..., T], *arguments: Any) -> T:
    """`jax.jit(function)(*arguments)`, but not to be differentiated: custom rules are dropped."""
    leaves, structure = jax.tree.flatten(arguments, lambda node: isinstance(node, Traced))
    recipes = []
    for i, leaf in enumerate(leaves):
        if isinstance(leaf, Traced):
            recipe, leaves[i] = _xla.separate(leaf.program, leaf.constants)
            recipes.append((i, recipe, leaf.outputs))
    return _compiled(function, structure, tuple(recipes))(leaves)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _compiled(function: Callable[..., T], structure: Any, recipes: Any) -> Callable[[Any], T]:
    def solve(leaves: list[Any]) -> T:
        for i, recipe, outputs in recipes:
            program, constants = recipe.assemble(leaves[i])
            leaves[i] = Traced(program, outputs, constants)
        return function(*structure.unflatten(leaves))

    return jax.jit(solve)
