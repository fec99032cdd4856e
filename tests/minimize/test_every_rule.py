"""Each rule of `minimize`, with a problem that goes wrong once it is switched off.

They run with jit disabled, which keeps no compiled code that could outlive a switch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa._minimize import (
    accuracy,
    descent,
    line_model,
    newton_step,
    next_question,
    quasi_newton,
    rounds,
    shrinking_step,
    verification,
)

pytestmark = [pytest.mark.usefixtures("x64", "lenient"), pytest.mark.slow]


class Case(NamedTuple):
    f: Any
    start: Any
    minimum: Any
    options: Any = None

    def evaluations(self):
        """inf unless it converges to the minimum."""
        start = np.array(self.start, float)
        with jax.disable_jit():
            sol = jaxcaa.minimize(self.f, start, max_evals=600, **self.options or {})
        is_right = np.allclose(abs(sol.value), np.abs(self.minimum), 1e-3, 1e-9)
        return int(sol.num_evals) if sol.converged and is_right else np.inf


def stiff(x):
    return (x[0] - 1) ** 2 + 1e12 * jnp.sinh(x[1] - 1) ** 2


def onto_the_sphere(x, _):
    return x / jnp.linalg.norm(x)


SCALES = np.array([1, 30, 1000.0])
PLAIN = {"method": jaxcaa.Plain()}
far_away = Case(lambda x: jnp.sum(jnp.sqrt(1 + (x - 1e3) ** 2)), [0, 5], 1e3)
zero_entry = Case(lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[0] + x[1] - 1), [3, 2], [1, 0])
two_wells = Case(lambda x: jnp.sum(x**2 / 50 + 1 - jnp.cos(3 * x)), [0.9, 0.3], 0)
saddle = Case(lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [3, 0], 1)
drowned = Case(lambda x: 1e18 + stiff(x), [5, 2], 1)
no_values = Case(lambda x: 1e18 + SCALES @ jnp.cosh(x - 1), [3, 0, 2], 1)
on_a_sphere = Case(lambda x: SCALES @ x**2, [0.1, 0.5, 0.8], [1, 0, 0], {"prox": onto_the_sphere})
tiny_entry = Case(
    lambda x: (x[0] - 1e6) ** 2 + 1e-6 * (1e6 * x[1] - 1) ** 4 + 1e-12 * (1e6 * x[1] - 1) ** 2,
    [1e6, 3e-6],
    [1e6, 1e-6],
)
flattening = Case(
    lambda x: jnp.sum(jnp.exp(x) - 2 * x), [45, 3], np.log(3), {"prox": lambda x, step: x + step}
)
crawling = Case(lambda x: SCALES**2 @ (x - 1) ** 2, [0, 0, 0], 1, PLAIN)
long_way = Case(lambda x: jnp.sum((x - 1e4) ** 2), [0, 1], 1e4, PLAIN | {"rtol": 1e-8})
steepening = Case(
    lambda x: jnp.sum(jnp.exp(3 * x) - 3e3 * x), [0, -2], np.log(10), {"method": jaxcaa.Adaptive()}
)

RULES = {
    "a point must lower f": (line_model, "_ARMIJO", -1e30, far_away),
    "or its slopes must say so": (line_model, "_is_rounding", lambda *_: np.False_, no_values),
    "a longer move while it is steep": (line_model, "STILL_STEEP", -1e30, zero_entry),
    "within a radius": (quasi_newton, "MOVE_GROWTH", 1e30, far_away),
    "a short first move": (descent, "_FIRST_MOVE", 1e3, two_wells),
    "a step size that grows": (quasi_newton, "_STEP_GROWTH", 1, flattening),
    "a proximal step after failures": (quasi_newton, "_TRIES", 10**6, on_a_sphere),
    "noise shows a saddle": (newton_step, "_NOISE", 0, saddle),
    "slopes where values drown": (verification, "VALUE_ULPS", -1, drowned),
    "and steps that shrink": (next_question, "_SHRINKING", 0, drowned),
    "each entry in its own units": (accuracy, "ENTRY_MARGIN", 1e30, tiny_entry),
    "unless it is near zero": (accuracy, "_NEAR_ZERO", 0, saddle),
    "Newton takes over from a crawl": (rounds, "_FIRST_ROUND", 10**6, crawling),
    "a given method's step shrinks": (shrinking_step, "_MAX_STIFFNESS", 1e30, steepening),
    "after a first move has fitted it": (shrinking_step, "_LONGEST_FIT", 1, long_way),
}


@pytest.mark.parametrize("name", RULES)
def test_the_rule_is_needed(monkeypatch, name):
    *switch, case = RULES[name]
    with_it = case.evaluations()
    assert with_it < np.inf
    monkeypatch.setattr(*switch)
    assert case.evaluations() > 1.2 * with_it
