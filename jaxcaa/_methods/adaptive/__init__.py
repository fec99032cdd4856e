"""The default method. `step.py` has its equations, and calls the rules in the other files."""

from jaxcaa._methods.adaptive.settings import Adaptive

__all__ = ["Adaptive"]
