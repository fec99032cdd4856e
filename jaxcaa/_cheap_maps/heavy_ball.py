"""Polyak's heavy-ball iteration, and the momentum that suits a map.

    x_next = F(x) + s^2 (F(x) - x_previous)

If the eigenvalues of the Jacobian are real and at most `rho` in size, the best `s` is
`rho / (1 + sqrt(1 - rho^2))`, and every mode then falls by that factor at each step. This is the
limit of the Chebyshev iteration, and takes about the square root of plain iteration's count. With a
smaller `s` the slowest mode falls at a rate `mu > s`, which reveals its eigenvalue:

    rho = (mu^2 + s^2) / (mu (1 + s^2)).

So `s` starts at 0 and follows the rate that is observed, as in adaptive SOR.
"""

from jax import Array

from jaxcaa._arrays import trees, xp

# The rate counts as `s` itself below this power of it. Then `s` may be too large, and is raised to
# the second power. If the residual has risen, it is raised to the third.
_AS_PREDICTED = 0.85
_LOWERED = 1.15
_LOWERED_AFTER_RISE = 1.5
# `1 - s` shrinks by at most this factor at a time, as the residual also pauses where modes beat.
_LARGEST_CHANGE = 4


def adapted(s: Array, rate: Array) -> Array:
    """The next `s`, after steps that each multiplied the residual by `rate`, which is positive."""
    slowest = xp.minimum((rate * rate + s * s) / (rate * (1 + s * s)), 1.0)
    best = slowest / (1 + xp.sqrt(1 - slowest * slowest))
    raised = xp.minimum(best, 1 - (1 - s) / _LARGEST_CHANGE)
    exponent = xp.where(rate < 1, _LOWERED, xp.like(s, _LOWERED_AFTER_RISE))
    is_slow = (rate < 1) & (rate > xp.power(trees.positive(s), _AS_PREDICTED))
    return xp.where(is_slow, raised, xp.power(trees.positive(s), exponent))
