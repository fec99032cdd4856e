"""What `Adaptive` carries from one step to the next."""

from typing import Any, NamedTuple

from jax import Array

from jaxcaa._methods.adaptive.advice import Advised
from jaxcaa._methods.adaptive.domain import Domain
from jaxcaa._methods.adaptive.drift import Drift
from jaxcaa._methods.adaptive.envelope import Envelope
from jaxcaa._methods.adaptive.fallback import Fallback
from jaxcaa._methods.adaptive.objective import Objective
from jaxcaa._methods.adaptive.overshoot import Overshoot
from jaxcaa._methods.adaptive.radius import Radius
from jaxcaa._methods.adaptive.repelling import Repelling
from jaxcaa._methods.adaptive.safeguard import Proposal
from jaxcaa._methods.adaptive.window import Gram


class Safeguards(NamedTuple):
    """In the order in which they act."""

    domain: Domain
    envelope: Envelope
    fallback: Fallback
    objective: Objective
    overshoot: Overshoot
    drift: Drift
    advised: Advised
    repelling: Repelling
    radius: Radius

    @classmethod
    def start(cls, method: Any, zero: Any) -> "Safeguards":
        return cls._make(kind.start(method, zero) for kind in cls.__annotations__.values())


class State(NamedTuple):
    window: Any
    gram: Gram
    proposal: Proposal
    base_norm: Array  # the residual at the last point kept; inf after a restart
    rejections: Any  # in a row
    safeguards: Safeguards
