"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcaa._arrays import trees
from jaxcaa._arrays.xp import Count
from jaxcaa._stopping.result import Result
from jaxcaa._stopping.status import Status, is_concrete


class Trace(NamedTuple):
    """One entry for each evaluation, padded to `max_evals` with NaN and `Outcome.UNUSED`.

    Attributes:
        residual_norm: `|F(x) - x|`.
        C: The bound on the weights when `x` was chosen.
        weight_norm: `|c|_1` of the weights that gave `x`; 1 for a plain step.
        outcome: An `Outcome`: a plain step, an accepted extrapolation, or why not.
    """

    residual_norm: Array
    C: Array
    weight_norm: Array
    outcome: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `fixed_point` or `minimize`. It is a pytree.

    Attributes:
        value: The fixed point. If the solve failed, the finite point with the smallest residual.
        status: How the solve ended. Print it for advice.
        num_evals: The number of calls of the map, including those at rejected points.
        residual_norm: `|F(value) - value|`.
        aux: The map's second output at `value`, with `has_aux=True` or `carry`.
        trace: A `Trace`, with `trace=True`.
        step_size: The step that defines `F` for `minimize`; None for `fixed_point`.
        error_estimate: The estimated relative error of `value`: the largest error in a leaf over
            that leaf's largest entry, for the worst leaf. It allows for a slow mode that the
            solve has not seen, so it is larger after a warm start.
        history: For the next solve of a sequence, if `history=` was passed.
    """

    value: Any
    status: Status
    num_evals: Array
    residual_norm: Array
    aux: Any
    trace: Trace | None
    step_size: Array | None
    error_estimate: Array | float = float("inf")
    history: Any = None

    @property
    def converged(self) -> Array:
        """Whether `value` passed the stopping test."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        lines = {
            "status": str(self.status),
            "num_evals": _spread(self.num_evals, "d"),
            "residual_norm": _spread(self.residual_norm, ".3g"),
            "error_estimate": _spread(self.error_estimate, ".1e"),
            "value": _sketch(self.value),
        }
        if self.aux is not None:
            lines["aux"] = _sketch(self.aux)
        if self.step_size is not None:
            lines["step_size"] = _spread(self.step_size, ".3g")
        batch = getattr(self.num_evals, "shape", ())
        heading = f"Solution, batch of shape {batch}" if batch else "Solution"
        rows = [
            f"  {name:<16}" + text.replace("\n", "\n" + " " * 18) for name, text in lines.items()
        ]
        return "\n".join([heading, *rows])


def solution_of(
    value: Any,
    aux: Any,
    result: Result,
    trace: Trace | None = None,
    step_size: Any = None,
    history: Any = None,
) -> Solution:
    def scalar(number: Count, dtype: Any = trees.scalar_dtype(value)) -> Any:
        return None if number is None else trees.library(value).asarray(number, dtype)[()]

    status = Status(scalar(result.status, "int32"))
    num_evals = scalar(result.num_evals, "int32")
    norm, step_size, error = map(scalar, (result.best.norm, step_size, result.error))
    return Solution(
        value=value,
        status=status,
        num_evals=num_evals,
        residual_norm=norm,
        aux=aux,
        trace=trace,
        step_size=step_size,
        error_estimate=error,
        history=history,
    )


def _spread(values: Any, style: str) -> str:
    if not is_concrete(values) or not values.size:
        return str(values)
    if values.ndim == 0:
        return format(values.item(), style)
    ordered = np.sort(np.asarray(values), axis=None)
    return f"{ordered[0]:{style}} to {ordered[-1]:{style}}"


def _sketch(tree: Any) -> str:
    """Small leaves by value, large ones by type."""

    class Text(str):
        __repr__ = str.__str__

    def describe(leaf: Any) -> Text:
        if is_concrete(leaf) and leaf.size > 6:
            return Text(f"{leaf.dtype}{list(leaf.shape)}")
        return Text(" ".join(str(leaf).split()))

    return repr(jax.tree.map(describe, tree))
