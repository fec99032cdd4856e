"""Have XLA compile a function of small arrays as one CPU kernel, with its loops and branches.

jaxlib 0.10.2 schedules each fused operation as a task of its own, which costs several times the
arithmetic of a small step. Later releases merge small operations by themselves, so for them
`one_kernel` does nothing, and the modules that do the marking are not even imported.
"""

import os
import re
from collections.abc import Callable
from typing import Any

import jaxlib

# What XLA hands to a library depends on the release, and on flags that name one.
ENABLED = jaxlib.__version__ == "0.10.2" and not re.search(
    "ynn|xnn|onednn|acl", os.environ.get("XLA_FLAGS", "")
)


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, as one kernel if it is small enough."""
    if not ENABLED:
        return function
    from jaxcaa._xla.jaxlib_0_10.marking import marked

    return marked(function)
