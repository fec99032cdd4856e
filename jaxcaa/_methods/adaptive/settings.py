"""The default method's public class, and the sizes that it chooses for a solve."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _versions
from jaxcaa._arrays import stacks, storing, trees
from jaxcaa._arrays.control import has_tracers
from jaxcaa._arrays.sketch import MANY_UNKNOWNS, SKETCH_SIZE
from jaxcaa._arrays.trees import PyTree
from jaxcaa._checks import require, require_scalar, require_size
from jaxcaa._methods.adaptive.configuration import Configuration
from jaxcaa._methods.adaptive.damping import InEachMix, InImages
from jaxcaa._methods.adaptive.state import AdaptiveState
from jaxcaa._methods.adaptive.step import AdaptiveStepper
from jaxcaa._methods.method import BuiltInMethod, Workload
from jaxcaa._settings import keyword, settings, static
from jaxcaa._weights.mixing import MAX_RESIDUALS

# The window of an expensive map has up to this many points, if their images fit in so many bytes.
_LONGEST = 40
_WINDOW_BYTES = 2**27
# Ask and tell cannot suit the window to a budget, and its saved states have this length.
_ASK_AND_TELL_MEMORY = 10
_HIGHEST_DEGREE = 1024


def default_memory(x: PyTree, is_expensive: bool) -> int:
    """In `n` dimensions, points beyond the last `n + 1` teach little.

    A long window saves evaluations and costs time at every step, so it suits an expensive map.
    Below float64, rounding soon makes the older residuals dependent, and it saves few.
    """
    size = trees.size(x)
    if is_expensive:
        fitting = _WINDOW_BYTES // max(sum(leaf.nbytes for leaf in trees.leaves(x)), 1)
        return int(min(2 * size + 4, np.clip(fitting, 10, _LONGEST)))
    if size >= MANY_UNKNOWNS:
        return 8
    return min(2 * size + 4, 20) if trees.coarsest_eps(x) < 1e-10 else min(size + 3, 10)


@settings
class Adaptive(BuiltInMethod):
    """Constrained Anderson acceleration that adapts `C` by itself: the default.

    Every second step, or every fourth for a large `x`, is an extrapolation `sum_i c_i F(x_i)` over
    a window of recent evaluations. The weights make the combined residual small, subject to
    `sum(c) = 1` and `|c|_1 <= C`. The bound `C` grows while extrapolations succeed, and shrinks
    when one fails. If plain steps overshoot, every step is a damped extrapolation.

    On a contraction of rate `rho` in the 2-norm, some residual among the first `2 j` is at most
    `rho ** j` times the first. So its worst case takes at most twice the evaluations of plain
    iteration's worst case.

    A solve evaluates a cheap map several times in each step, and tries momentum first. That takes
    more evaluations and less time, and has a weaker guarantee.

    Attributes:
        memory: Evaluations in the window, from 2 to 64. If you leave it out, a solve chooses it to
            suit `x`, while `init` takes 10.
        degree: Evaluations in each step, from 1 to 1,024. If you leave it out, a solve takes 16 if
            the traced map costs little beside a step, and else 1. 1 needs the fewest evaluations.
        damping: Iterate `x + damping * (F(x) - x)`, with `damping` in `(0, 1]`.
        min_C: A floor for `C`, at least 1. Unless `max_C` is lower, `C` stays at 10 or more in any
            case. `inf` switches the constraint off.
        max_C: The largest value of `C`, at least `min_C`.
        allow_repelling: Also converge to saddles and other fixed points that plain iteration
            moves away from. By default an extrapolation towards one is skipped.
    """

    memory: int | None = static(default=None)
    degree: int | None = static(default=None)
    damping: ArrayLike = keyword(default=1.0)
    min_C: ArrayLike = keyword(default=1.0)
    max_C: ArrayLike = keyword(default=float("inf"))
    allow_repelling: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.memory is not None:
            require_size("memory", self.memory, 2, MAX_RESIDUALS)
        if self.degree is not None:
            require_size("degree", self.degree, 1, _HIGHEST_DEGREE)
        require_scalar("damping", self.damping, lambda d: (d > 0) & (d <= 1), "in (0, 1]")
        for name in ("min_C", "max_C"):
            require_scalar(name, getattr(self, name), lambda C: C >= 1, "at least 1")
        require("(min_C, max_C)", (self.min_C, self.max_C), lambda C: C[0] <= C[1], "in order")

    def _stepper(self, x0: PyTree, workload: Workload) -> AdaptiveStepper:
        if workload.memory is None and (self.degree or 1) > 1:
            raise ValueError(f"Ask and tell cannot call the map, but degree is {self.degree}.")
        memory = self.memory or workload.memory or _ASK_AND_TELL_MEMORY
        size = trees.size(x0)
        is_large = workload.memory is not None and size >= MANY_UNKNOWNS
        # A mix reads the whole window, which then costs more than the evaluations that it saves.
        mixes_rarely = is_large and memory >= 8 and not workload.is_expensive
        sketches = is_large and workload.may_sketch and size < np.inf
        config = Configuration(
            min_C=self.min_C,
            max_C=self.max_C,
            allow_repelling=self.allow_repelling,
            damping=InImages(self.damping) if sketches else InEachMix(self.damping),
            memory=memory,
            period=4 if mixes_rarely else 2,
            sketch_size=SKETCH_SIZE if sketches else None,
            unknowns=trees.unknowns(x0),
        )
        return AdaptiveStepper(config)

    def _sets_the_steps(self) -> bool:
        """Whether the user has asked for steps that heavy-ball steps would bypass."""
        numbers = self.damping, self.min_C, self.max_C
        if has_tracers(numbers) or self.allow_repelling:
            return True
        return bool(self.damping != 1 or self.min_C != 1 or self.max_C not in (None, np.inf))

    def _undamped(self) -> "Adaptive":
        return _with(self, damping=1.0)

    def _packed(self, x0: PyTree) -> PyTree:
        return storing.pack(x0)

    def _saved(self, count: Array, state: Any) -> AdaptiveState:
        return AdaptiveState(version=_versions.new(), step=count, inner=storing.store(state))

    def _restored(self, saved: AdaptiveState) -> tuple[Array, Any, PyTree]:
        _versions.require_current(saved, AdaptiveState)
        state = storing.load(saved.inner)
        return saved.step, state, stacks.read(state.window.images, 0)

    def _in_range(self) -> Array:
        damping = jnp.asarray(self.damping)
        min_C = jnp.asarray(self.min_C, float)
        max_C = jnp.asarray(np.inf if self.max_C is None else self.max_C, float)
        return (damping > 0) & (damping <= 1) & (min_C >= 1) & (max_C >= min_C)

    def _simplified(self) -> "Adaptive":
        """A `max_C` of None is known to be no cap, so the code for a cap is never compiled."""
        if self.max_C is None or has_tracers(self.max_C) or np.asarray(self.max_C) < np.inf:
            return self
        return _with(self, max_C=None)


def _with(method: Adaptive, **changes: Any) -> Adaptive:
    """Unlike `dataclasses.replace`, this does not check the settings again."""
    changed = copy.copy(method)
    vars(changed).update(changes)
    return changed
