"""Run jaxcaa with some of its functions replaced."""

import contextlib
import inspect
import sys
from unittest import mock

import jax

from jaxcaa._tracing import compiling


def forget_programs():
    compiling._entry.cache_clear()
    jax.clear_caches()


@contextlib.contextmanager
def swapped(replacements):
    """Also where a module has imported a function by name."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxcaa")]
    with contextlib.ExitStack() as patches:
        for module in modules:
            for name, value in list(vars(module).items()):
                if inspect.isfunction(value) and value in replacements:
                    patches.enter_context(mock.patch.object(module, name, replacements[value]))
        forget_programs()
        try:
            yield
        finally:
            forget_programs()
