"""Each state that has changed its layout says which one it has."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# That of release 0.5. Earlier states have no leaf of this dtype, so it marks a version even in a
# list of leaves.
CURRENT = np.uint8(5)


def new() -> Array:
    return jnp.asarray(CURRENT)


def is_version(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) == CURRENT.dtype


def require_current(state: Any, kind: type) -> None:
    """Under `jit` only types can be checked, so `restore` is what refuses a newer release."""
    if not isinstance(state, kind) or not is_version(state.version):  # type: ignore[attr-defined]
        raise TypeError(
            "This state is not from this release's init. If an earlier release saved it, open it "
            "with jaxcaa.restore(fresh, saved)."
        )
