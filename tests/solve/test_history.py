"""A history saves evaluations over a sequence, and is never more than advice."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench import sequences
from bench.problems import contractions, drifting
from bench.problems.sequences import SEQUENCES
from jaxcaa import Status, empty_history, fixed_point
from jaxcaa._history import predicting
from jaxcaa._history.history import sketched
from tests.lasso import lasso_problem

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")
RNG = np.random.default_rng(0)
N = 24
RATES = 1 - np.geomspace(0.01, 1, N)
SIDES = RNG.normal(size=(8, N))


def symmetric(seed, rates=RATES):
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(rates),) * 2))[0]
    return axes * rates @ axes.T


def affine(x, matrix, b):
    return matrix @ x + b


def run(problems, x, history, fn=affine, **options):
    solutions = []
    for args in problems:
        solutions.append(sol := fixed_point(fn, x, args, history=history, **options))
        x, history = sol.value, sol.history
    return solutions


def total(solutions):
    assert all(sol.converged for sol in solutions)
    return sum(int(sol.num_evals) for sol in solutions)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False], ids=["jax", "numpy"])
@pytest.mark.parametrize("size", [None, 16])
def test_one_operator_and_many_sides(dtype, jit, size, compiled_window):
    matrix, x0 = symmetric(0), np.zeros(N, dtype)
    problems = [(matrix.astype(dtype), b.astype(dtype)) for b in SIDES]
    cold, hot = (run(problems, x0, h, jit=jit) for h in (None, empty_history(x0, size)))
    assert cold[0].history is None
    assert total(hot[4:]) < total(cold[4:]) / 3
    expected = np.linalg.solve(np.eye(N) - matrix, SIDES[-1])
    assert abs(hot[-1].value - expected).max() < 2e-4 * abs(expected).max()
    types = lambda history: jax.tree.map(lambda a: (a.shape, a.dtype), history)
    assert types(hot[-1].history) == types(empty_history(x0, size))


def test_an_empty_or_broken_history_changes_no_step():
    x0, args = np.zeros(N), (symmetric(0), SIDES[0])
    plain = fixed_point(affine, x0, args, jit=False)
    for size in (None, 8):
        for value in (0, np.nan, np.inf):
            history = empty_history(x0, size)
            history = jax.tree.map(lambda a, value=value: a + value, history)
            sol = fixed_point(affine, x0, args, history=history, jit=False)
            assert sol.num_evals == plain.num_evals
            np.testing.assert_array_equal(sol.value, plain.value)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(sol.history))


def test_unrelated_problems_cost_little_and_a_jump_is_forgotten():
    x0 = np.zeros(N)
    unrelated = [(symmetric(i), b) for i, b in enumerate(SIDES)]
    cold, hot = (run(unrelated, x0, h, jit=False) for h in (None, empty_history(x0)))
    assert total(hot) <= 1.1 * total(cold)
    after = run([(symmetric(99), b) for b in SIDES], x0, hot[-1].history, jit=False)
    assert after[-1].num_evals < after[0].num_evals / 4


def test_a_failed_solve_leaves_a_history_that_does_no_harm():
    x0, args = np.zeros(N), (symmetric(0), SIDES[0])
    cold = fixed_point(affine, x0, args, jit=False)
    for fn in (lambda x: x * np.nan, lambda x: x + 1, lambda x: np.sqrt(x + 1) - 9):
        with np.errstate(invalid="ignore"):
            failed = fixed_point(fn, x0, history=empty_history(x0), max_evals=200, jit=False)
        assert not failed.converged
        sol = fixed_point(affine, x0, args, history=failed.history, jit=False)
        assert total([sol]) <= cold.num_evals + 6
        np.testing.assert_allclose(sol.value, cold.value, atol=1e-6)


def test_a_short_solve_has_an_honest_estimate():
    """The residual is at rounding level, and shows nothing of how slow the map is."""
    rates, x0 = np.array([0.5, 1 - 1e-4], "float32"), np.zeros(2, "float32")
    fn = lambda x, b: rates * x + (1 - rates) * b
    history = run([(np.float32(b),) for b in (3, 2, 1)], x0, empty_history(x0), fn, jit=False)
    start = np.array([1, 1.003], "float32")
    cold, hot = (
        fixed_point(fn, start, (np.float32(1),), history=h, jit=False)
        for h in (None, history[-1].history)
    )
    assert cold.error_estimate >= abs(cold.value - 1).max()
    assert hot.num_evals <= 3
    assert hot.error_estimate >= 0.5 * abs(hot.value - 1).max()


def test_the_worst_case_with_any_history():
    """After `16 j + 1` evaluations, some residual is at most `max(rho, 1/2) ** j` of the first."""
    rng, rho, x0 = np.random.default_rng(1), 0.6, np.zeros(N)
    for scale in np.geomspace(1e-2, 1e4, 13):
        turn = np.linalg.qr(rng.normal(size=(N, N)))[0]
        history = empty_history(x0)._replace(moves=scale * rng.normal(size=(N, N)))
        fn = lambda x, turn=turn: rho * turn @ np.abs(x - 1)
        options = {"rtol": 0, "atol": 0, "max_evals": 161, "trace": True, "jit": False}
        norms = np.fmin.accumulate(fixed_point(fn, x0, history=history, **options).trace[0])
        assert (norms[::16] <= norms[0] * rho ** np.arange(11)).all()


def test_plain_steps_go_on_while_a_trusted_history_gains_nothing(monkeypatch):
    monkeypatch.setattr(predicting, "_IGNORED", np.inf)
    history = empty_history(np.zeros(N))._replace(moves=np.eye(N))
    # It takes back nearly all of every step.
    undo = np.array([-0.999999 * sketched(history, row) for row in np.eye(N)]).T
    options = {
        "history": history._replace(moves=undo),
        "trace": True,
        "max_evals": 33,
        "jit": False,
    }
    method = jaxcaa.Adaptive(max_C=1)
    norms = fixed_point(lambda x: x / 2 + 1, np.zeros(N), method=method, **options).trace[0]
    assert np.nanmin(norms) <= norms[0] / 4


def test_a_history_does_not_lead_to_a_repelling_point():
    """As the gain passes 1, the root near zero becomes one that plain steps leave."""
    fn = lambda x, gain: np.tanh(gain * x + 1e-3)
    gains = [(g,) for g in (0.5, 0.8, 0.95, 1.2)]
    sol = run(gains, np.zeros(1), empty_history(np.zeros(1)), fn, jit=False)[-1]
    assert sol.converged
    assert sol.value == pytest.approx(0.66, abs=0.01)


def test_leaves_in_other_units_and_complex_ones():
    matrix, units = symmetric(0), 1e8

    def fn(x, b):
        whole = matrix @ np.concatenate([x["a"] / units, x["z"].real, x["z"].imag]) + b
        return {"a": units * whole[:8], "z": whole[8:16] + 1j * whole[16:]}

    x0, problems = {"a": np.zeros(8), "z": np.zeros(8, complex)}, [(b,) for b in SIDES]
    cold, hot = (run(problems, x0, h, fn, jit=False) for h in (None, empty_history(x0)))
    assert total(hot[4:]) < total(cold[4:]) / 3
    np.testing.assert_allclose(hot[-1].value["z"], cold[-1].value["z"], atol=1e-6)


def test_with_limits_and_damping():
    matrix, x0 = symmetric(0), np.zeros(N)

    def fn(x, b):
        assert x.min() >= 0
        return matrix @ x + b

    problems = [(SIDES[0] + 0.01 * b,) for b in SIDES]
    options = {"lower": 0, "method": jaxcaa.Adaptive(damping=0.7), "jit": False}
    cold, hot = (run(problems, x0, h, fn, **options) for h in (None, empty_history(x0)))
    assert total(hot[2:]) < total(cold[2:]) / 1.5
    np.testing.assert_allclose(hot[-1].value, cold[-1].value, atol=1e-7)


def scanned(matrix, sides, size=None):
    def step(carry, b):
        sol = fixed_point(affine, carry[0], (matrix, b), history=carry[1])
        return (sol.value, sol.history), (sol.value, sol.num_evals)

    x0 = jnp.zeros(N)
    return jax.lax.scan(step, (x0, empty_history(x0, size)), sides)[1]


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 16])
def test_members_of_a_batch_keep_their_own_histories(x64, size):
    matrices = np.stack([symmetric(0), symmetric(1, RATES / 2), np.zeros((N, N))])
    values, counts = jax.vmap(scanned, (0, None, None))(matrices, SIDES, size)
    expected = np.linalg.solve(np.eye(N) - matrices, SIDES.T[None]).swapaxes(1, 2)
    np.testing.assert_allclose(values, expected, atol=1e-6)
    np.testing.assert_allclose(counts[1], scanned(matrices[1], SIDES, size)[1], atol=2)


@pytest.mark.slow
def test_gradients_are_those_without_a_history():
    matrix = symmetric(0, 0.9 * RATES)
    slopes = jax.grad(lambda sides: scanned(matrix, sides)[0][-1].sum())(jnp.asarray(SIDES))
    np.testing.assert_array_equal(slopes[:-1], 0)
    np.testing.assert_allclose(slopes[-1], np.linalg.solve(np.eye(N) - matrix, np.ones(N)), 0, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["implicit_steps_long", "demand_estimation", "coupled_tube"])
def test_sequences_of_the_benchmark(x64, name):
    fn, x0, settings = SEQUENCES[name]()
    cold, hot = (sequences.counts(fn, reuses, None, x0, settings[:12]) for reuses in (False, True))
    assert hot[3:].sum() < 0.75 * cold[3:].sum()


@pytest.mark.slow
def test_drifting_contractions_with_known_solutions(dtype):
    drawn = drifting.draw(50, (8, 4), np.dtype(dtype).name, seed=1)
    (values, converged, *_), problems = drifting.solve_all(drawn, (8, 4))
    right = contractions.is_right(contractions.errors(values, problems, (8, 4)), problems)
    assert not (converged & ~right).any()
    assert converged.mean() > 0.95


def test_the_record_of_a_solve_is_not_copied_at_each_step():
    x0 = jnp.zeros(5000)
    solve = jax.jit(lambda x, history: fixed_point(jnp.cos, x, history=history))
    program = solve.lower(x0, empty_history(x0, 20)).compile().as_text()
    operations = re.findall(r"= f32\[21,5000\]\S* ([\w-]+)\(", program)
    assert "dynamic-update-slice" in operations
    assert "copy" not in operations


def test_a_start_at_a_solution_of_zero():
    sol = fixed_point(lambda x: x / 2, jnp.zeros(3), history=empty_history(jnp.zeros(3)))
    assert (sol.converged, sol.num_evals) == (True, 1)


def test_mistakes():
    x0 = jnp.zeros(3)
    for options, message in (
        ({"history": empty_history(jnp.zeros(4))}, r"shape \(4,\), but x0 has shape \(3,\)"),
        ({"history": empty_history([x0])}, "structure"),
        ({"history": empty_history(x0.astype("complex64"))}, "dtype complex64"),
        ({"history": {"moves": x0}}, "must come from jaxcaa.empty_history"),
        ({"history": empty_history(x0), "method": jaxcaa.Plain()}, "method is Plain"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            fixed_point(jnp.cos, x0, **options)
    with pytest.raises(ValueError, match="size must be at least 1"):
        empty_history(x0, 0)
    together = lambda x: fixed_point(lambda x: jax.lax.pmean(x, "i"), x, history=empty_history(x))
    with pytest.raises(ValueError, match="exchanges values"):
        jax.vmap(together, axis_name="i")(x0)
    options = {"history": empty_history(x0), "max_evals": 1}
    assert fixed_point(jnp.cos, x0, **options).status == Status.MAX_EVALS


@pytest.mark.slow
def test_advice_that_leads_across_a_kink_is_given_up():
    """A lasso path. The history is right for the present zeros, and they change."""
    fn, penalties = lasso_problem()
    x0, path = np.zeros(100), [(p,) for p in penalties]
    cold, hot = (run(path, x0, h, fn, jit=False) for h in (None, empty_history(x0)))
    assert total(hot) < total(cold)


def test_after_a_history_has_misled_the_next_must_prove_itself():
    x0 = np.zeros(N)
    history = run([(symmetric(i), SIDES[i]) for i in range(2)], x0, empty_history(x0), jit=False)
    sol = fixed_point(affine, x0, (symmetric(2), SIDES[2]), history=history[-1].history, jit=False)
    assert sol.num_evals == fixed_point(affine, x0, (symmetric(2), SIDES[2]), jit=False).num_evals
