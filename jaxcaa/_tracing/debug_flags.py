"""Which of JAX's debugging modes are on."""

from typing import Any

import jax

# JAX adds the flags to this object at run time, so a type checker may not know of them.
_config: Any = jax.config


def jit_is_disabled() -> bool:
    return _config.jax_disable_jit


def stops_at_nans() -> bool:
    return _config.jax_debug_nans
