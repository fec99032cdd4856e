"""Limits, domains and histories keep what the map conserves, and find what plain steps find."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench import against_plain
from bench.problems.families import react, walk
from jaxcaa import fixed_point

pytestmark = pytest.mark.usefixtures("lenient")
both_loops = pytest.mark.parametrize("jit", [True, False], ids=["jax", "numpy"])


class Momentum(jaxcaa.Method):
    def init(self, x0):
        return x0

    def update(self, state, x, fx, *, objective=None):
        return fx + 0.9 * (x - state), x


def stationary(size, down, up):
    weights = (up / down) ** np.arange(size)
    return weights / weights.sum()


@pytest.mark.parametrize(
    "options",
    [
        {"lower": 0},
        {"lower": 0, "jit": False},
        {"lower": 0, "upper": 0.8, "jit": False},
        {"objective": lambda p: np.where(p.min() < 0, np.inf, 0), "jit": False},
        {"lower": 0, "method": jaxcaa.Restarted(5, 1e4), "jit": False},
        {"lower": 0, "method": Momentum(), "jit": False},
    ],
    ids=["jax", "numpy", "both limits", "objective", "restarted", "own method"],
)
def test_a_markov_chain_keeps_its_total(dtype, options):
    P = walk(30, {-1: 0.08, 1: 0.02}).astype(dtype)
    sol = fixed_point(lambda p: p @ P, np.full(30, 1 / 30, dtype), **options)
    assert sol.converged
    assert sol.value.min() >= 0
    atol = 1e-8 if dtype == np.float64 else 2e-3
    np.testing.assert_allclose(sol.value, stationary(30, 0.08, 0.02), atol=atol)


def chain_of_reactions():
    """Molecules of 1 to 12 atoms gain and lose one at a time. Detailed balance gives the answer."""
    atoms, ratio = np.arange(1, 13), 0.1
    change = np.eye(11, 12, 1) - np.eye(11, 12) - np.eye(12)[0]
    fn = lambda c: {"c": c["c"] + 0.02 * (ratio * c["c"][0] * c["c"][:-1] - c["c"][1:]) @ change}
    wanted = (0.8 * ratio) ** atoms / ratio
    return fn, np.full(12, atoms @ wanted / atoms.sum()), wanted


@pytest.mark.slow
@both_loops
def test_a_chain_of_reactions_keeps_its_atoms(x64, jit):
    fn, start, wanted = chain_of_reactions()
    sol = fixed_point(fn, {"c": start}, lower=0, jit=jit)
    assert sol.converged
    np.testing.assert_allclose(sol.value["c"], wanted, atol=1e-8)


@pytest.mark.slow
def test_escapes_at_tiny_residuals_do_not_amplify_the_rounding_of_a_sum(x64):
    fn, start, wanted = chain_of_reactions()
    starts = start * (1 + 1e-15 * np.random.default_rng(0).normal(size=(1000, 12)))
    sol = jax.lax.map(lambda c: fixed_point(fn, {"c": c}, lower=0), starts)
    assert np.mean(sol.converged) > 0.99
    assert np.mean(abs(np.array(sol.value["c"]) - wanted).max(1) > 1e-7) < 0.007


def test_complex_entries_keep_the_sums_of_both_parts(x64):
    P = walk(30, {-1: 0.08, 1: 0.02})
    start = np.full(30, 1 / 30) + 2j * np.eye(30)[-1]
    sol = fixed_point(lambda p: p @ P, start, lower=0, jit=False)
    np.testing.assert_allclose(sol.value, (1 + 2j) * stationary(30, 0.08, 0.02), atol=2e-8)


@pytest.mark.parametrize(
    ("jit", "lower", "parts"), [(True, None, 1), (False, None, 1), (False, 0, 1), (False, None, 2)]
)
@pytest.mark.slow
def test_a_history_keeps_a_sum(x64, jit, lower, parts):
    """In two parts, only the sum over both leaves is conserved."""
    xp = jnp if jit else np
    fn = lambda p, P: list((xp.stack(p, 1).ravel() @ P).reshape(-1, parts).T)
    p, counts = np.split(np.full(40, 1 / 40), parts), []
    history = jaxcaa.empty_history(p)
    for up in np.linspace(0.03, 0.045, 20):
        P = walk(40, {-1: 0.05, 1: up})
        sol = fixed_point(fn, p, (P,), history=history, lower=lower, jit=jit)
        p, history, counts = sol.value, sol.history, [*counts, int(sol.num_evals)]
        assert sol.converged
        np.testing.assert_allclose(np.stack(p, 1).ravel(), stationary(40, 0.05, up), atol=1e-8)
    assert np.median(counts) < counts[0] / 5


@pytest.mark.slow
def test_histories_keep_the_atoms_of_many_reactions(x64):
    """No residual shows their drift. 1% drift if large weights count like any others."""
    case = against_plain.CASES["history, limits"]._replace(count=2000)
    problems = against_plain.draw("reactions", case, "float64", seed=1)
    sequence = functools.partial(against_plain.by_jaxcaa, react, case)
    status, _, errors = jax.lax.map(sequence, problems)
    assert (status == jaxcaa.Status.CONVERGED.code).all()
    assert errors.max() <= 1e-6


@pytest.mark.slow
@both_loops
@pytest.mark.parametrize("side", [1, -1], ids=["lower", "upper"])
def test_a_warm_start_leaves_a_limit(dtype, jit, side):
    L = np.array([[0.7, 0.2, 0.1], [0.25, 0.5, 0.25], [0.1, 0.2, 0.7]], dtype).T
    fn, wanted = lambda p, d: p * (L.T @ (d / (L @ (side * p)))), np.array([0.3, 0.4, 0.3], dtype)
    options = {"lower" if side > 0 else "upper": 0, "jit": jit}
    first = fixed_point(
        fn, np.full(3, side / 3, dtype), (np.array([0.475, 0.05, 0.475]),), **options
    )
    assert abs(first.value[1]) < 1e-4
    # From the very fixed point on the limit, too, where the first residual is all rounding error.
    for start in (first.value, side * np.array([0.5, 1e-30, 0.5], dtype)):
        sol = fixed_point(fn, start, (L @ wanted,), **options)
        assert sol.converged
        assert sol.num_evals < (750 if jit else 250)  # compiled, it has a degree
        np.testing.assert_allclose(side * sol.value, wanted, 1e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.parametrize("dying", [1e-12, 1e-8])
def test_a_species_grows_from_near_rounding_while_another_dies_out(x64, dying):
    growth = np.array([1, 0.02, -0.01])
    start = np.array([1, 1e-15, dying])
    sol = fixed_point(lambda x: x * np.exp(growth - x), start, lower=0, jit=False, max_evals=500)
    assert sol.converged
    np.testing.assert_allclose(sol.value, np.maximum(growth, 0), atol=1e-8)


@pytest.mark.slow
def test_an_epidemic_takes_off_and_keeps_its_population(x64):
    def solve(infected):
        def fn(x):
            flows = jnp.array([0.04 * x[0] * x[1], 0.02 * x[1], 0.01 * x[2]])
            return x + jnp.roll(flows, 1) - flows

        return fixed_point(fn, jnp.array([1 - infected, infected, 0]), lower=0)

    sol = jax.vmap(solve)(10.0 ** -np.arange(2, 30, 3))
    assert sol.converged.all()
    np.testing.assert_allclose(sol.value, np.tile([1 / 2, 1 / 6, 1 / 3], (10, 1)), 1e-7)
