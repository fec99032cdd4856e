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
    local_model,
    loop,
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
        with jax.disable_jit():
            sol = jaxcaa.minimize(self.f, np.array(self.start), max_evals=600, **self.options or {})
        is_right = np.allclose(abs(sol.value), np.abs(self.minimum), 1e-3, 1e-9)
        return int(sol.num_evals) if sol.converged and is_right else np.inf


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def soft_threshold(x, step):
    return jnp.sign(x) * jnp.maximum(abs(x) - step, 0)


def stiff(x):
    return (x[0] - 1) ** 2 + 1e12 * jnp.sinh(x[1] - 1) ** 2


SCALES = np.array([1, 30, 1000.0])
BY_GRADIENT_STEPS = {"method": jaxcaa.Adaptive()}
valley = Case(rosenbrock, [-1.2, 1], 1)
far_away = Case(lambda x: jnp.sum(jnp.sqrt(1 + (x - 1e3) ** 2)), [0.0, 5], 1e3)
offset = Case(lambda x: 1e9 + jnp.sum(SCALES * jnp.cosh(x - 1)), [0.0, 3, 2], 1)
lasso = Case(lambda x: jnp.sum(SCALES * (x - 2) ** 2) / 2, [9.0, -5, 0], 2 - 1 / SCALES, {"prox": soft_threshold})
kinked_valley = Case(rosenbrock, [-1.2, 1], [0.25, 0.0575], {"prox": soft_threshold})
stiff_direction = Case(stiff, [5.0, 2], 1)
saddle = Case(lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [3.0, 0], 1)
inflection = Case(lambda x: x[0] ** 3 + x[0] ** 4 + (x[1] - 1) ** 2, [0.0, 0], [0.75, 1])
other_units = Case(lambda x: (x[0] - 3e6) ** 2 + (x[0] * x[1] - 1) ** 2, [1.0, 1], [3e6, 1 / 3e6])
zero_entry = Case(lambda x: jnp.cosh(x[0] - 1) + jnp.cosh(x[0] + x[1] - 1), [3.0, 2], [1, 0])
quartic = Case(lambda x: jnp.sum(x**4), [1, 0.3], 0)
steep_steps = Case(lambda x: jnp.sum(jnp.exp(3 * x) - 3e3 * x), [0.0, -2], np.log(10), BY_GRADIENT_STEPS)
level_steps = Case(far_away.f, [990.0, 995], 1e3, BY_GRADIENT_STEPS)
slow_steps = Case(stiff, [5.0, 2], 1, BY_GRADIENT_STEPS)
two_wells = Case(lambda x: jnp.sum(x**2 / 50 + 1 - jnp.cos(3 * x)), [0.9, 0.3], 0)

RULES = {}


@pytest.mark.parametrize("name", RULES)
def test_the_rule_is_needed(monkeypatch, name):
    *switch, case = RULES[name]
    with_it = case.evaluations()
    monkeypatch.setattr(*switch)
    assert case.evaluations() > 1.2 * with_it
