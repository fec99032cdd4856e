"""The results of Barré, Taylor and d'Aspremont, "Convergence of Constrained Anderson Acceleration".

Every function works under `jit` and `vmap`. `k`, `M` and `N` are static; the real arguments
broadcast. One that is out of range raises an error if it is concrete, and gives NaN if traced.
"""

from jaxcaa.bounds._advice import Advice, acceleration_interval, advise
from jaxcaa.bounds._chebyshev import (
    Landmarks,
    chebyshev_coefficients,
    chebyshev_norm,
    chebyshev_rate,
    chebyshev_value,
    landmarks,
)
from jaxcaa.bounds._exact import OptimalPolynomial, exact_rate, optimal_polynomial
from jaxcaa.bounds._guarantees import (
    Thresholds,
    cycle_rate,
    first_accelerated_cycle,
    gradient_cycle_rate,
    guarded_bound,
    thresholds,
)
from jaxcaa.bounds._rates import coarse_bound, rate_bound, rate_near_one, rate_near_star

__all__ = [
    "Advice",
    "Landmarks",
    "OptimalPolynomial",
    "Thresholds",
    "acceleration_interval",
    "advise",
    "chebyshev_coefficients",
    "chebyshev_norm",
    "chebyshev_rate",
    "chebyshev_value",
    "coarse_bound",
    "cycle_rate",
    "exact_rate",
    "first_accelerated_cycle",
    "gradient_cycle_rate",
    "guarded_bound",
    "landmarks",
    "optimal_polynomial",
    "rate_bound",
    "rate_near_one",
    "rate_near_star",
    "thresholds",
]
