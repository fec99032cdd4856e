"""All that serves only the compiler, a platform or a jaxlib release.

Each function here means something plain, and differs from the obvious JAX only in speed.
tests/obvious_xla.py spells out the obvious versions, and a test swaps them in.
"""

import jax.numpy as xp

from jaxcaa._xla.batching import batch_last, in_groups, in_lanes, max_in_batch, one_by_one
from jaxcaa._xla.control_flow import (
    as_arrays,
    computed_once,
    in_jax,
    replace_if,
    spare_unless,
    stored_once,
    when,
    while_loop,
)
from jaxcaa._xla.elimination import solve_positive
from jaxcaa._xla.factorising import eigenvectors, inverse_cholesky
from jaxcaa._xla.indexing import entry, look_up, overwrite, paste, with_entry
from jaxcaa._xla.meshes import on_mesh, on_the_host, vary_like, varying_axes, zeros_of_type
from jaxcaa._xla.packing import hold
from jaxcaa._xla.passes import (
    combine,
    gram,
    magnitudes,
    mix,
    norm,
    norm_of_pieces,
    products,
    products_within,
    sums,
)

__all__ = [
    "as_arrays",
    "batch_last",
    "combine",
    "computed_once",
    "eigenvectors",
    "entry",
    "gram",
    "hold",
    "in_groups",
    "in_jax",
    "in_lanes",
    "inverse_cholesky",
    "look_up",
    "magnitudes",
    "max_in_batch",
    "mix",
    "norm",
    "norm_of_pieces",
    "on_mesh",
    "on_the_host",
    "one_by_one",
    "overwrite",
    "paste",
    "products",
    "products_within",
    "replace_if",
    "solve_positive",
    "spare_unless",
    "stored_once",
    "sums",
    "vary_like",
    "varying_axes",
    "when",
    "while_loop",
    "with_entry",
    "xp",
    "zeros_of_type",
]
