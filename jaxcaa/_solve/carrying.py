"""Pass the user's `carry` from each evaluation to the next. It is never mixed."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcaa import _inputs
from jaxcaa._arrays import xp
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import Evaluation
from jaxcaa._methods.stepper import CODES, Outcome, Stepper, Wrapped, Wrapper

# A returned leaf is cast to the dtype that it had, unless that comes earlier in this order.
_KINDS: tuple[Any, ...] = jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating


class WithCarry(Wrapper):
    """The outermost wrapper, so that the carry is the second part of the loop's state."""

    def __init__(self, inner: Stepper, first: PyTree) -> None:
        super().__init__(inner)
        self.first = first

    def start(self, x0: PyTree) -> Wrapped[PyTree]:
        return Wrapped(self.inner.start(x0), self.first)

    def step(
        self, state: Wrapped[PyTree], count: Array, evaluation: Evaluation
    ) -> tuple[PyTree, Wrapped[PyTree], Any]:
        x, inner, report = self.inner.step(state.inner, count, evaluation)
        is_dropped = report.outcome == CODES[Outcome.REJECTED_NONFINITE]
        return x, Wrapped(inner, xp.select(is_dropped, state.own, evaluation.aux)), report


def as_arrays(carry: PyTree, name: str, library: Any) -> PyTree:
    """Strongly typed arrays of `library`, and copies if they are NumPy's. Keys stay as they are."""

    def convert(path: Any, leaf: Any) -> Any:
        if _inputs.is_key(leaf):
            return leaf
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex)
        if not is_array or (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU"):
            where = name + jax.tree_util.keystr(path)
            raise TypeError(f"{where} must be a number, an array or a random key, but is {leaf!r}.")
        array = library.asarray(_inputs.copied(leaf))
        return library.asarray(array, array.dtype)

    return jax.tree.map_with_path(convert, carry)


def conform(returned: PyTree, first: PyTree, library: Any) -> PyTree:
    """`returned` in the dtypes of `first`, or an error that says how the two differ."""
    actual, expected = map(jax.tree.structure, (returned, first))
    if not operator.eq(actual, expected):
        raise ValueError(
            f"The carry that fn returns must have the structure of carry, {expected}, "
            f"but has {actual}."
        )

    def convert(path: Any, new: Any, old: Any) -> Any:
        where = f"carry{jax.tree_util.keystr(path)}"
        if new.shape != old.shape:
            raise ValueError(f"{where} has shape {old.shape}, but fn returns it as {new.shape}.")
        if new.dtype == old.dtype:
            return new
        if _inputs.is_key(new) or _inputs.is_key(old) or _kind(new) > _kind(old):
            raise TypeError(
                f"{where} has dtype {old.dtype}, but fn returns it as {new.dtype}. "
                "Give the first carry the dtype that fn returns."
            )
        return new.astype(old.dtype)

    return jax.tree.map_with_path(
        convert, as_arrays(returned, "The returned carry", library), first
    )


def _kind(leaf: Any) -> int:
    return next(i for i, kind in enumerate(_KINDS) if jnp.issubdtype(leaf.dtype, kind))
