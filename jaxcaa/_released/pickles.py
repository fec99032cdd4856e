"""A pickle names each class by its module, so the paths that releases wrote must stay."""

import importlib
import sys
import types
from typing import Any

from jaxcaa._released import states

# Classes that have moved, by the module that pickles name. States are still saved under that name.
_MOVED = {
    "jaxcaa._methods.guard": {"Guard": "jaxcaa._released.states"},
    "jaxcaa._methods.saved_state": {"AdaptiveState": "jaxcaa._released.states"},
    "jaxcaa._methods.window": dict.fromkeys(["Gram", "Window"], "jaxcaa._released.states"),
    "jaxcaa._methods.adaptive": {"Adaptive": "jaxcaa._methods.adaptive.settings"},
    "jaxcaa._methods.method": {"Outcome": "jaxcaa._methods.stepper"},
    "jaxcaa._solve.status": {"Status": "jaxcaa._stopping.status"},
}


class _Fields:
    def __new__(cls, *fields: Any) -> Any:
        return fields


class _NestedState:
    def __new__(cls, step: Any, control: Any, proposal: Any, window: Any) -> Any:
        return states.AdaptiveState._make((step, *control, *proposal, window))


# What only release 0.1 had.
_GONE: dict[str, dict[str, type]] = {
    "jaxcaa._methods.adaptive": {"AdaptiveState": _NestedState},
    "jaxcaa._methods.control": {"Control": _Fields, "Proposal": _Fields},
    "jaxcaa._methods.window": {"Ledger": states.Gram},
}


def register() -> None:
    """Call it once the package's modules are imported."""
    for path, names in _MOVED.items():
        for name, home in names.items():
            moved = vars(_module(path))[name] = getattr(importlib.import_module(home), name)
            if issubclass(moved, tuple):
                moved.__module__ = path
    for path, classes in _GONE.items():
        vars(_module(path)).update(classes)


def _module(path: str) -> types.ModuleType:
    return sys.modules.setdefault(path, types.ModuleType(path))
