"""A pickle names each class by its module. These are the names that release 0.1 wrote."""

from typing import Any

from jaxcaa._methods import adaptive, control, saved_state, window


class _NestedState:
    def __new__(cls, step: Any, control: Any, proposal: Any, window: Any) -> Any:
        return saved_state.AdaptiveState._make((step, *control, *proposal, window))


def register() -> None:
    vars(adaptive)["AdaptiveState"] = _NestedState
    vars(control)["Control"] = vars(control)["Proposal"] = _Fields
    vars(window)["Ledger"] = window.Gram


class _Fields:
    def __new__(cls, *fields: Any) -> Any:
        return fields
