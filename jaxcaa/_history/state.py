"""What a history holds. Users save it, and it has no version, so its layout must stay."""

from typing import NamedTuple

from jax import Array

from jaxcaa._arrays.trees import PyTree


class History(NamedTuple):
    """What earlier solves have learned of the map's Jacobian. Make one with `empty_history`."""

    moves: PyTree  # a stack of vectors like x
    tests: Array | None  # for each, the row that finds its weight in a residual's sketch
    scales: Array  # of the leaves in that sketch
    doubt: Array  # above 0 if the last solve found its own history worse than none
