"""Argument checks: an error where the value is known, a mask where it is traced."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def require(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    """Raise unless `holds(value)` everywhere. A traced value is the caller's to mask."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return
    known = np.asarray(value)
    if known.dtype.kind in "bcOSU":
        raise TypeError(f"{name} must be a real number, but is {value!r}.")
    if not np.all(holds(known)):
        raise ValueError(f"{name} must be {wanted}, but is {value}.")


def require_scalar(name: str, value: Any, holds: Callable[[Any], Any], wanted: str) -> None:
    """As `require`, for one number."""
    if np.ndim(value):
        raise ValueError(
            f"{name} must be a scalar, but has shape {np.shape(value)}. Sweep it with jax.vmap."
        )
    require(name, value, holds, wanted)


def require_size(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as a Python integer in `[low, high]`, or raise."""
    try:
        size = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a static integer, but is {value!r}.") from None
    if size < low:
        raise ValueError(f"{name} must be at least {low}, but is {size}.")
    if high is not None and size > high:
        raise ValueError(f"{name} must be at most {high}, but is {size}.")
    return size


def require_instance(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance such as {example}, but is {value!r}.")


def missing_extra(feature: str, extra: str) -> ImportError:
    return ImportError(
        f"{feature} needs the '{extra}' extra, jaxcaa[{extra}]. "
        f"In a clone of jaxcaa, run: pip install '.[{extra}]'"
    )


def require_callables(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be callable, but is {function!r}.")


def require_arguments(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, but is of type {type(args).__name__}. "
            "For one argument, write args=(value,)."
        )
    return tuple(args)
