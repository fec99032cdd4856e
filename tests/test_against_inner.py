"""`accelerate` beside the inner optimiser and L-BFGS, and what each of its rules is for."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from bench import against_inner, fits
from bench.problems import losses
from bench.problems.fits import conductivity
from jaxcaa import accelerate
from jaxcaa._optax import domain, judging, mixing, quasi_newton, step
from tests.test_optax import CURVATURES, bowl, train

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.slow]


@pytest.mark.parametrize(
    ("optimiser", "x64"), [("SGD", False), ("momentum", True), ("Adam", False), ("AdamW", True)]
)
def test_it_ends_no_worse(optimiser, x64):
    with jax.enable_x64(x64):
        found = against_inner.compare(optimiser, count=10, seed=2).values()
    has_converged, is_worse, is_control_worse, saving = map(
        np.concatenate, zip(*found, strict=True)
    )
    assert has_converged.mean() > 0.5
    # Beside a pole, any change to a run can decide whether it stays inside.
    assert np.sum(has_converged & is_worse) <= max(np.sum(has_converged & is_control_worse), 1)
    assert np.median(saving[has_converged]) > (1.2 if optimiser == "AdamW" else 5)


def test_as_few_gradients_as_lbfgs(x64):
    fit = conductivity()
    lbfgs, ours = (
        jax.jit(functools.partial(fits.run, fit, o)) for o in (None, accelerate(fit.inner))
    )
    least = float(lbfgs(-np.inf, 300)[1])
    goal = least + 1e-8 * (float(fit.loss(fit.start)) - least)
    assert ours(goal, 300)[0] <= 1.2 * lbfgs(goal, 300)[0] < 100


def test_no_step_is_far_worse_than_the_plain_optimisers(dtype):
    rosenbrock = lambda p: 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2
    inner, start = optax.adam(0.01), jnp.array([-1.2, 1])
    plain, ours = (train(opt, 300, rosenbrock, start)[2] for opt in (inner, accelerate(inner)))
    assert (ours <= 2 * plain).all()
    assert ours[-1] < 1e-8


@pytest.mark.parametrize("uses_pairs", [True, False])
def test_a_logarithm_keeps_its_domain(dtype, uses_pairs):
    opt = accelerate(optax.adam(0.01), quasi_newton=uses_pairs)
    x, _, values = train(opt, 600, lambda p: p - 0.1 * jnp.log(p), jnp.array(2.0))
    assert np.isfinite(values).all()
    assert x == pytest.approx(0.1, 1e-3)


def test_a_frozen_leaf_may_have_an_infinite_gradient():
    inner = optax.selective_transform(optax.sgd(0.1), freeze_mask={"a": False, "b": True})
    start = {"a": jnp.zeros(6), "b": jnp.zeros(2)}
    params, _, _ = train(
        accelerate(inner), 60, lambda p: bowl(p["a"]) + jnp.sqrt(p["b"]).sum(), start
    )
    np.testing.assert_allclose(params["a"], 1, 1e-4)
    np.testing.assert_array_equal(params["b"], 0)


def ends_at(wanted, loss, start, inner=optax.sgd(0.02), **options):
    def run():
        x = train(accelerate(inner, **options), 600, loss, jnp.array(start))[0]
        return np.allclose(x, wanted, 1e-2)

    return run


def noise_is_left_to_mixing():
    opt = accelerate(optax.sgd(0.1))

    def advance(now, key):
        grads = CURVATURES * now[0] + jax.random.normal(key, (6,)) * 0.01
        updates, state = opt.update(grads, now[1], now[0])
        return (now[0] + updates, state), state.tracker.phase.is_active

    keys, x = jax.random.split(jax.random.key(0), 2000), jnp.full(6, 5.0)
    return jax.lax.scan(advance, (x, opt.init(x)), keys)[1][500:].mean() < 0.02


def a_hill_is_left_quickly():
    values = train(accelerate(optax.sgd(0.001)), 40, lambda p: jnp.cos(p - 10), jnp.array(10.1))[2]
    return values[-1] < -0.999


def counts_stay_positive():
    rng = np.random.default_rng(0)
    drawn = [losses.draw(rng, "barrier in a mixed leaf") for _ in range(16)]

    def last_loss(drawn):
        loss = lambda params: losses.mixed_barrier(params, drawn)
        return train(accelerate(optax.sgd(0.05)), 300, loss, drawn.start)[2][-1]

    return np.isfinite(jax.vmap(last_loss)(jax.tree.map(lambda *a: jnp.array(a), *drawn))).all()


def probabilities_stay_below_one():
    drawn = losses.draw(np.random.default_rng(1), "probabilities")
    loss = lambda params: losses.probabilities(params, drawn)
    start = jax.tree.map(jnp.asarray, drawn.start)
    rates = train(accelerate(optax.sgd(0.03)), 600, loss, start)[0]["rates"]
    return np.allclose(rates, 1 - drawn.levels, 1e-2)


def jumps_that_all_fail_cost_little():
    inner = optax.sgd(0.1)

    def last_loss(opt, **told):
        def advance(now, _):
            updates, state = opt.update(jax.grad(bowl)(now[0]), now[1], now[0], **told)
            return (now[0] + updates, state), bowl(now[0])

        return jax.lax.scan(advance, (jnp.zeros(6), opt.init(jnp.zeros(6))), length=1000)[1]

    refused = last_loss(accelerate(inner), value=0.0, value_fn=lambda _: jnp.inf)
    return refused[-1] < last_loss(inner)[900]


def saddles_are_left():
    rng = np.random.default_rng(0)
    drawn = jax.tree.map(
        lambda *a: jnp.array(a), *(losses.draw(rng, "factors") for _ in range(200))
    )

    def last_loss(opt, drawn):
        return train(opt, 1000, lambda params: losses.factors(params, drawn), drawn.start)[2][-1]

    inner = against_inner.projected_sgd(0.04)
    plain, ours = (
        jax.vmap(functools.partial(last_loss, o))(drawn) for o in (inner, accelerate(inner))
    )
    return np.mean(ours > plain + 0.01) < 0.01


RULES = {
    "no mix leads to a saddle": (
        (mixing, "is_repelling", lambda mix: mix.tight & False),
        saddles_are_left,
    ),
    "only so many tries": ((quasi_newton, "_TRIES", 10**6), jumps_that_all_fail_cost_little),
    "then ever longer waits": ((quasi_newton, "_SHORT_PHASE", 0), jumps_that_all_fail_cost_little),
    "short of an edge": (
        (domain, "short_of_edges", lambda point, *_: point),
        probabilities_stay_below_one,
    ),
    "a pole in a mixed leaf": (
        (domain, "_NOTABLE", np.inf),
        counts_stay_positive,
    ),
    "a pole that is no edge": (
        (judging, "_STEEPER", np.inf),
        ends_at(5.1, lambda p: p - 0.1 * jnp.log(p - 5), 7.0),
    ),
    "but a loss may be concave": (
        (judging, "next_allowed_steepening", lambda jump, *_: 0 * jump.slope),
        a_hill_is_left_quickly,
    ),
    "symmetry": ((quasi_newton, "_MOST_ASYMMETRY", 0), noise_is_left_to_mixing),
}


@pytest.mark.parametrize("name", RULES)
def test_the_rule_is_needed(monkeypatch, request, name):
    switch, succeeds = RULES[name]
    assert succeeds()
    monkeypatch.setattr(*switch)
    for compiled in (step.sample, step.settle):
        compiled.clear_cache()
        request.addfinalizer(compiled.clear_cache)
    assert not succeeds()
