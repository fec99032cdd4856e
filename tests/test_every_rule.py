"""Each rule of `Adaptive` and of the stop, with a problem that goes wrong once it is switched off.

They run in the NumPy loop, which keeps no compiled code that could outlive a switch.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from bench import against_plain
from bench.problems import classic, contractions, families, mixtures, overshooting, rough
from jaxcaa import Status
from jaxcaa._cheap_maps import heavy_ball, pace, powers, stuck_entries
from jaxcaa._history import folding
from jaxcaa._limits import confining, leaving, one_way, signs
from jaxcaa._methods.adaptive import (
    acceptance,
    damping,
    jumps,
    mixture,
    overshoot,
    pacing,
    recovery,
    repelling,
    strides,
)
from jaxcaa._solve import drifting
from jaxcaa._stopping import error, leaf_scales, small_entries, stalls

pytestmark = pytest.mark.usefixtures("x64", "lenient", "compiled_window")
NEVER = 10**6
WITH_A_DEGREE = {"method": jaxcaa.Adaptive(degree=16), "max_evals": 4000}


def solve(fn, x0, **options):
    with np.errstate(all="ignore"):
        return jaxcaa.fixed_point(fn, x0, jit=False, **{"max_evals": 1500} | options)


@functools.cache
def jitted(make, *arguments):
    fn, x0 = make(*arguments)
    return jax.jit(fn), np.asarray(x0)


def benchmark(make, *arguments):
    return lambda: solve(*jitted(make, *arguments), rtol=1e-8)


def contraction(dtype, shape, index):
    def run():
        problem = jax.tree.map(lambda a: a[index], contractions.draw(index + 1, shape, dtype, 3))
        whole = lambda x: contractions.apply(np.concatenate(x), problem, np)
        fn = lambda x: contractions.as_leaves(whole(x), shape)
        return solve(fn, contractions.as_leaves(problem.start, shape))

    return run


def of_family(name, seed, **options):
    """It counts as converged only at the known solution."""

    def run():
        family = families.FAMILIES[name]
        problem = family.draw(np.random.default_rng(seed), 6, 0)
        sol = solve(lambda x: family.step(x, problem, np), problem.start, **options)
        return unless_wrong(sol, against_plain.error_of(sol.value, problem) <= 1e-6)

    return run


def cheap(name, seed):
    return of_family(name, seed, **WITH_A_DEGREE)


def many_basins():
    """The residual is level at the start, so the secant points into a far one."""
    sol = solve(lambda x: x - 0.003 * np.sin(x - 1e3), np.array([1001.5]), **WITH_A_DEGREE)
    return unless_wrong(sol, abs(sol.value - 1e3) < 1e-3)


def unless_wrong(sol, is_right):
    return sol if is_right else dataclasses.replace(sol, status=Status.MAX_EVALS)


def with_a_history(name, index, seed=0):
    """All the solves of a sequence together. Errors in conserved sums add up to the last."""

    def run():
        case = against_plain.CASES["history"]._replace(count=index + 1)
        drawn, step = against_plain.draw(name, case, "float64", seed), families.FAMILIES[name].step
        x, total = drawn.start[index, 0], 0
        history = jaxcaa.empty_history(x)
        for fields in zip(*(field[index] for field in drawn), strict=True):
            problem = families.Problem(*fields)
            sol = solve(step, x, args=(problem, np), history=history)
            x, history, total = sol.value, sol.history, total + sol.num_evals
        sol = dataclasses.replace(sol, num_evals=total)
        return unless_wrong(sol, against_plain.error_of(x, problem) <= 1e-6)

    return run


def dimers():
    """2 A <-> B. The last rate is so much higher that the history's move for A crosses zero."""

    def react(c, rate):
        return c + 0.002 * (rate * c[0] ** 2 - c[1]) / (1 + rate) ** 0.5 * np.array([-2, 1])

    c = np.ones(2)
    history = jaxcaa.empty_history(c)
    for rate in (1.0, 2.0, 100.0):
        sol = solve(react, c, args=(rate,), history=history)
        c, history = sol.value, sol.history
    return unless_wrong(sol, abs(c[0] + 2 * c[1] - 3) <= 1e-6)


def small_and_slow():
    gaps, target = np.r_[np.linspace(0.1, 0.7, 19), 0.01], np.r_[np.full(19, 1e5), -2e-6]
    sol = solve(lambda x: x + gaps * (target - x), target / 2)
    return unless_wrong(sol, np.allclose(sol.value, target, 0.01, 0))


def noise_around_zero():
    rates = np.linspace(0.5, 0.99, 6)
    return solve(lambda x: rates * x + 1e-14 * np.sin(1e20 * x + np.arange(6)), np.ones(6))


