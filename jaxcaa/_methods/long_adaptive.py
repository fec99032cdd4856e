"""`Adaptive` for a history beyond a CPU's cache, which it reads once for each pair of steps.

Between the two, the ledger lacks a row. So this is for loops whose state no user can save.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import long_history, window
from jaxcaa._methods.adaptive import Adaptive, AdaptiveState, scaled_residual
from jaxcaa._methods.method import Method
from jaxcaa._trees import PyTree


def suited_to(x: PyTree, method: Method) -> Method:
    """`method`, or one that takes the same steps in less time."""
    if type(method) is Adaptive and long_history.applies_to(jax.tree.leaves(x)):
        return _LongAdaptive(**vars(method))
    return method


class _LongAdaptive(Adaptive):
    def _record(
        self, recent: window.Window, slot: Array, x: PyTree, fx: PyTree, scale: Array
    ) -> tuple[window.Window, Array]:
        """Of the products, only that of the residual with itself is right, and needed, so far."""
        recent = window.write(recent, slot, self._damp(x, fx), scaled_residual(x, fx, scale))
        # XLA would store a residual that it saw to be the same as the one above.
        scaled = scaled_residual(*jax.lax.optimization_barrier((x, fx, scale)))
        return recent, jnp.full(self.memory, _trees.inner(scaled, scaled))

    def _whole_ledger(self, state: AdaptiveState) -> window.Ledger:
        slots = [window.slot_of(state.step - age, self.memory) for age in (2, 1)]
        rows = long_history.products_with(jax.tree.leaves(state.window.residuals), slots)
        ledger = state.control.ledger
        for slot, row in zip(slots, rows, strict=True):
            ledger = window.with_products(ledger, slot, row)
        return ledger

    def _inner(self, first: PyTree, second: PyTree) -> Array:
        return long_history.inner(jax.tree.leaves(first), jax.tree.leaves(second))
