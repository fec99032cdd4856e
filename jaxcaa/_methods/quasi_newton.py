"""The default method of `minimize`: limited-memory BFGS steps inside a trust radius.

Like Anderson mixing it extrapolates from recent points and gradients, but it uses that a Hessian is
symmetric, and so follows curved valleys in far fewer evaluations. With `prox`, the *pull*
`(x - F(x)) / step_size` takes the gradient's place, and every point is an output of `prox`.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcaa import _trees
from jaxcaa._methods import descent, history, secant_pairs
from jaxcaa._methods.descent import Clues, Minimiser, Sample, bounded
from jaxcaa._methods.guard import objective_limit
from jaxcaa._methods.method import Outcome, Report, first_outcome
from jaxcaa._methods.reading import Evaluation, Reading
from jaxcaa._methods.secant_pairs import Pairs, Triangle
from jaxcaa._settings import settings, static
from jaxcaa._trees import PyTree

# A point is kept if the objective falls by this share of what its slope promised.
_ARMIJO = 1e-4
# A move may be this many times as long as the last, and a step size this many times the last.
_MOVE_GROWTH = 4.0
_STEP_GROWTH = 2.0
# If this share of the slope is left after a move, the next is as long as it may be.
_STILL_STEEP = 0.9
# After this many rejections in a row, a plain proximal step follows.
_TRIES = 2
# Differences of f below this many eps of it are rounding error.
_VALUE_ULPS = 64


class _Store(NamedTuple):
    base: Sample  # the last point kept
    pull: PyTree  # there
    penalty_slope: PyTree  # a subgradient of the proximal term, at the point that was asked for
    first: Sample
    pairs: Pairs


class _Control(NamedTuple):
    step_size: Array
    value: Array  # of f at the base
    objective: Array
    descended: Array  # how far f has fallen in all
    length: Array  # of the move that was asked for
    rejections: Array  # in a row
    triangle: Triangle


class _Orders(NamedTuple):
    kept: Array
    has_pair: Array
    reach: Array  # the longest move allowed
    stretch: Array  # make the move that long
    plain: Array  # take a plain proximal step


@settings
class QuasiNewton(Minimiser):
    memory: int = static()

    # After a residual that looks small, the next steps may yet find a flat direction.
    _confirmations: ClassVar[int] = 3

    @property
    def _rounds_residual(self) -> bool:
        return self.has_prox

    def _first_store(self, x0: PyTree) -> _Store:
        blank, zero = descent.blank_sample(x0), history.read(history.zeros(x0, 1), 0)
        pairs = Pairs(history.zeros(x0, self.memory), history.zeros(x0, self.memory))
        return _Store(blank, zero, zero if self.has_prox else None, blank, pairs)

    def _first_control(self, dtype: Any) -> _Control:
        zero, unknown = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        triangle = secant_pairs.empty_triangle(self.memory, dtype)
        return _Control(self._first_step(dtype), zero, unknown, zero, zero, jnp.int32(0), triangle)

    def _inspect(self, step: Array, store: _Store, control: _Control, found: Evaluation) -> Clues:
        clues, move = (
            descent.compare(found, store.base, store.first),
            _trees.subtract(found.x, store.base.x),
        )
        return clues._replace(
            more=_trees.inner(store.penalty_slope, move) if self.has_prox else 0.0
        )

    def _judge(
        self, control: _Control, step: Array, reading: Reading
    ) -> tuple[_Control, Report, _Orders]:
        clues, is_first = reading.clues, step == 0
        finite = descent.is_finite(reading)
        secant = jax.tree.map(lambda number: jnp.where(finite, number, 0), clues.secant)
        value = jnp.where(finite, clues.value, control.value)
        line = _along_the_move(control, secant, value, clues.more, reading.eps)
        falls = line.rise <= _ARMIJO * jnp.minimum(line.first_slope, 0)
        was_plain = self.has_prox & (control.rejections >= _TRIES)
        objective = control.objective if reading.objective is None else reading.objective
        if reading.objective is not None:
            guarded = ~is_first & ~was_plain & jnp.isfinite(control.objective)
            finite &= jnp.isfinite(objective) | ~guarded
            falls &= (
                objective <= objective_limit(control.objective, _VALUE_ULPS * reading.eps)
            ) | ~guarded
        falls |= is_first | (was_plain & (self.given_step is not None))
        kept = finite & falls

        shrink = jnp.where(finite, _shrinkage(line), 0.1)
        fitted, step_size = descent.inverse_curvature(secant), clues.step_size
        if self.given_step is None:
            # Only a plain step's failure is the step size's fault; else the curvature decides.
            shorter = jnp.maximum(shrink * step_size, jnp.where(was_plain, 0, fitted))
            # A move that was lost in rounding says nothing of the curvature.
            longer = jnp.minimum(fitted, jnp.where(secant.length > 0, _STEP_GROWTH, 1) * step_size)
            wanted = jnp.where(kept, longer, jnp.minimum(shorter, step_size))
            step_size = bounded(jnp.where(is_first, step_size, wanted))
        rejections = jnp.where(kept, 0, control.rejections + 1)
        reach = jnp.where(kept, _MOVE_GROWTH * control.length, shrink * control.length)
        orders = _Orders(
            kept=kept,
            has_pair=kept & ~is_first,
            reach=bounded(jnp.where(is_first, jnp.inf, reach)),
            stretch=kept & ~is_first & (line.last_slope <= _STILL_STEEP * line.first_slope),
            plain=self.has_prox & (rejections >= _TRIES),
        )
        drop = jnp.where(kept & ~is_first, jnp.maximum(control.value - value, 0), 0)
        control = control._replace(
            step_size=step_size,
            value=jnp.where(kept, value, control.value),
            objective=jnp.where(kept & jnp.isfinite(objective), objective, control.objective),
            descended=control.descended + drop,
            rejections=rejections,
        )
        outcome = first_outcome(
            (~finite, Outcome.REJECTED_NONFINITE),
            (~kept, Outcome.REJECTED_OBJECTIVE),
            (~is_first & ~was_plain, Outcome.ACCEPTED),
        )
        # Until a move has measured the curvature, the step and so the residual are only guesses.
        one, measured = jnp.ones_like(value), (step > 1) | (self.given_step is not None)
        first_norm = clues.first_norm
        if first_norm is not None:
            first_norm = jnp.where(is_first, reading.norm, first_norm)
        report = Report(
            outcome,
            one,
            one,
            jnp.asarray(False),
            is_first & ~finite,
            measured,
            clues.step_size,
            first_norm,
        )
        return control, report, orders

    def _propose(
        self,
        step: Array,
        store: _Store,
        control: _Control,
        orders: _Orders,
        found: Evaluation,
        weights: Any = None,
    ) -> tuple[PyTree, _Store, _Control]:
        ops, now = _trees.backend(found.x), found.details
        here, pull = Sample(found.x, now.gradient), _trees.scale(found.residual, -1 / now.step_size)
        move, length = descent.unit(_trees.subtract(found.x, store.base.x))
        turn, turn_norm = descent.unit(_trees.subtract(pull, store.pull))
        pairs = history.write(store.pairs, control.triangle.slot, Pairs(move, turn))
        products = _trees.stacked_products(pairs.moves, turn)
        triangle = ops.small(_with_pair, control, products, length, turn_norm, orders.has_pair)

        base, pull = ops.replace_if(orders.kept, (here, pull), (store.base, store.pull))
        first = (
            ops.replace_if(step == 0, here, store.first) if now.needs_first_norm else store.first
        )
        direction, length = descent.unit(secant_pairs.times_inverse_hessian(pairs, triangle, pull))
        length = ops.xp.where(orders.stretch, orders.reach, ops.xp.fmin(length, orders.reach))
        move, penalty_slope = _trees.scale(direction, -length), None
        if not self.has_prox:
            x_next = _trees.add(base.x, move)
        else:
            # If `prox` acts as it did at the base, it takes this aim to the quasi-Newton point.
            correction = _trees.add(move, _trees.scale(pull, control.step_size))
            correction = _trees.scale(correction, ops.xp.where(orders.plain, 0, 1))
            aim = _trees.add(
                descent.descend(base.x, base.gradient, control.step_size, None), correction
            )
            x_next = now.prox(aim, control.step_size)
            penalty_slope = _trees.scale(_trees.subtract(aim, x_next), 1 / control.step_size)
        store = _Store(base, pull, penalty_slope, first, pairs)
        return x_next, store, control._replace(length=length, triangle=triangle)


class _Line(NamedTuple):
    """The objective along a move, from 0 to 1. With `prox` it is a bound from above."""

    rise: Array
    first_slope: Array
    last_slope: Array


def _along_the_move(
    control: _Control, secant: descent.Secant, value: Array, penalty_rise: Array, eps: float
) -> _Line:
    first = secant.slope * secant.length + penalty_rise
    last = first + secant.length * secant.cosine * secant.turn
    change = value - control.value
    # Values drown in rounding long before slopes do. They also may where `f` cancels to near zero.
    drowned = jnp.abs(change) <= _VALUE_ULPS * eps * jnp.abs(value)
    beyond_slopes = jnp.abs(change + penalty_rise) > 4 * jnp.maximum(jnp.abs(first), jnp.abs(last))
    drowned |= beyond_slopes & (jnp.abs(change) <= eps**0.5 * control.descended)
    return _Line(jnp.where(drowned, (first + last) / 2, change + penalty_rise), first, last)


def _shrinkage(line: _Line) -> Array:
    """To the minimum of a parabola; to no less than a tenth, unless the last slope bears it out."""
    bend = 2 * (line.rise - line.first_slope)
    is_parabola = jnp.abs(line.last_slope - line.first_slope - bend) < 0.1 * bend
    least = jnp.where(is_parabola & (line.first_slope < 0), 1e-8, jnp.full_like(bend, 0.1))
    return jnp.clip(-line.first_slope * _trees.reciprocal(bend), least, 0.5)


def _with_pair(
    control: _Control, products: Array, length: Array, turn: Array, kept: Array
) -> Triangle:
    triangle = control.triangle
    cosine = products[triangle.slot]
    usable = kept & (cosine > _trees.limits(cosine.dtype)[0] ** 0.5) & jnp.isfinite(turn)
    triangle = secant_pairs.with_pair(
        triangle, products, bounded(length * _trees.reciprocal(turn)), usable
    )
    has_pairs = jnp.any(triangle.inverse != 0)
    return triangle._replace(gamma=jnp.where(has_pairs, triangle.gamma, control.step_size))
