"""Constrained Anderson acceleration in pure JAX."""

from jaxcaa import bounds
from jaxcaa._history.history import empty_history
from jaxcaa._methods.adaptive import Adaptive
from jaxcaa._methods.method import Method
from jaxcaa._methods.plain import Plain
from jaxcaa._methods.restarted import Restarted
from jaxcaa._methods.stepper import Outcome
from jaxcaa._minimize.minimize import minimize
from jaxcaa._optax.accelerate import accelerate
from jaxcaa._optax.state import AccelerateState
from jaxcaa._released import pickles as _pickles
from jaxcaa._released.restore import restore
from jaxcaa._solve.extrapolate import extrapolate
from jaxcaa._solve.fixed_point import fixed_point
from jaxcaa._solve.options import Adjoint
from jaxcaa._solve.solution import Solution, Trace
from jaxcaa._stopping.status import Status
from jaxcaa._weights.mixing import MixingWeights, mixing_weights
from jaxcaa._weights.solvers import ActiveSet, FrankWolfe, ProjectedGradient

__version__ = "0.5.0"

_pickles.register()

__all__ = [
    "AccelerateState",
    "ActiveSet",
    "Adaptive",
    "Adjoint",
    "FrankWolfe",
    "Method",
    "MixingWeights",
    "Outcome",
    "Plain",
    "ProjectedGradient",
    "Restarted",
    "Solution",
    "Status",
    "Trace",
    "accelerate",
    "bounds",
    "empty_history",
    "extrapolate",
    "fixed_point",
    "minimize",
    "mixing_weights",
    "restore",
]
