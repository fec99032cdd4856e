"""The range of every real argument: an error where it is concrete, NaN where it is traced."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa._checks import require, require_size

P = ParamSpec("P")
T = TypeVar("T")

_NON_NEGATIVE = (lambda value: (value >= 0) & (value < np.inf), "finite and at least 0")
_POSITIVE = (lambda value: (value > 0) & (value < np.inf), "finite and positive")
_RANGES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "x": (lambda x: abs(x) < np.inf, "finite"),
    "C": (lambda C: C >= 1, "at least 1"),
    "rho": (lambda rho: (rho > 0) & (rho < 1), "in (0, 1) at the working precision"),
    "eps": _NON_NEGATIVE,
    "alpha": _NON_NEGATIVE,
    "rtol": _NON_NEGATIVE,
    "eta": _NON_NEGATIVE,
    "grad_norm": _NON_NEGATIVE,
    "mu": _POSITIVE,
    "L": _POSITIVE,
}
_LEAST_SIZES = {"k": 1, "M": 1, "N": 0}


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Check arguments by name, broadcast the real ones to one float type, and `jit`.

    Results have the broadcast shape first, and may have more axes after it.
    """
    signature = inspect.signature(function)
    static = [name for name in signature.parameters if name not in _RANGES]

    @functools.partial(jax.jit, static_argnames=static)
    def masked(**arguments: Any) -> T:
        reals = {n: v for n, v in arguments.items() if n in _RANGES and v is not None}
        arrays = jnp.broadcast_arrays(*(jnp.asarray(v, _float_type(reals)) for v in reals.values()))
        reals = dict(zip(reals, arrays, strict=True))
        valid = functools.reduce(jnp.logical_and, (_RANGES[n][0](v) for n, v in reals.items()))
        if "mu" in reals:
            valid &= reals["mu"] < reals["L"]
        with jax.numpy_rank_promotion("allow"):
            result = function(**arguments | reals)  # type: ignore[call-arg]

        def mask(leaf: jax.Array) -> jax.Array:
            where = jnp.expand_dims(valid, range(valid.ndim, leaf.ndim))
            return leaf & where if leaf.dtype == bool else nan_unless(where, leaf)

        return jax.tree.map(mask, result)

    @functools.wraps(function)
    def check_and_call(*args: P.args, **kwargs: P.kwargs) -> T:
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        given = {
            name: np.asarray(value) if isinstance(value, list | tuple) else value
            for name, value in bound.arguments.items()
            if value is not None or signature.parameters[name].default is not None
        }
        reals = {name: value for name, value in given.items() if name in _RANGES}
        for name in given.keys() & _LEAST_SIZES.keys():
            given[name] = require_size(name, given[name], _LEAST_SIZES[name])
        for name, value in reals.items():
            holds, wanted = _RANGES[name]
            require(name, value, functools.partial(_holds_in, _float_type(reals), holds), wanted)
        if {"mu", "L"} <= reals.keys():
            require("mu / L", reals["mu"] / reals["L"], lambda ratio: ratio < 1, "below 1")
        return masked(**given)

    return check_and_call


def nan_unless(valid: jax.Array, value: jax.Array) -> jax.Array:
    # A product, so that derivatives are NaN too.
    return value * jnp.where(valid, jnp.ones((), value.dtype), jnp.nan)


def _holds_in(dtype: Any, holds: Callable[[Any], Any], value: np.ndarray) -> Any:
    return holds(value.astype(dtype))


def _float_type(reals: dict[str, Any]) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(float, *reals.values()), jnp.float32)