def weakly_repelling():
    rates = np.array([-1e-3, 0.01, 0.1, 0.9])
    return solve(lambda x: x - rates * x - abs(rates) * x**3, np.full(4, 1e-10))


def jordan_block():
    block = 0.9 * np.eye(20) + 0.2 * np.eye(20, k=1)
    wanted = np.random.default_rng(1).uniform(1, 2, 20)
    return solve(lambda x: block @ (x - wanted) + wanted, 0 * wanted)


def far_from_home():
    return solve(lambda x: x - np.tanh(x), np.array([1e4, 3e3]))


def level_on_both_sides(index):
    far = np.geomspace(1e3, 1e5, 14, dtype="float32")[index]
    step = lambda x: x + np.clip(far - x, -1, 1)
    return lambda: solve(step, np.float32([0, 5]), method=jaxcaa.Adaptive(5), rtol=1e-3)


def far_from_home_by_plain_steps():
    return solve(lambda x: x - np.tanh(x), np.array([1e3, 3e2]), method=jaxcaa.Plain())


def noisy(size, seed):
    def run():
        rng = np.random.default_rng(seed)
        return solve(lambda x: 1 + 1e-9 * rng.normal(size=size), np.zeros(size))

    return run


def overshooting_map(name, seed=0):
    return lambda: solve(*overshooting.OVERSHOOTING[name](seed=seed), rtol=1e-8)


def long_cubic():
    return solve(lambda x: x - 300 * (x**3 + x - 2), np.linspace(2, 3, 3000, dtype="float32"))


def long_steep_start():
    slopes = 3 * np.linspace(0.01, 1, 3000)
    return solve(lambda x: x - slopes * np.sinh(x - 1), np.linspace(0, 10, 3000), rtol=1e-8)


def machine(allow_repelling=False):
    P, upkeep = families.walk(90, {1: 0.5953, 2: 0.0128}), 0.002293 * np.arange(90)
    fn = lambda v: P @ np.logaddexp(0.999 * v - upkeep, 0.999 * v[0] - 10.075)
    method = jaxcaa.Adaptive(allow_repelling=allow_repelling)
    return solve(fn, np.zeros(90), method=method)


def em(index):
    def run():
        L = mixtures.draw(index + 1, 15)[index]
        return solve(lambda w: w * ((1 / (L @ w)) @ L) / len(L), np.full(15, 1 / 15), lower=0)

    return run


def slowly_leaving():
    fn = lambda x: x * np.exp(np.array([0.5, 1e-3]) * (1 - x))
    return solve(fn, np.array([0.5, 1e-30]), lower=0)


def warm_images(index, **options):
    """The last of four solves, each from the answer of the one before."""
    case = against_plain.CASES["warm starts, limits"]._replace(count=index + 1)
    drawn = against_plain.draw("deconvolution", case, "float64", 0)
    x, step = drawn.start[index, 0], families.FAMILIES["deconvolution"].step
    for fields in zip(*(field[index] for field in drawn), strict=True):
        problem = families.Problem(*fields)
        sol = solve(step, x, args=(problem, np), **options)
        x = sol.value
    return unless_wrong(sol, against_plain.error_of(x, problem) <= 1e-6)


def many_warm_images():
    """Together, as the CPU's rounding decides which of them need a rule."""
    solutions = [warm_images(index, max_evals=4000) for index in range(15)]
    total = dataclasses.replace(solutions[0], num_evals=sum(sol.num_evals for sol in solutions))
    return unless_wrong(total, all(sol.converged for sol in solutions))


def pulse():
    return solve(lambda x: np.r_[x[1:], 300], np.r_[[300.0] * 199, 301], method=jaxcaa.Plain())


def flipping_sign():
    rates, same_sizes = -np.array([1, 0.5]), lambda v, new, _: abs(abs(v) - abs(new)).max() < 1e-8
    return solve(lambda v: rates * v / np.linalg.norm(rates * v), np.ones(2), stop=same_sizes)


def trap():
    """Plain steps fall to 1 from above. Below 1, a small residual leads on to NaN."""
    below = lambda x: np.where(np.round(x * 1e3) % 4 == 0, np.nan, x - 1e-3)
    return solve(lambda x: np.where(x >= 1, x - 0.1 * np.tanh(x - 1), below(x)), np.array(3.0))


