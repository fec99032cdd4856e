"""A seeded part of the comparison with plain iteration, and of that with Pulay mixing."""

import numpy as np
import pytest

import jaxcaa
from bench import against_plain, overshoot, report
from bench.against_plain import ALL_FAMILIES, CASES
from bench.problems.overshooting import OVERSHOOTING, broyden_tridiagonal, screened_charges

pytestmark = pytest.mark.usefixtures("lenient")
QUICK = {"history, limits": "float64", "vmap, limits": "float32"}
slow = lambda case, dtype: () if QUICK.get(case) == dtype else pytest.mark.slow


def misses(found, dtype):
    """In float32, a solve that crosses a flat region may stall at the very answer, as it cannot
    rule out an error of 1% there. Plain iteration is not asked to know that it has converged."""
    stalls_at_the_answer = (found.status == jaxcaa.Status.STALLED.code) & (found.error <= 1e-4)
    return found.lost() & ~(stalls_at_the_answer & (dtype == "float32")) | found.wrong(dtype)


@pytest.mark.parametrize(
    ("case", "dtype"),
    [pytest.param(c, d, marks=slow(c, d)) for c in CASES for d in ("float64", "float32")],
)
def test_we_solve_what_plain_iteration_solves(case, dtype):
    """Where a case has two degrees, each dtype gets one, and the next case has them swapped."""
    degrees = CASES[case].degrees
    degree = degrees[(list(CASES).index(case) + (dtype == "float64") + 1) % len(degrees)]
    case = CASES[case]._replace(count=max(CASES[case].count // 8, 1), degree=degree)
    found = against_plain.compare(case, dtype, sorted(ALL_FAMILIES), seed=2)
    assert np.mean([each.plain_evals <= against_plain.MAX_EVALS for each in found.values()]) > 0.5
    missed = [name for name, each in found.items() for row in misses(each, dtype) if row.any()]
    # In float32 a few problems in a thousand are missed, and rounding decides which.
    assert len(missed) <= (dtype == "float32"), missed


@pytest.mark.slow
def test_many_angles_at_once():
    case = CASES["6 unknowns"]._replace(loop="numpy", count=150)
    [found] = against_plain.compare(case, "float64", ["angles"], seed=2).values()
    assert not misses(found, "float64").any()


@pytest.mark.slow
def test_maps_that_overshoot_take_no_longer_than_with_tuned_pulay_mixing():
    ratios = []
    with np.errstate(all="ignore"):
        for make in OVERSHOOTING.values():
            ours, theirs = overshoot.by_jaxcaa(*make()), overshoot.by_pulay(*make(), 20, 0.2)
            assert ours < np.inf
            ratios += [ours / theirs] if theirs < np.inf else []
    assert len(ratios) >= 10
    assert report.geometric_mean(ratios) <= 1.25


@pytest.mark.parametrize("sign", [1, -1], ids=["to inf", "to -inf"])
def test_plain_steps_that_blow_up_are_shortened(sign):
    fn, x0 = broyden_tridiagonal(10)
    with np.errstate(all="ignore"):
        sol = jaxcaa.fixed_point(lambda x: sign * fn(sign * x), sign * x0, jit=False)
    assert sol.converged
    assert sol.num_evals < 60
    assert sign * sol.value[0] == pytest.approx(-0.570722, abs=1e-6)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("size", [3, 3000])
@pytest.mark.slow
def test_a_first_step_that_leaves_the_domain_is_shortened(dtype, close, jit, size):
    wanted = np.linspace(1, 2, size, dtype=dtype)
    with np.errstate(all="ignore"):
        sol = jaxcaa.fixed_point(lambda x: x - 20 * (x**0.5 - wanted), 9 + 0 * wanted, jit=jit)
    assert sol.converged
    close(sol.value, wanted**2)


def test_a_long_field_is_damped_too():
    fn, x0 = screened_charges(64, 3)
    with np.errstate(all="ignore"):
        assert overshoot.by_jaxcaa(fn, x0) <= 1.5 * overshoot.by_pulay(fn, x0, 10, 0.1)


@pytest.mark.slow
def test_a_long_solve_sees_an_overshoot_before_its_turn_to_mix():
    """It mixes at every fourth step, and by then plain steps would have overflowed."""
    start = np.linspace(2, 3, 3000, dtype="float32")
    # The map's own rounding, 1,200 eps, is above what the default stop asks of the residual.
    fn = lambda x: x - 300 * (x**3 + x - 2)
    sol = jaxcaa.fixed_point(fn, start, rtol=1e-6, trace=True, max_evals=200)
    assert sol.converged
    np.testing.assert_allclose(sol.value, 1, 1e-4)
    assert jaxcaa.Outcome.REJECTED_NONFINITE not in np.asarray(sol.trace.outcome)
