"""What every method offers, and what it reports about each evaluation."""

import enum
import warnings
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs, _trees, _xla
from jaxcaa._methods.reading import Evaluation, Reading, measure, read
from jaxcaa._trees import PyTree


class Outcome(enum.IntEnum):
    """What kind of point an evaluation was at, and what became of it."""

    UNUSED = 0
    """Padding, after the solve has ended."""
    PLAIN = 1
    """The start, or a plain step."""
    ACCEPTED = 2
    """An extrapolation that was kept."""
    SKIPPED = 3
    """A plain step, in place of an extrapolation that led to a repelling point."""
    REJECTED_RESIDUAL = 4
    """An extrapolation whose residual was too large."""
    REJECTED_OBJECTIVE = 5
    """An extrapolation that raised the objective."""
    REJECTED_NONFINITE = 6
    """A point where the map or the objective was not finite."""


class Report(NamedTuple):
    """A method's verdict on one evaluation."""

    outcome: Array
    C: Array
    weight_norm: Array
    extrapolated: Array
    failed: Array  # the method has nowhere finite to go
    eligible: Array | bool = True  # the point may be the result
    # From `minimize`, whose map changes with its step: that step, and the first residual under it.
    step_size: Array | None = None
    first_norm: Array | None = None

    @property
    def kept(self) -> Array:
        return self.outcome < Outcome.REJECTED_RESIDUAL.value


def first_outcome(*cases: tuple[Array, Outcome]) -> Array:
    """The outcome of the first case that holds, or `PLAIN`."""
    outcome = jnp.int32(Outcome.PLAIN)
    for holds, name in reversed(cases):
        outcome = jnp.where(holds, jnp.int32(name), outcome)
    return outcome


class Method:
    """The ask-and-tell interface that `Adaptive`, `Restarted` and `Plain` share."""

    # Inside, a method keeps a *store* of long vectors and a *control* of small arrays. For each
    # evaluation, `_judge` decides on small arrays alone, and `_propose` makes the passes over long
    # ones, in JAX or in NumPy. `step` is the number of earlier evaluations.

    # Whether the method can go on in a norm that weighs the leaves anew, after `_forget`.
    _reweighs: ClassVar[bool] = False
    # Whether it belongs to `minimize`, and reports the step that defines the map.
    _sets_step: ClassVar[bool] = False
    # How many points in a row must pass the default stopping test.
    _confirmations: ClassVar[int] = 1

    def init(self, x0: PyTree) -> Any:
        """The state before any evaluation: a pytree of arrays, which can be saved and restored."""
        x = _inputs.as_inexact(x0, "x0")
        _warn_if_narrowed(x0, x)
        control = self._first_control(_trees.scalar_dtype(x))
        return _xla.vary_like(self._to_state(jnp.int32(0), self._first_store(x), control), x)

    def update(
        self, state: Any, x: PyTree, fx: PyTree, *, objective: ArrayLike | None = None
    ) -> tuple[PyTree, Any]:
        """Tell the method that `fx = F(x)`, and ask where to evaluate next.

        The loop and the stopping test are yours. `x_next` is a proposal, so keep the `x` whose
        residual passed the test. It is NaN if the method has failed, or has a traced setting that
        is out of range.

        Args:
            state: From `init` or the last `update`.
            x: `x0`, or the last `x_next`.
            fx: The map at `x`. Pass NaN where it is undefined.
            objective: The value at `x` of an objective that the map lowers, if there is one.

        Returns:
            `(x_next, state)`.

        Examples:
            >>> import numpy as np, jaxcaa
            >>> method, x = jaxcaa.Adaptive(), np.ones(1, "float32")
            >>> state = method.init(x)
            >>> while abs((fx := np.cos(x)) - x) > 1e-6:
            ...     x, state = method.update(state, x, fx)
            >>> print(f"{x[0]:.4f}")
            0.7391
        """
        return _ask_and_tell(self._simplified(), state, x, fx, objective)

    @property
    def _rounds_residual(self) -> bool:
        """Whether the method sees only `F(x)` as it rounds, and not the gradient behind it."""
        return True

    def _first_store(self, x0: PyTree) -> Any:
        return None

    def _first_control(self, dtype: Any) -> Any:
        return None

    def _inspect(self, step: Array, store: Any, control: Any, found: Evaluation) -> Any:
        """Further numbers that `_judge` needs, as `Reading.clues`."""
        return None

    def _judge(self, control: Any, step: Array, reading: Reading) -> tuple[Any, Report, Any]:
        """The new control, the verdict, and what else `_propose` must know: its `orders`."""
        raise NotImplementedError

    def _propose(
        self,
        step: Array,
        store: Any,
        control: Any,
        orders: Any,
        found: Evaluation,
        weights: Any = None,
    ) -> tuple[PyTree, Any, Any]:
        """The next point, store and control. `weights` are those of the leaves in the norm."""
        raise NotImplementedError

    def _forget(self, control: Any, step: Array, condition: Array) -> Any:
        """If `condition`, drop all that rests on the residuals so far."""
        return control

    def _to_state(self, step: Array, store: Any, control: Any) -> Any:
        """The pytree that users hold and save. Its leaves stay as they were released."""
        raise NotImplementedError

    def _from_state(self, state: Any) -> tuple[Array, Any, Any]:
        raise NotImplementedError

    def _in_range(self) -> Array:
        """Whether the settings, which may be traced, are valid."""
        return jnp.asarray(True)

    def _simplified(self) -> "Method":
        """The same method, without what its settings are known to switch off."""
        return self

    def _template(self, store: Any, x: PyTree) -> PyTree:
        """A point with the shapes and dtypes that `store` was made for."""
        return x


def advance(method: Method, state: Any, found: Evaluation) -> tuple[PyTree, Any, Report]:
    """One step of ask and tell."""
    step, store, control = method._from_state(state)
    sizes, eps = measure(found, jax.tree.map(jnp.zeros_like, found.x)), _trees.coarsest_eps(found.x)
    control, report, orders = method._judge(
        control,
        step,
        read(sizes, 1, found.objective, eps, method._inspect(step, store, control, found)),
    )
    x_next, store, control = method._propose(step, store, control, orders, found)
    return x_next, method._to_state(step + 1, store, control), report


@jax.jit
def _ask_and_tell(
    method: Method, state: Any, x: PyTree, fx: PyTree, objective: ArrayLike | None
) -> tuple[PyTree, Any]:
    x = _inputs.as_inexact(x, "x")
    x = _inputs.conform(x, method._template(method._from_state(state)[1], x), "x")
    if objective is not None:
        objective = _inputs.as_real_scalar(objective, _trees.scalar_dtype(x), "objective")
    found = Evaluation.of(x, _inputs.conform(fx, x, "fx"), objective=objective)
    x_next, state, report = advance(method, jax.tree.map(jnp.asarray, state), found)
    return _trees.nan_unless(method._in_range() & ~report.failed, x_next), state


def _warn_if_narrowed(given: PyTree, converted: PyTree) -> None:
    for before, after in zip(*map(jax.tree.leaves, (given, converted)), strict=True):
        is_float = isinstance(before, np.ndarray | np.generic) and before.dtype.kind in "fc"
        if is_float and before.dtype != after.dtype:
            warnings.warn(
                f"x0 is {before.dtype}, but ask and tell will work in {after.dtype}, as JAX's x64 "
                "mode is off. Call jax.config.update('jax_enable_x64', True), or use "
                "jaxcaa.fixed_point(..., jit=False), which keeps float64.",
                stacklevel=3,
            )
            return