steep = benchmark(rough.unstable_layer, 300.0)
never = lambda *_: np.False_
RULES = {
    "the envelope": (acceptance.Envelope, "excludes", never, contraction("float64", (1, 1), 50)),
    "its patience": (acceptance, "_PATIENCE", np.inf, contraction("float64", (1, 1), 50)),
    "growth in an escape": (acceptance, "_ESCAPE_GROWTH", 1, weakly_repelling),
    "overshooting": (overshoot, "after_step", lambda step, *as_they_were: as_they_were, steep),
    "damping": (overshoot, "_LARGEST_FACTOR", 1, steep),
    "that follows the steps": (overshoot, "_NEWEST_SHARE", 0, overshooting_map("thick slab", 1)),
    "the ridge on far points": (overshoot, "_CURVATURE", 0, overshooting_map("cold slab", 1)),
    "a new window of sketches": (damping, "_LOWERED", np.inf, long_cubic),
    "also to damp less": (damping, "_RAISED", np.inf, long_steep_start),
    "from the start, if that was better": (damping, "_EARLY", 0, long_steep_start),
    "shorter steps after a blow-up": (
        recovery,
        "_SOON",
        0,
        overshooting_map("Broyden's tridiagonal"),
    ),
    "starting over": (recovery.Setbacks, "may_be_our_fault", lambda _, is_mix: is_mix, trap),
    "turns of plain steps": (recovery, "_PROGRESS", 0, flipping_sign),
    "a plain step across a jump": (jumps, "_LEAP", np.inf, of_family("angles", 0)),
    "and a mix": (jumps, "_JUMP", np.inf, of_family("angles", 10)),
    "once the damping has settled": (jumps, "_SETTLED", 0, overshooting_map("soft liquid")),
    "a hidden repelling mode": (repelling, "is_hidden", never, of_family("angles", 8)),
    "is no wave": (repelling, "_UNANIMOUS", 0, of_family("rotating", 21)),
    "nor rounding": (repelling, "_LEAST_HIDDEN", 0, contraction("float32", (8, 4), 26)),
    "a one-way map": (one_way, "_has_stopped", lambda x, *_: x != x, of_family("waiting", 1)),
    "is then approached with caution": (one_way, "_CAUTIOUS_SHARE", 1, of_family("waiting", 3)),
    "zero as a limit": (signs.Signs, "has_limits", np.False_, many_warm_images),
    "small entries": (small_entries, "_SMALL", 0, small_and_slow),
    "noise is not waited for": (stalls, "_SHORT_PATIENCE", NEVER, noise_around_zero),
    "and clips only entries on a limit": (confining, "_if_on_limit", lambda *a: a[-1], dimers),
    "a history must wait": (pacing, "_WAIT", 1e-9, with_a_history("waiting", 1)),
    "waves are no repelling point": (repelling, "_TRUSTED_ESCAPES", NEVER, machine),
    "nor worth a backward mix": (repelling, "_WORTH_TAKING", np.inf, lambda: machine(True)),
    "new weights at a limit": (confining, "_PENALTY", 0, em(0)),
    "a stride away from a limit": (strides, "_LEAVING_FACTOR", 0, slowly_leaving),
    "a lift to where that shows": (
        leaving,
        "helped",
        lambda *a: a[-1],
        lambda: warm_images(2, lower=0),
    ),
    "strides": (strides, "in_place_of", lambda mix, *_: (mix, np.False_), far_from_home),
    "only if the residual stays": (
        strides,
        "_LEAST_CHANGE",
        np.inf,
        contraction("float64", (8, 4), 94),
    ),
    "only if no mix helps": (strides, "_MOST_LEFT", 0, contraction("float64", (1, 1), 26)),
    "shorter ones after passing the answer": (acceptance, "_LEVEL", 0, level_on_both_sides(2)),
    "which only double": (acceptance, "_STRIDE_FACTOR", 8, level_on_both_sides(10)),
    "escapes": (repelling, "_MOST_ESCAPES", 0, weakly_repelling),
    "not for ever": (repelling, "_MOST_ESCAPES", NEVER, jordan_block),
    "forgetting after a skip": (repelling, "_KEPT_AFTER_SKIP", NEVER, of_family("angles", 5)),
    "also beside a limit": (repelling, "_KEPT_WITH_LIMITS", NEVER, weakly_repelling),
    "a radius that grows": (acceptance, "_C_FACTOR", 1, contraction("float64", (1, 1), 26)),
    "only after a good mix": (
        acceptance,
        "_GOOD_SHARE",
        -np.inf,
        benchmark(classic.PROBLEMS["lasso_diabetes"]),
    ),
    "the ridge on old points": (mixture, "_RIDGE_WHEN_OLD", 0, contraction("float64", (1, 1), 4)),
    "waiting for a wave": (stalls, "_FALL", 0, pulse),
    "headway is no stall": (stalls, "_BEYOND_NOISE", np.inf, far_from_home_by_plain_steps),
    "noise is no headway": (stalls, "_BEYOND_NOISE", 0, noisy(3, 4)),
    "nor a record": (stalls, "_LOWER", 1, noisy(300, 4)),
    "a new anchor after a rise": (error, "_ANCHOR_RISE", np.inf, weakly_repelling),
    "scaling the leaves": (leaf_scales, "_MOST_CHANGES", -1, contraction("float64", (8, 4), 38)),
    "not too early": (leaf_scales, "_FAIRLY_ACCURATE", np.inf, contraction("float64", (8, 4), 5)),
    "no jump past a one-way answer": (
        stuck_entries,
        "after_move",
        lambda was, *_: was,
        cheap("waiting", 1),
    ),
    "nor into another basin": (pace, "_LONGEST_JUMP", np.inf, many_basins),
    "jumps along the secant": (pace, "_LONGEST_JUMP", 0, cheap("decision processes", 1)),
    "while they do well": (pace, "_JUMP_LEAVES", 0, cheap("decision processes", 1)),
    "and else momentum": (pace, "_JUMP_LEAVES", 2, cheap("deconvolution", 0)),
    "unless the residual turns": (pace, "_SAME_DIRECTION", -1, cheap("rotating", 0)),
    "going back after a failure": (pace, "_FAILURE", 1e30, cheap("rectified layers", 1)),
    "giving up on jumps": (pace, "_PATIENCE", NEVER, cheap("rotating", 0)),
    "and on momentum": (pace, "_PATIENCE_WITH_MOMENTUM", NEVER, cheap("non-normal", 2)),
    "single steps across a jump": (powers, "_JUMP", np.inf, cheap("angles", 7)),
    "less momentum if it is on target": (heavy_ball, "_AS_PREDICTED", 1e3, cheap("saturating", 0)),
    "by a little": (heavy_ball, "_LOWERED", 1, cheap("saturating", 1)),
    "or more after a rise": (heavy_ball, "_LOWERED_AFTER_RISE", 1, cheap("job search", 1)),
    "more only by degrees": (heavy_ball, "_LARGEST_CHANGE", 1e9, cheap("Markov chains", 0)),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.slow
def test_the_rule_is_needed(monkeypatch, name):
    *switch, run = RULES[name]
    with_it = run()
    monkeypatch.setattr(*switch)
    without = run()
    assert with_it.converged
    assert not without.converged or without.num_evals > 1.2 * with_it.num_evals


@pytest.mark.slow
def test_a_history_learns_no_rounding(monkeypatch):
    """Without the rule a quarter of these end wrong, and the CPU's rounding decides which."""
    sequences = [with_a_history("reactions", index) for index in range(32)]
    assert all(run().converged for run in sequences)
    monkeypatch.setattr(folding, "_DRIFT_ULPS_DOUBLE", 30)
    assert not all(run().converged for run in sequences)


def test_only_a_probe_ends_a_drift_early(monkeypatch):
    drift = lambda: solve(lambda x: x + 1, np.zeros(2))
    assert drift().status == Status.DIVERGED
    monkeypatch.setattr(drifting, "_FIRST_LOOK", NEVER)
    assert drift().status == Status.MAX_EVALS


def test_a_level_residual_gets_single_evaluations(monkeypatch):
    drift = lambda: solve(lambda x: x + 1, np.zeros(2), **WITH_A_DEGREE)
    with_it = drift()
    monkeypatch.setattr(powers, "_LEVEL", 0)
    assert with_it.status == Status.DIVERGED
    assert drift().num_evals > 2 * with_it.num_evals


def test_a_large_residual_is_never_taken_for_noise(monkeypatch):
    chaos = lambda: solve(
        lambda x: 4 * x * (1 - x), np.linspace(0.1, 0.4, 9), method=jaxcaa.Plain()
    )
    assert chaos().status == Status.MAX_EVALS
    monkeypatch.setattr(stalls, "_LARGEST_NOISE", np.inf)
    assert chaos().status == Status.STALLED


@pytest.mark.slow
def test_the_objective_keeps_a_solve_out_of_a_worse_minimum(monkeypatch):
    f = lambda x: jnp.sum(0.02 * x**2 + 1 - jnp.cos(x) + 0.2 * jnp.sin(3 * x) ** 2)
    value, slope = jax.jit(f), jax.jit(jax.grad(f))

    def worst_rise():
        starts = np.random.default_rng(0).uniform(-8, 8, (20, 3))
        ends = (solve(lambda x: x - 0.02 * slope(x), x0, objective=value).value for x0 in starts)
        return max(value(end) - value(x0) for end, x0 in zip(ends, starts, strict=True))

    assert worst_rise() < 0
    monkeypatch.setattr(acceptance.Average, "excludes", never)
    assert worst_rise() > 0
