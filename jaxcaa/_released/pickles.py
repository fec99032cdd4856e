"""A pickle names each class by its module, so the paths that releases wrote must still resolve."""

import sys
import types
from typing import Any

from jaxcaa._history.state import History
from jaxcaa._methods.stepper import Outcome
from jaxcaa._released import layouts
from jaxcaa._stopping.status import Status


class _Fields:
    def __new__(cls, *fields: Any) -> Any:
        return fields


class _NestedState:
    """That of `Adaptive` in release 0.1."""

    def __new__(cls, step: Any, control: Any, proposal: Any, window: Any) -> Any:
        return layouts.AdaptiveState._make((step, *control, *proposal, window))


_CLASSES: dict[str, dict[str, type]] = {
    "_methods.adaptive": {"AdaptiveState": _NestedState},
    "_methods.control": {"Control": _Fields, "Proposal": _Fields},
    "_methods.guard": {"Guard": layouts.Guard},
    "_methods.method": {"Outcome": Outcome},
    "_methods.saved_state": {"AdaptiveState": layouts.AdaptiveState},
    "_methods.window": {"Gram": layouts.Gram, "Ledger": layouts.Gram, "Window": layouts.Window},
    "_optax.jumps": {
        "AccelerateState": layouts.AccelerateState,
        "Jump": layouts.Jump,
        "Tracker": layouts.Tracker,
    },
    "_optax.snapshots": {"Period": layouts.Period, "Sketches": layouts.Sketches},
    "_released.states": {"History": History},
    "_solve.status": {"Status": Status},
}


def register() -> None:
    """Call it once the package's modules are imported. None of them may define these names."""
    for path, classes in _CLASSES.items():
        module = sys.modules.setdefault(f"jaxcaa.{path}", types.ModuleType(f"jaxcaa.{path}"))
        vars(module).update(classes)
