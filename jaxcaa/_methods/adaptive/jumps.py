"""Cross a jump of the map, such as that of an angle which wraps round.

There the map seems to overshoot, and damped steps stop short of the jump for ever. But beyond it
the residual is as small as before. So after a sudden rise, the next point is the image of the
present one, even if that was rejected. If it is kept, the method starts afresh from there.
"""

import numpy as np
from jax import Array

from jaxcaa._arrays.xp import Count, Flag
from jaxcaa._methods.adaptive.state import Inputs, State

# After so many evaluations the damping has settled, and a point that raises the residual by this
# factor is a surprise.
_SETTLED = 16
_JUMP = 4
# A mode that overshoots shows in earlier steps before it raises the residual by this factor in one.
_LEAP = 10
# Noise rises suddenly too, but stays so many times below the first residual.
_NOISE_BELOW = 100.0


def is_due(
    before: State,
    inputs: Inputs,
    was_plain: Flag,
    overshoots: Flag,
    rejections: Count,
    damps_images: bool,
) -> Array:
    """Whether to try the far side. `was_plain` is for a step that was kept, while mixes may be."""
    last = before.proposal
    norm = inputs.evaluation.scaled_norm
    is_step = was_plain & (before.rejections == 0)
    is_calm = is_step & ~last.overshoots & (last.damping == 1) & (before.envelope.plain_steps > 0)
    # Stored images hold a damping that is slow to find again, and a crossing would discard it.
    may_cross = (is_calm if damps_images else is_step) | (overshoots & (rejections == 1))

    is_sudden = (inputs.count >= _SETTLED) & (norm > _JUMP * before.base_norm)
    is_sudden |= is_calm & (norm > _LEAP * before.base_norm)
    is_above_noise = _NOISE_BELOW * norm > before.envelope.first_norm
    return may_cross & is_sudden & is_above_noise & (norm < np.inf)
