"""How a solve ended."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcaa._arrays import xp

_MESSAGES = {
    "CONVERGED": "Converged: the value passed the stopping test.",
    "MAX_EVALS": (
        "Not converged: max_evals was reached. Raise it, restart from this value, or check that "
        "the map has a fixed point. To find one that plain iteration moves away from, use "
        "Adaptive(allow_repelling=True)."
    ),
    "STALLED": (
        "Not converged: the residual stopped falling before the value was accurate enough; see "
        "error_estimate. If residual_norm is below about 100 eps times the value's norm, the cause "
        "is rounding, so use a wider dtype such as float64. Otherwise the map is noisy or cycles. "
        "Tighten any inner solve, or loosen the test with rtol or atol. With rtol, atol or stop on "
        "a GPU or TPU, also set jax.default_matmul_precision('highest')."
    ),
    "NONFINITE": (
        "Not converged: the map returned non-finite values (NaN or inf). Check the start and the "
        "map's domain; if the iterates blew up, try Adaptive(damping=...) or a smaller step."
    ),
    "DIVERGED": (
        "Not converged: the iterates move away for ever, or grew until the residual was lost in "
        "their rounding error. The map probably has no fixed point. If it does have one that far "
        "away, use a wider dtype."
    ),
    "INVALID_ARGUMENT": (
        "Not solved: a traced argument is out of range. Check that C >= 1 and 1 <= min_C <= max_C, "
        "damping is in (0, 1], step_size and max_evals are positive, no tolerance is negative, "
        "and lower <= x0 <= upper. In minimize, a prox that couples entries must apply any limits "
        "itself."
    ),
    "NOT_ISOLATED": (
        "No derivative: the map has a family of fixed points, and what selects one of them is not "
        "a fixed linear sum. Use a map with only one fixed point, or differentiate through plain "
        "steps."
    ),
}
_NAMES = list(_MESSAGES)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Status:
    """An enum that works under `jit` and `vmap`, and prints as a sentence with advice.

    Compare it with `Status.CONVERGED`, `MAX_EVALS`, `STALLED`, `NONFINITE`, `DIVERGED` or
    `INVALID_ARGUMENT`. A batched status compares member by member, and can be indexed.
    `NOT_ISOLATED` comes last, and only `Adjoint.report` hears it.

    Attributes:
        code: An integer array, which counts from 0 in the order above.
    """

    code: Any

    CONVERGED: ClassVar["Status"]
    MAX_EVALS: ClassVar["Status"]
    STALLED: ClassVar["Status"]
    NONFINITE: ClassVar["Status"]
    DIVERGED: ClassVar["Status"]
    INVALID_ARGUMENT: ClassVar["Status"]
    NOT_ISOLATED: ClassVar["Status"]

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, Status):
            return NotImplemented
        return _arrays(self, other).equal(self.code, other.code)

    def __ne__(self, other: object) -> Any:
        if not isinstance(other, Status):
            return NotImplemented
        return _arrays(self, other).not_equal(self.code, other.code)

    def __hash__(self) -> int:
        return int(self.code)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Any:
        return (Status(code) for code in self.code)

    @property
    def name(self) -> str:
        """The constant's name, such as `"CONVERGED"`, for one concrete status."""
        return _NAMES[int(self.code)]

    def __repr__(self) -> str:
        if not is_concrete(self.code):
            return f"Status({self.code})"
        if np.ndim(self.code) == 0:
            return f"Status.{self.name}"
        return "Status(" + ", ".join(f"{count} {name}" for name, count in self._counts()) + ")"

    def __str__(self) -> str:
        if not is_concrete(self.code):
            return repr(self)
        if np.ndim(self.code) == 0:
            return _MESSAGES[self.name]
        size = np.size(self.code)
        return "\n".join(f"{count} of {size}: {_MESSAGES[name]}" for name, count in self._counts())

    def _counts(self) -> list[tuple[str, int]]:
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return [(_NAMES[code], count) for code, count in zip(codes, counts, strict=True)]


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))
# Never seen by the user.
RUNNING = Status(np.int32(-1))


def first_status(*cases: tuple[Any, Status], otherwise: Status) -> Any:
    """The code of the first case that holds."""
    code = otherwise.code
    for holds, status in reversed(cases):
        if xp.possibly(holds):
            code = xp.where(holds, status.code, code)
    return code


def _arrays(*statuses: Status) -> Any:
    """A solve in NumPy gets NumPy's booleans."""
    in_numpy = all(isinstance(status.code, np.generic) for status in statuses)
    return np if in_numpy else jnp


def is_concrete(value: Any) -> bool:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic)
    return is_array and not isinstance(value, jax.core.Tracer)
