"""What a history, or limits on `x`, tell a method that can make use of it."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag
from jaxcaa._methods.adaptive.window import Gram


class Prediction(NamedTuple):
    """A history's estimate of the way to the solution. Unless `is_given`, every move is zero."""

    is_given: Array
    for_mix: Callable[[Array], PyTree]  # the move to add to the mix that has these weights
    for_residual: Callable[[PyTree], PyTree]  # the move to add for any other residual
    keeping_sums: Callable[[PyTree], PyTree]  # a move, less its change of any conserved sum
    explained: Array  # the share of the last move that the history predicted


class Mixing(NamedTuple):
    """How a mix was formed, so that other weights can be chosen for it."""

    gram: Gram
    images: Callable[[], PyTree]  # of the window, perhaps with x0 after them; may make a copy
    image: PyTree  # the plain step that the mix replaces
    at_base: Array  # the weights of that step
    is_least_squares: Flag  # unlike an escape or a stride, which other weights would undo
    step: Array  # the count of earlier evaluations
    C: Array
    is_predicted: Flag  # it includes a history's move
    is_long: bool  # and known not to be sharded


class Region(NamedTuple):
    """Where the next point may lie."""

    confine: Callable[[Mixing, PyTree], PyTree]
    has_limits: Flag
    is_irreversible: Flag  # the present point, if it is a mix, must be rejected
    may_be_exact: Flag  # though it may be right, so that the bound on the weights can stay
    leaving_rate: Array  # the fastest steady growth of an entry near its limit, or 0
    relative_residual: Array
