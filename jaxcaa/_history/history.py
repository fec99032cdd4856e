"""A history is an approximate inverse Jacobian, in the form that coupled solvers use (IQN-IMVJ).

With `J` the map's Jacobian and `r` the residual, the solution is near `F(x) + M r`, where
`M = (I - J)^-1 - I`. We keep `M r = sum_i moves_i (tests_i . sketch(r))`. If there is room for a
move for each unknown, the tests are the unit vectors, and are left out. For `minimize`, the
solution is near `x - M g`, with `g` the gradient, so `M` is the inverse Hessian.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import meshes, packing, passes, stacks, trees
from jaxcaa._arrays.sketch import saved_sketch
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require_size
from jaxcaa._history.state import History

# Up to this many unknowns, the whole matrix costs less than to cut it down after each solve.
_FEW_UNKNOWNS = 512
# Beyond, the default size is the largest in this range whose moves have at most so many entries.
_SIZES = (16, 64)
_MOST_ENTRIES = 2**23
# Saved histories rest on these two, as on the sketch itself.
_LONGEST_UNSKETCHED = 2047
_SKETCH_SIZE = 1021


def empty_history(x0: PyTree, size: int | None = None) -> History:
    """An empty history, to start a sequence of related solves.

    Pass it to `fixed_point` or `minimize` as `history=`, and give each solve the `sol.history` of
    the previous one. It is a pytree of arrays with fixed shapes, so it can be saved, or be the
    carry of `lax.scan`.

    Args:
        x0: A point with the structure, shapes, dtypes and sharding of those to be solved for.
        size: How many directions to remember. Each takes the memory of `x0`. The default is all of
            them for up to 512 unknowns. Above that it is 64, and falls to 16 for a very large `x0`.

    Examples:
        >>> import jax.numpy as jnp, jaxcaa
        >>> x, rates = jnp.zeros(20), jnp.linspace(0, 0.95, 20)
        >>> history, counts = jaxcaa.empty_history(x), []
        >>> for b in range(1, 6):
        ...     sol = jaxcaa.fixed_point(lambda x, b: rates * x + b, x, (1.0 * b,), history=history)
        ...     x, history, counts = sol.value, sol.history, [*counts, sol.num_evals]
        >>> print(3 * counts[-1] < counts[0])
        True
    """
    # NumPy's float64 must last until we know whether the solve is traced.
    library = jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(x0)) else np
    x0 = _inputs.as_inexact(x0, "x0", library)
    unknowns = trees.unknowns(x0)
    dtype = _real_dtype(x0)
    if size is None:
        fitting = np.clip(_MOST_ENTRIES // unknowns, *_SIZES)
        size = unknowns if unknowns <= _FEW_UNKNOWNS else int(fitting)
    size = min(require_size("size", size, 1), width_for(x0))
    history = History(
        moves=stacks.zeros(x0, size),
        tests=None if size == unknowns else library.zeros((size, width_for(x0)), dtype),
        scales=library.ones(max(len(jax.tree.leaves(x0)), 1), dtype),
        doubt=library.zeros((), dtype),
    )
    return history if library is np else meshes.vary_like(history, x0)


def checked(history: Any, x0: PyTree, library: Any) -> History:
    """As arrays of `library`, through which no derivative flows; or an error."""
    if not isinstance(history, History):
        raise TypeError(
            "history must come from jaxcaa.empty_history or Solution.history, but is a "
            f"{type(history).__name__}. Restore a saved one into a fresh empty_history."
        )
    if not operator.eq(jax.tree.structure(history.moves), jax.tree.structure(x0)):
        raise ValueError(
            f"history was made for an x of the structure {jax.tree.structure(history.moves)}, "
            f"but x0 has {jax.tree.structure(x0)}."
        )
    history = _inputs.as_inexact(history, "history", library)
    pairs = zip(jax.tree.leaves_with_path(x0), jax.tree.leaves(history.moves), strict=True)
    for (path, leaf), moves in pairs:
        name = jax.tree_util.keystr(path)
        dtype = trees.widen(library.zeros((), leaf.dtype)).dtype
        if moves.shape != (size_of(history), *leaf.shape):
            raise ValueError(
                f"history was made for an x{name} of shape {moves.shape[1:]}, "
                f"but x0{name} has shape {leaf.shape}."
            )
        if moves.dtype != dtype:
            raise TypeError(
                f"history was made for an x{name} of dtype {moves.dtype}, but x0{name} is "
                f"{leaf.dtype}. Make it with jaxcaa.empty_history(x0)."
            )
    if history.tests is None:
        fits = size_of(history) == trees.unknowns(x0)
    else:
        fits = history.tests.shape == (size_of(history), width_for(x0))
    if not fits:
        raise ValueError("history does not fit x0. Make it with jaxcaa.empty_history(x0).")
    return history if library is np else jax.lax.stop_gradient(history)


def packed_like(history: History | None, x: PyTree) -> History | None:
    return history and history._replace(moves=packing.pack_like(history.moves, x))


def unpacked(history: History | None) -> History | None:
    return history and history._replace(moves=packing.unpack(history.moves))


def size_of(history: History) -> int:
    return next((len(leaf) for leaf in trees.leaves(history.moves) if leaf.ndim), 1)


def width_for(x: PyTree) -> int:
    """Of the sketches."""
    return trees.unknowns(x) if trees.unknowns(x) <= _LONGEST_UNSKETCHED else _SKETCH_SIZE


def sketched(history: History, residual: PyTree) -> Array:
    short = saved_sketch(
        trees.each(trees.finite_part, residual), width_for(residual), history.scales
    )
    return short.astype(history.scales.dtype)


def move(history: History, sketch: Array) -> PyTree:
    """`M r`, from the sketch of `r`."""
    weights = sketch if history.tests is None else passes.products(history.tests, sketch)
    return stacks.combine(weights, history.moves)


def _real_dtype(x: PyTree) -> Any:
    """The same for NumPy's arrays and JAX's, so that a saved history serves both loops."""
    is_double = any(trees.eps_and_tiny(leaf.dtype)[0] < 1e-10 for leaf in trees.leaves(x))
    return np.float64 if is_double else np.float32
