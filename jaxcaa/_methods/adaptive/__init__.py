"""The default method. `stepper.py` is its step. `state.py` lists the safeguards, one to a file."""

from jaxcaa._methods.adaptive.settings import Adaptive

__all__ = ["Adaptive"]
