"""The constrained Chebyshev problem as a linear programme, solved by exchanging constraints.

Write `p(x) = rho^k q(2 x / rho - 1)`, with `q` in the Chebyshev basis, where it is well scaled.
We minimise `t` subject to `p(1) = 1` and two infinite or huge families of inequalities:

- `+-q(u) <= t` at every point `u` of `[-1, 1]`;
- for every set of monomials, minus the sum of their coefficients is at most `(C - 1) / 2`.

The dual simplex method holds `k + 1` of them tight, and swaps in the most violated one. It starts
at the Chebyshev polynomial, and `t` is a lower bound all the way. Arrays may carry lanes.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from jaxcaa._arrays.batching import while_in_lanes
from jaxcaa._arrays.xp import first_largest, row_index

_CELLS_PER_DEGREE = 3
_NEWTON_STEPS = 3
# Beyond this degree, float32 loses the inverse over the long chain of rank-one updates.
_FLOAT32_DEGREE = 8


class Basis(NamedTuple):
    """The tight constraints `rows @ (q, t) = right`. Row 0 is `p(1) = 1`, and never leaves."""

    rows: Array
    right: Array
    inverse: Array
    points: Array  # u, for the rows that are points
    signs: Array  # of q there; 0 for the other rows
    steps: Array
    done: Array

    def solution(self) -> Array:
        first = _times(self.inverse, self.right)
        return first + _times(self.inverse, self.right - _times(self.rows, first))

    def combination(self, row: Array) -> Array:
        """The weights that make `row` from the rows."""
        rows = self.rows.swapaxes(0, 1)
        inverse = self.inverse.swapaxes(0, 1)
        first = _times(inverse, row)
        return first + _times(inverse, row - _times(rows, first))

    def multipliers(self) -> Array:
        is_t = row_index(self.right) == len(self.right) - 1
        return self.combination(jnp.where(is_t, -jnp.ones_like(self.right), 0))


def chebyshev_to_monomials(k: int) -> np.ndarray:
    """Column `j` holds the coefficients of the Chebyshev polynomial of degree `j` on `[0, 1]`."""
    matrix = np.zeros((k + 1, k + 1))
    for j in range(k + 1):
        matrix[: j + 1, j] = Chebyshev.basis(j, [0, 1]).convert(kind=Polynomial).coef
    return matrix


def monomial_map(rho: Array, k: int) -> Array:
    """The matrix from `q` to the coefficients of `p`."""
    powers = jnp.stack([rho ** (k - i) for i in range(k + 1)])
    return powers[:, None] * _constant(chebyshev_to_monomials(k), rho)


class Optimum(NamedTuple):
    q: Array
    t: Array  # NaN if the exchange did not finish
    multipliers: Array  # this and the rest are for the tight inequalities
    points: Array
    signs: Array


def solve(C: Array, rho: Array, k: int) -> Optimum:
    wide = k > _FLOAT32_DEGREE
    with jax.enable_x64(True) if wide else contextlib.nullcontext():
        dtype = jnp.float64 if wide else C.dtype
        basis = _optimal_basis(C.astype(dtype), rho.astype(dtype), k)
        solution = basis.solution()
        t = jnp.where(basis.done, solution[-1], jnp.nan)
        parts = solution[:-1], t, basis.multipliers()[1:], basis.points[1:], basis.signs[1:]
        return Optimum(*(part.astype(C.dtype) for part in parts))


def _optimal_basis(C: Array, rho: Array, k: int) -> Basis:
    to_monomials = monomial_map(rho, k)
    allowance = (C - 1) / 2
    eps = jnp.finfo(C.dtype).eps

    def exchange(basis: Basis) -> Basis:
        solution = basis.solution()
        q = solution[:-1]
        t = solution[-1]
        point, value = _highest_point(q)
        overshoot = jnp.abs(value) - t - 4 * (k + 1) * eps * jnp.abs(value)

        terms = to_monomials * q
        coefficients = jnp.sum(terms, 1)
        rounding = 2 * eps * jnp.sum(jnp.abs(terms), 1)
        negative = coefficients < -rounding
        mass = -jnp.sum(jnp.where(negative, coefficients + rounding, 0), 0)
        take_set = (mass > allowance) & ((mass - allowance) * jnp.abs(value) > overshoot * mass)

        sign = jnp.where(take_set, 0, jnp.sign(value))
        set_row = -jnp.sum(jnp.where(negative[:, None], to_monomials, 0), 0)
        row = jnp.where(take_set, set_row, sign * _chebyshev_row(point, k))
        row = jnp.concatenate([row, -jnp.abs(sign)[None]])

        weights = basis.combination(row)
        may_leave = (weights > 0) & (row_index(weights) > 0)
        # Where rounding has left a multiplier negative, the ratio test treats it as nearly zero.
        ratios = jnp.abs(basis.multipliers()) / jnp.where(may_leave, weights, 1)
        leaves = first_largest(jnp.where(may_leave, -ratios, -jnp.inf))
        done = ~(take_set | (overshoot > 0)) | ~jnp.any(may_leave, 0)
        leaves &= ~done

        pivot = jnp.where(done, 1, jnp.sum(jnp.where(leaves, weights, 0), 0))
        column = jnp.sum(jnp.where(leaves, basis.inverse, 0), 1) / pivot
        return Basis(
            rows=jnp.where(leaves[:, None], row, basis.rows),
            right=jnp.where(leaves, jnp.where(take_set, allowance, 0), basis.right),
            inverse=jnp.where(leaves, column[:, None], basis.inverse - column[:, None] * weights),
            points=jnp.where(leaves, point, basis.points),
            signs=jnp.where(leaves, sign, basis.signs),
            steps=basis.steps + 1,
            done=done,
        )

    start = _chebyshev_basis(rho, k)
    return while_in_lanes(lambda basis: ~basis.done & (basis.steps < 50 * k), exchange, start)


def _chebyshev_basis(rho: Array, k: int) -> Basis:
    """The alternation points of `T_k`, which are optimal without a bound on the norm."""
    # p(1) by the recurrence: as a sum of coefficients it would lose digits in proportion to C_*.
    scaled = [jnp.ones_like(rho), 2 - rho]
    for _ in range(k - 1):
        scaled.append(2 * (2 - rho) * scaled[-1] - rho**2 * scaled[-2])
    at_one = jnp.stack([rho ** (k - j) * value for j, value in enumerate(scaled)])
    points = np.cos(np.pi * np.arange(k + 1) / k)
    signs = (-1.0) ** np.arange(k + 1)
    values = signs[:, None] * chebyshev.chebvander(points, k)
    fixed = np.block([[np.zeros(k + 1), 1], [values, -np.ones((k + 1, 1))]])
    # `fixed` has `t = 1` for its first row. One rank-one update puts `p(1) = 1` there.
    row = jnp.concatenate([at_one, jnp.zeros_like(rho)[None]])
    is_first = row_index(row) == 0
    inverse = _constant(np.linalg.inv(fixed), rho)
    weights = jnp.sum(row[:, None] * inverse, 0)
    column = inverse[:, :1] / weights[0]

    def with_first(first: float, rest: np.ndarray) -> Array:
        return jnp.zeros_like(row) + _constant(np.append(first, rest), rho)

    return Basis(
        rows=jnp.where(is_first[:, None], row, _constant(fixed, rho)),
        right=with_first(1, 0 * points),
        inverse=jnp.where(is_first, column, inverse - column * weights),
        points=with_first(0, points),
        signs=with_first(0, signs),
        steps=jnp.zeros_like(rho, jnp.int32),
        done=jnp.zeros_like(rho, bool),
    )


def _highest_point(q: Array) -> tuple[Array, Array]:
    """Where `|q|` is largest, and `q` there, by Newton's method in cells narrower than any peak."""
    k = len(q) - 1
    edges = -np.cos(np.linspace(0, np.pi, _CELLS_PER_DEGREE * k + 1))
    low = _constant(edges[:-1], q[0])
    high = _constant(edges[1:], q[0])
    derivative = np.pad(chebyshev.chebder(np.eye(k + 1)), ((0, 1), (0, 0)))
    slope = _times(_constant(derivative, q[0]), q)
    bend = _times(_constant(derivative, q[0]), slope)
    middle = (low + high) / 2
    side = jnp.sign(evaluate(q, middle))

    def climb(_: int, u: Array) -> Array:
        rise = side * evaluate(slope[:k], u)
        curvature = side * evaluate(bend[: max(k - 1, 1)], u)
        return jnp.clip(u + rise / jnp.maximum(-curvature, jnp.finfo(u.dtype).tiny), low, high)

    u = jax.lax.fori_loop(0, _NEWTON_STEPS, climb, jnp.broadcast_to(middle, side.shape))
    values = evaluate(q, u)
    best = first_largest(jnp.abs(values))
    return jnp.sum(jnp.where(best, u, 0), 0), jnp.sum(jnp.where(best, values, 0), 0)


def evaluate(q: Array, u: Array) -> Array:
    """Clenshaw's recurrence."""
    later = latest = jnp.zeros_like(u)
    for j in range(len(q) - 1, 0, -1):
        later, latest = latest, q[j] + 2 * u * latest - later
    return q[0] + u * latest - later


def _chebyshev_row(u: Array, k: int) -> Array:
    values = [jnp.ones_like(u), u]
    for _ in range(k - 1):
        values.append(2 * u * values[-1] - values[-2])
    return jnp.stack(values)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector, 1)


def _constant(values: np.ndarray, lanes: Array) -> Array:
    return jnp.asarray(values.reshape(values.shape + (1,) * lanes.ndim), lanes.dtype)
