"""The precision of matrix products in the user's function.

By default a GPU rounds the operands of a float32 product to 11 bits, and a TPU to 8. A slow map
amplifies that error, and the rounded map has a fixed point of its own, so no residual shows it.
"""

import contextlib
from typing import Any

import jax

# JAX adds its options to this object at run time, so a type checker may not know of them.
_config: Any = jax.config


def is_left_open() -> bool:
    """Whether the user has chosen no default precision."""
    return _config.jax_default_matmul_precision is None


def is_highest() -> bool:
    return _config.jax_default_matmul_precision == "highest"


def highest_if(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """Products that are traced inside, and name no precision of their own, get the highest."""
    return jax.default_matmul_precision("highest") if wanted else contextlib.nullcontext()
