"""The public side of a method: ask and tell."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcaa import _inputs
from jaxcaa._arrays import control, meshes, packing, trees
from jaxcaa._arrays.trees import PyTree
from jaxcaa._methods.evaluation import RawEvaluation
from jaxcaa._methods.stepper import Report, Stepper


class Workload(NamedTuple):
    """What a solve tells its method. The defaults are those of ask and tell."""

    memory: int | None = None  # the length of window that suits it
    may_sketch: bool = False  # to sketch a sharded array would gather it
    is_expensive: bool = False  # the map, as one that JAX cannot trace is taken to be
    degree: int = 1  # the most evaluations in a step


class Method:
    """The ask-and-tell interface that `Adaptive`, `Restarted` and `Plain` share.

    A subclass with its own `init` and `update` works as the `method` of a solve, which then stops
    it, keeps its best point and differentiates it. Its state must keep its shapes and dtypes.
    """

    def init(self, x0: PyTree) -> Any:
        """The state before any evaluation: a pytree of arrays, which can be saved and restored."""
        raise NotImplementedError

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
        raise NotImplementedError


class BuiltInMethod(Method):
    """Asks and tells through a `Stepper`, whose state it hands out as plain pytrees."""

    def init(self, x0: PyTree) -> Any:
        x = _inputs.as_inexact(x0, "x0")
        _warn_if_narrowed(x0, x)
        x = self._packed(x)
        # Separate arrays, so that the state can be donated.
        state = jax.tree.map(jnp.array, self._stepper(x, Workload()).start(x))
        return meshes.vary_like(self._saved(jnp.int32(0), state), x)

    def update(
        self, state: Any, x: PyTree, fx: PyTree, *, objective: ArrayLike | None = None
    ) -> tuple[PyTree, Any]:
        return _ask_and_tell(self._simplified(), state, x, fx, objective)

    def _stepper(self, x0: PyTree, workload: Workload) -> Stepper:
        raise NotImplementedError

    def _packed(self, x0: PyTree) -> PyTree:
        return x0

    def _saved(self, count: Array, state: Any) -> Any:
        raise NotImplementedError

    def _restored(self, saved: Any) -> tuple[Array, Any, PyTree]:
        """The count, the stepper's state, and a point like those it was made for, if it has one."""
        raise NotImplementedError

    def _in_range(self) -> Array:
        """Whether the settings, which may be traced, are valid."""
        return jnp.asarray(True)

    def _simplified(self) -> "BuiltInMethod":
        """The same method, without what its settings are known to switch off."""
        return self

    def _advance(self, saved: Any, evaluation: RawEvaluation) -> tuple[PyTree, Any, Report]:
        count, state, like = self._restored(saved)
        exact = evaluation.exact_residual
        packed = RawEvaluation(
            x=packing.pack_like(evaluation.x, like),
            fx=packing.pack_like(evaluation.fx, like),
            objective=evaluation.objective,
            exact_residual=None if exact is None else packing.pack_like(exact, like),
        )
        x_next, state, report = self._stepper(packed.x, Workload()).step(
            state, count, packed.measured()
        )
        return packing.unpack(x_next), self._saved(count + 1, control.as_arrays(state)), report


@jax.jit
def _ask_and_tell(
    method: BuiltInMethod, state: Any, x: PyTree, fx: PyTree, objective: ArrayLike | None
) -> tuple[PyTree, Any]:
    x = _inputs.as_inexact(x, "x")
    state = control.as_arrays(state)
    if (template := method._restored(state)[2]) is not None:
        x = _inputs.conform(x, packing.unpack(template), "x")
    if objective is not None:
        objective = _inputs.as_real_scalar(objective, trees.scalar_dtype(x), "objective")
    evaluation = RawEvaluation(x, _inputs.conform(fx, x, "fx"), objective=objective)
    x_next, state, report = method._advance(state, evaluation)
    return trees.nan_unless(method._in_range() & ~report.failed, x_next), state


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
