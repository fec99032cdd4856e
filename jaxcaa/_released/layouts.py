"""The states of releases 0.1 to 0.4, which all have the same leaves. Nothing here may change."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcaa._arrays.trees import PyTree
from jaxcaa._arrays.xp import Flag


class Window(NamedTuple):
    images: PyTree  # and the start, in one more slot unless the residuals are sketched
    residuals: PyTree


class Sketches(NamedTuple):
    buckets: Array


class Gram(NamedTuple):
    scales: Array
    products: Array
    steps: Array


def slot_of(step: Array, memory: int) -> Array:
    """Pairs of steps went by turns to a longer ring of slots and a shorter one."""
    short = (memory - 1) // 4 * 2
    if not short:
        return step % memory
    long = memory - short
    turn = step // 4 * 2 + step % 2
    return jnp.where(step % 4 < 2, turn % long, long + turn % short)


class Guard(NamedTuple):
    residual_norm: Array
    first_norm: Array
    slowest_rate: Array
    plain_steps: Array
    objective: Array
    slack: Array


class AdaptiveState(NamedTuple):
    step: Array
    C: Array
    num_accepted: Array
    setbacks: Array
    guard: Guard
    gram: Gram
    outcome: Array
    weight_norm: Array
    promised: Array
    flags: Array
    window: Window


class Flags(NamedTuple):
    """Saved in one integer, four bits apart; the last has all the rest. 0.1 had only the first."""

    tight: Array
    overshoots: Array  # plus 2 since 0.4
    rejections: Array
    rises: Array
    dampings: Array
    escapes: Array

    @classmethod
    def unpacked(cls, bits: Array) -> "Flags":
        *low, rest = (bits >> 4 * i for i in range(len(cls._fields)))
        return cls._make((*(count & 15 for count in low), rest))


class Period(NamedTuple):
    mean_params: PyTree
    mean_grads: PyTree
    mean_updates: PyTree
    squared_grad_norm: Array
    usable: Flag


class Jump(NamedTuple):
    made: Flag
    origin: PyTree
    slope: Array
    weight_norm: Array
    tight: Flag


class Tracker(NamedTuple):
    window: Window
    gram: Gram
    period: Period
    jump: Jump
    alignment: Array
    highest_loss: Array


class AccelerateState(NamedTuple):
    inner_state: Any
    step: Array
    C: Array
    num_accepted: Array
    num_rejected: Array
    num_loss_evals: Array
    tracker: Tracker


# Where release 0.1 kept each field, if it was saved by name.
NAMES_IN_0_1 = {
    AdaptiveState: {
        **{name: f"control/{name}" for name in ("C", "num_accepted", "setbacks", "guard")},
        **{name: f"proposal/{name}" for name in ("outcome", "weight_norm", "promised")},
        "guard/slack": "control/guard/objective_noise",
        "gram": "control/ledger",
        "flags": "proposal/tight",
    },
    Tracker: {
        **{f"period/mean_{name}": f"period/{name}" for name in ("params", "grads", "updates")},
        "gram": "ledger",
    },
}
