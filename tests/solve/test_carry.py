"""`carry` passes from each evaluation to the next, and is never mixed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import Outcome, Status, fixed_point

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")
both_loops = pytest.mark.parametrize("jit", [True, False], ids=["jax", "numpy"])
RATES = np.linspace(0, 0.95, 12)


def counted(x, count, rates):
    return rates * x + 1, count + 1


@both_loops
def test_it_passes_on_in_any_dtype_and_changes_no_step(dtype, close, jit):
    rates, x0 = RATES.astype(dtype), np.zeros(12, dtype)

    def fn(x, carry):
        new = {"count": carry["count"] + 1, "odd": ~carry["odd"], "x": x}
        return rates * x + 1, new | {"key": jax.random.split(carry["key"])[0]}

    key = jax.random.key(0)
    first = {"count": np.uint8(0), "odd": False, "x": x0, "key": key}
    sol = fixed_point(fn, x0, carry=first, jit=jit)
    assert sol.converged
    assert sol.num_evals == fixed_point(lambda x: rates * x + 1, x0, jit=jit).num_evals
    close(sol.value, 1 / (1 - RATES))
    assert (sol.aux["count"], sol.aux["count"].dtype) == (sol.num_evals, np.uint8)
    assert sol.aux["odd"] == sol.num_evals % 2
    np.testing.assert_array_equal(sol.aux["x"], sol.value)
    for _ in range(sol.num_evals):
        key = jax.random.split(key)[0]
    assert sol.aux["key"] == key


@both_loops
def test_a_failed_solve_returns_the_carry_of_its_best_point(jit):
    fn = lambda x, count: (x + 1 + (count - 3.0) ** 2, count + 1)
    sol = fixed_point(fn, 0.0, carry=0, method=jaxcaa.Plain(), max_evals=9, jit=jit)
    assert (sol.status, sol.residual_norm, sol.aux) == (Status.MAX_EVALS, 1, 4)


@pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize("method", [None, jaxcaa.Restarted(2, 1e3)], ids=["default", "restarted"])
def test_the_carry_of_an_evaluation_that_is_not_finite_is_dropped(jit, method):
    xp = jnp if jit else np

    def fn(x, carry):
        step = xp.where(x > 0.999, xp.tanh(x - 1), np.nan) + 0 * carry[1]
        return x - 0.1 * step, (carry[0] + 1, step)

    sol = fixed_point(fn, 2.0, carry=(0, 0.0), method=method, trace=True, jit=jit)
    dropped = np.sum(sol.trace.outcome == Outcome.REJECTED_NONFINITE)
    assert sol.converged
    assert dropped > 0
    assert sol.aux[0] == sol.num_evals - dropped


def test_a_numpy_map_may_write_into_its_carry():
    def fn(x, seen):
        seen[...] = x
        return np.cos(x), seen

    first = np.zeros(2)
    sol = fixed_point(fn, np.ones(2), carry=first, jit=False)
    np.testing.assert_array_equal(sol.aux, sol.value)
    assert not first.any()


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own(close):
    def solve(scale, key):
        fn = lambda x, carry: (scale * RATES * x + 1, (carry[0] + 1, carry[1]))
        return fixed_point(fn, jnp.zeros(12), carry=(0, key))

    scales, keys = jnp.linspace(0.1, 1, 1500), jax.random.split(jax.random.key(0), 1500)
    sol = jax.vmap(solve)(scales, keys)
    close(sol.value, 1 / (1 - np.outer(scales, RATES)))
    assert len(np.unique(sol.num_evals)) > 1
    np.testing.assert_array_equal(sol.aux[0], sol.num_evals)
    assert (sol.aux[1] == keys).all()


@pytest.mark.slow
def test_a_derivative_flows_through_it(dtype, close):
    def solve(a, first=0.0):
        # The offset is 1 at the first evaluation, and 3 from the third on. Its slope in a is 1.
        def fn(x, carry):
            offset, count, key = carry
            new = jnp.minimum(offset + 1, 3) + (a - jax.lax.stop_gradient(a)), count + 1, key
            return a * x + offset, new

        return fixed_point(fn, 0.0, carry=(first + 1, 0, jax.random.key(0)))

    value = lambda *given: solve(*given).value
    close(jax.grad(value, (0, 1))(0.5, 0.0), (14, 0))
    close(jax.jit(jax.hessian(value))(0.5), 56)


@pytest.mark.slow
def test_the_gradient_through_a_warm_started_inner_solver(dtype, close):
    matrix = np.diag(np.linspace(1, 9, 8)) + 0.1

    def total(b):
        def fn(x, last):
            solve = jax.scipy.sparse.linalg.cg
            u = solve(lambda v: matrix @ v, 0.9 * x + b, last, tol=10 * np.finfo(dtype).eps)[0]
            return u, u

        sol = fixed_point(fn, jnp.zeros(8), carry=jnp.zeros(8))
        return sol.value.sum() + sol.aux.sum()

    close(jax.grad(total)(jnp.ones(8)), 2 * np.linalg.solve(matrix - 0.9 * np.eye(8), np.ones(8)))


@pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
def test_with_limits_a_history_and_a_stop(x64, jit):
    x0, options = np.zeros(12), {"carry": 0, "upper": 10, "jit": jit}
    cold = fixed_point(counted, x0, (RATES,), history=jaxcaa.empty_history(x0), **options)
    warm = fixed_point(counted, x0, (RATES,), history=cold.history, **options)
    np.testing.assert_allclose(warm.value, np.minimum(1 / (1 - RATES), 10), 1e-7)
    alone = fixed_point(lambda x: RATES * x + 1, x0, history=cold.history, upper=10, jit=jit)
    assert warm.aux == warm.num_evals == alone.num_evals
    sol = fixed_point(counted, x0, (RATES,), stop=lambda x, fx, count: count == 5, **options)
    assert (sol.converged, sol.num_evals) == (True, 5)


def test_with_jit_disabled():
    fn = lambda x, carry: (jnp.cos(x), (carry[0] + 1, jax.random.split(carry[1])[0]))
    with jax.disable_jit():
        sol = fixed_point(fn, 1.0, carry=(0, jax.random.key(0)))
    assert sol.converged
    assert sol.aux[0] == sol.num_evals


@both_loops
@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda x, c: (x, c), {"carry": 0, "has_aux": True}, "carry takes the place of has_aux"),
        (lambda x, c: x, {"carry": 0}, r"must return a pair \(F\(x\), carry\)"),
        (lambda x, c: (x, [c]), {"carry": 0}, "must have the structure of carry"),
        (lambda x, c: (x, {"u": x}), {"carry": {"u": 0.0}}, r"carry\['u'\] has shape \(\), but"),
        (lambda x, c: (x, x[0]), {"carry": 0}, "has dtype int.*, but fn returns it as float32"),
        (lambda x, c: (x, 0), {"carry": jax.random.key(0)}, "has dtype key"),
        (lambda x, c: (x, c), {"carry": ["cg"]}, r"carry\[0\] must be a number, an array or"),
    ],
)
def test_mistakes(jit, fn, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fixed_point(fn, np.ones(3, "float32"), jit=jit, **options)


@pytest.mark.slow
def test_a_carry_from_a_loop_that_has_no_reverse_mode(dtype, close):
    """The map polishes the loop's root by one Newton step, which gives it its derivative."""
    tolerance = 80 * np.finfo(dtype).eps  # that derivative is only as accurate as the root

    def fn(x, root, a):
        newton = lambda r: (r + (a + x) / r) / 2
        root = jax.lax.while_loop(lambda r: abs(r * r - a - x) > tolerance, newton, root)
        return newton(jax.lax.stop_gradient(root)), root

    value = lambda a: fixed_point(fn, 1.0, (a,), carry=1.0).value
    close(jax.grad(value)(2.0), 1 / 3)
    close(jax.jit(jax.grad(jax.jit(value)))(2.0), 1 / 3)
