import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

import jaxcaa
from jaxcaa import accelerate

pytestmark = pytest.mark.usefixtures("lenient")
CURVATURES = np.geomspace(0.01, 1, 6)


def bowl(params):
    return sum(
        jnp.sum(CURVATURES.astype(w.dtype) * (w - 1) ** 2) / 2 for w in jax.tree.leaves(params)
    )


def start():
    return {"a": jnp.zeros(6), "b": jnp.full(6, 3.0)}


def step(opt, loss, guard, carry, _=None):
    params, state = carry
    value, grads = jax.value_and_grad(loss)(params)
    extra = {name: {"value": value, "value_fn": loss}[name] for name in guard}
    updates, state = opt.update(grads, state, params, **extra)
    return (optax.apply_updates(params, updates), state), value


def train(opt, steps, loss=bowl, params=None, guard=()):
    params = start() if params is None else params
    advance = functools.partial(step, opt, loss, guard)
    (params, state), values = jax.lax.scan(advance, (params, opt.init(params)), length=steps)
    return params, state, values


@pytest.mark.slow
@pytest.mark.parametrize("inner", [optax.sgd(0.01), optax.adam(0.05)], ids=["sgd", "adam"])
def test_drop_in_without_jit(dtype, inner):
    opt, x = accelerate(inner), jnp.array([1.0, -2.0, 3.0])
    state = opt.init(x)
    for _ in range(150):
        updates, state = opt.update(2 * x, state, x)
        x = optax.apply_updates(x, updates)
    assert np.abs(x).max() < 1e-4
    assert state.num_accepted > 0


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: optax.chain(optax.clip_by_global_norm(1.0), f(optax.sgd(0.5))),
        lambda f: optax.chain(optax.sgd(0.5), f(optax.identity())),
        lambda f: f(optax.sgd(optax.cosine_decay_schedule(0.1, 300), momentum=0.5)),
        lambda f: optax.MultiSteps(f(optax.sgd(0.5)), 2),
        lambda f: optax.inject_hyperparams(lambda rate, every: f(optax.sgd(rate), every))(0.5, 2),
        lambda f: f(optax.inject_hyperparams(optax.sgd)(0.5)),
        lambda f: optax.apply_if_finite(f(optax.sgd(0.5)), 3),
        lambda f: optax.chain(
            optax.masked(f(optax.sgd(0.5)), {"a": True, "b": False}),
            optax.masked(f(optax.sgd(0.5)), {"a": False, "b": True}),
            optax.masked(f(optax.sgd(0.5)), {"a": False, "b": False}),
        ),
        lambda f: optax.partition({n: f(optax.sgd(0.5)) for n in "abc"}, {"a": "a", "b": "b"}),
    ],
    ids=[
        "chain",
        "after",
        "schedule",
        "multi",
        "inject",
        "injected",
        "finite",
        "masked",
        "partition",
    ],
)
def test_composes(wrap):
    plain = train(wrap(lambda inner, every=1: inner), 150)[0]
    assert bowl(train(wrap(accelerate), 150)[0]) < 1e-3 * bowl(plain)


def test_inject_hyperparams_on_the_wrapper_itself():
    assert bowl(train(optax.inject_hyperparams(accelerate)(optax.sgd(0.5)), 100)[0]) < 1e-8


@pytest.mark.slow
def test_vmap_over_rates_and_caps():
    mixing = functools.partial(accelerate, quasi_newton=False)
    run = lambda rate, cap: train(mixing(optax.sgd(rate), max_C=cap), 100, guard=["value_fn"])
    _, state, values = jax.vmap(run)(jnp.array([0.5, 0.1, 0.5, 0.5]), jnp.array([1e4, 1e4, 1, 0.5]))
    assert (values[:2, -1] < 1e-6).all()
    assert values[2, -1] == pytest.approx(float(train(optax.sgd(0.5), 100)[2][-1]), rel=1e-3)
    assert np.isnan(values[3, -1])
    assert state.C[2] == 1


def test_weight_decay_and_frozen_leaves_keep_their_own_goal():
    decayed = accelerate(optax.chain(optax.add_decayed_weights(0.02), optax.sgd(0.5)))
    np.testing.assert_allclose(train(decayed, 200)[0]["a"], CURVATURES / (CURVATURES + 0.02), 1e-4)
    frozen = optax.partition({"a": optax.sgd(0.3), "b": optax.set_to_zero()}, {"a": "a", "b": "b"})
    coupled = lambda p: bowl(p["a"] - p["b"]) + bowl(p["b"])
    params = train(accelerate(frozen), 200, coupled)[0]
    np.testing.assert_array_equal(params["b"], start()["b"])
    np.testing.assert_allclose(params["a"], 4, 1e-4)


def test_value_fn_runs_only_on_steps_that_extrapolate_and_gets_its_arguments():
    calls, seen = [], []

    def loss(params, weight):
        jax.debug.callback(lambda: calls.append(1))
        return weight * bowl(params)

    def listen(updates, state, params=None, *, tag, **_):
        seen.append(tag)
        return updates, state

    listener = optax.GradientTransformationExtraArgs(lambda _: (), listen)
    opt, params = accelerate(optax.chain(listener, optax.sgd(0.5)), every=3), start()

    @jax.jit
    def advance(params, state):
        value, grads = jax.value_and_grad(bowl)(params)
        updates, state = opt.update(
            grads, state, params, value=value, value_fn=loss, weight=1.0, tag="t"
        )
        return optax.apply_updates(params, updates), state

    state = opt.init(params)
    for _ in range(30):
        params, state = advance(params, state)
    jax.effects_barrier()
    assert 0 < len(calls) == state.num_loss_evals == state.num_accepted + state.num_rejected <= 5
    assert set(seen) == {"t"}


@pytest.mark.parametrize("wall", [50.0, np.nan])
@pytest.mark.parametrize("guard", [(), ("value",), ("value", "value_fn")])
@pytest.mark.slow
def test_a_jump_into_a_wall_is_refused_or_undone(guard, wall):
    """It lies at no edge that a jump would stop short of."""

    def loss(x):  # The slope fades so slowly that extrapolation runs far past the minimum at 20.
        x = x - 20
        return jnp.logaddexp(4 * x, -4 * x) / 4 + jnp.where(x < -0.3, wall, 0) * (x + 0.3) ** 2

    x, state, values = train(accelerate(optax.sgd(0.01, 0.5)), 200, loss, jnp.array(23.0), guard)
    assert abs(x - 20) < 1e-4
    assert state.num_rejected > 0
    worse = ~(np.asarray(values) <= values[0])
    assert not (worse[1:] & worse[:-1]).any()
    assert worse.any() == ("value_fn" not in guard)


@pytest.mark.slow
def test_noisy_batches_without_the_loss_do_no_harm():
    def final_loss(opt, key):
        def advance(carry, key):
            noise = 0.05 * jax.random.normal(key, (6,))
            return step(opt, lambda p: bowl(p) + noise @ p, (), carry)[0], bowl(carry[0])

        x = jnp.zeros(6)
        return jax.lax.scan(advance, (x, opt.init(x)), jax.random.split(key, 1500))[1][-500:].mean()

    keys, inner = jax.random.split(jax.random.key(0), 16), optax.sgd(0.2)
    plain, wrapped = (
        jax.vmap(functools.partial(final_loss, o))(keys) for o in (inner, accelerate(inner, 20))
    )
    assert wrapped.mean() < 1.2 * plain.mean()


def test_mixed_precision_keeps_state_dtypes(dtype):
    opt, params = optax.MultiSteps(accelerate(optax.adam(0.1)), 2), jnp.zeros(6, jnp.bfloat16)
    state, update = opt.init(params), jax.jit(opt.update)
    dtypes = jax.tree.map(jnp.result_type, state.inner_opt_state)
    for _ in range(60):
        updates, state = update(jax.grad(bowl)(params.astype("float32")), state, params)
        params = optax.apply_updates(params, updates)
        assert jax.tree.map(jnp.result_type, state.inner_opt_state) == dtypes
    assert params.dtype == jnp.bfloat16
    assert bowl(params.astype("float32")) < 0.02


def test_resume_from_arrays_with_donation(dtype, tmp_path):
    opt = accelerate(optax.adam(0.05), every=2)
    advance = jax.jit(lambda carry: step(opt, bowl, (), carry)[0], donate_argnums=0)
    run = lambda carry, steps: functools.reduce(lambda c, _: advance(c), range(steps), carry)
    fresh = lambda: (start(), opt.init(start()))
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(run(fresh(), 21)))
    with np.load(tmp_path / "state.npz") as saved:
        restored = jax.tree.unflatten(jax.tree.structure(fresh()), list(saved.values()))
    jax.tree.map(np.testing.assert_array_equal, run(restored, 19), run(fresh(), 40))


def test_tree_map_params():
    opt = accelerate(optax.adam(0.1))
    marked = optax.tree_map_params(opt, jnp.ones_like, opt.init(start()))
    assert (marked.inner_state[0].mu["a"] == 1).all()
    assert marked.step == 0
    wanted = {"a": jax.P("x"), "b": jax.P()}
    specs = optax.tree_map_params(
        opt, lambda _, spec: spec, opt.init(start()), wanted, transform_non_params=lambda _: None
    )
    assert specs.inner_state[0].mu == wanted
    assert specs.tracker is None


def test_a_schedule_free_optimiser_inside():
    def last_loss(shift):
        opt = accelerate(optax.contrib.schedule_free_sgd(0.5))
        params, state, _ = train(opt, 600, params=jax.tree.map(lambda w: w + shift, start()))
        return bowl(optax.contrib.schedule_free_eval_params(state.inner_state, params))

    # Rounding moves one run's last loss tenfold. The plain optimiser ends at 9.6e-4.
    losses = jax.vmap(last_loss)(1e-6 * jnp.arange(15))
    assert np.median(losses) < 1e-4
    assert losses.max() < 9.6e-4


def test_multi_steps_inside():
    inner = optax.MultiSteps(optax.sgd(0.5), 2)
    assert bowl(train(accelerate(inner), 200)[0]) < 1e-2 * bowl(train(inner, 200)[0])


def test_gradients_of_each_example_must_be_aggregated_first():
    grads, aggregate = jnp.ones((4, 6)), optax.contrib.differentially_private_aggregate(1, 0, 0)
    inside = accelerate(optax.chain(aggregate, optax.sgd(0.1)))
    with pytest.raises(ValueError, match="aggregate them earlier in the chain"):
        inside.update(grads, inside.init(grads[0]), grads[0])
    before = optax.chain(aggregate, accelerate(optax.sgd(0.1)))
    updates, _ = before.update(grads, before.init(grads[0]), grads[0])
    np.testing.assert_allclose(updates, -0.1 / 6**0.5, 1e-5)


@pytest.mark.parametrize(("sketch", "copies"), [(False, 21), (True, 11)])
def test_an_abstract_state_is_lean(sketch, copies):
    opt, params = (
        accelerate(optax.sgd(0.1), sketch=sketch),
        jax.ShapeDtypeStruct((10**6,), "float32"),
    )
    size = sum(leaf.size for leaf in jax.tree.leaves(opt.init(params)))
    assert copies <= size / params.size < copies + 0.05


def test_many_leaves_share_their_arrays_and_take_the_same_steps():
    opt, flat = accelerate(optax.sgd(0.5)), jnp.linspace(2, 3, 72)
    loss = lambda x: bowl(list(jnp.hstack(x).reshape(12, 6)))
    (_, whole, expected), (_, split, found) = (
        train(opt, 8, loss, params) for params in ([flat], jnp.split(flat, [*range(2, 60, 3)]))
    )
    assert len(jax.tree.leaves(split)) == len(jax.tree.leaves(whole))
    np.testing.assert_allclose(found, expected, 1e-3)


X = np.random.default_rng(0).standard_normal((32, 3)).astype("float32")
Y = np.sin(X.sum(1, keepdims=True))


@pytest.mark.slow
def test_equinox_model():
    def final_loss(opt):
        model = eqx.nn.MLP(3, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
        params, rest = eqx.partition(model, eqx.is_array)
        loss = lambda p: jnp.mean((jax.vmap(eqx.combine(p, rest))(X) - Y) ** 2)
        return train(opt, 200, loss, params, ("value", "value_fn"))[2][-1]

    assert final_loss(accelerate(optax.sgd(0.05))) < final_loss(optax.sgd(0.05)) / 2


def test_a_whole_equinox_model_as_params():
    model, opt = eqx.nn.MLP(3, 1, 8, 1, jnp.tanh, key=jax.random.key(0)), accelerate(optax.sgd(0.1))
    grads = eqx.filter_grad(lambda model: jnp.mean((jax.vmap(model)(X) - Y) ** 2))(model)
    updates, _ = eqx.filter_jit(opt.update)(grads, opt.init(model), model)
    np.testing.assert_allclose(updates.layers[0].bias, -0.1 * grads.layers[0].bias, 1e-6)


def test_mistakes():
    opt = accelerate(optax.sgd(0.1))
    with pytest.raises(ValueError, match="needs params"):
        opt.update(start(), opt.init(start()))
    with pytest.raises(ValueError, match="structure of the gradients"):
        opt.update(start() | {"b": None}, opt.init(start()), start())
    with pytest.raises(ValueError, match="every must be"):
        accelerate(optax.sgd(0.1), every=0)
    with pytest.raises(TypeError, match="inner must be an instance"):
        jaxcaa.accelerate(optax.sgd)


@pytest.mark.parametrize(
    "search",
    [optax.scale_by_backtracking_linesearch(9, store_grad=True), optax.scale_by_zoom_linesearch(9)],
    ids=["backtracking", "zoom"],
)
def test_stored_gradients_are_those_of_the_current_parameters(dtype, close, search):
    opt = accelerate(optax.chain(optax.sgd(1.0), search))

    def advance(carry, _):
        params, state = carry
        value, grads = optax.value_and_grad_from_state(bowl)(params, state=state)
        updates, state = opt.update(grads, state, params, value=value, grad=grads, value_fn=bowl)
        return (params + updates, state), ((value, grads), jax.value_and_grad(bowl)(params))

    x = jnp.zeros(6)
    (_, state), (stored, true) = jax.lax.scan(advance, (x, opt.init(x)), length=12)
    assert state.num_accepted > 0
    jax.tree.map(close, stored, true)


def test_the_inner_state_can_be_read_by_name(dtype):
    state = accelerate(optax.lbfgs()).init(start())
    for name in ("params", "updates", "count", "grad", "value"):
        found, inner = optax.tree.get(state, name), optax.tree.get(state.inner_state, name)
        assert jax.tree.all(jax.tree.map(lambda a, b: a is b, found, inner))


@pytest.mark.parametrize(
    "opt",
    [
        optax.apply_if_finite(accelerate(optax.adam(0.1)), 3),
        accelerate(optax.apply_if_finite(optax.adam(0.1), 3)),
    ],
    ids=["round", "inside"],
)
def test_apply_if_finite_in_16_bits(opt):
    params = train(opt, 40, params=jnp.zeros(6, jnp.bfloat16))[0]
    assert params.dtype == jnp.bfloat16
    assert bowl(params.astype("float32")) < 0.02


@pytest.mark.slow
def test_sketches_halve_the_state_and_keep_the_saving():
    curvatures = {"a": jnp.geomspace(0.01, 1, 900).reshape(30, 30), "b": jnp.full(30, 0.1)}
    params = jax.tree.map(jnp.zeros_like, curvatures)
    loss = lambda p: sum(jnp.sum(curvatures[name] * (p[name] - 1) ** 2) / 2 for name in p)
    (_, _, whole), (_, state, sketched) = (
        train(accelerate(optax.sgd(1.0), sketch=sketch, quasi_newton=False), 99, loss, params)
        for sketch in (0, 1)
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= (10 + 3) * 930
    assert 0 < np.argmax(sketched < 1e-5) <= 1.1 * np.argmax(whole < 1e-5)


@pytest.mark.parametrize("momentum", [None, 0.5])
def test_jumps_pass_through_a_projection(momentum):
    inner = optax.chain(optax.sgd(0.1, momentum), optax.keep_params_nonnegative())
    opt, curvatures, params = jaxcaa.accelerate(inner), jnp.array([1, 0.1, 0.01]), jnp.ones(3)

    def step(carry, _):
        params, state = carry
        updates, state = opt.update(2 * curvatures * (params + 1), state, params)
        return (params + updates, state), params + updates

    (_, state), path = jax.lax.scan(step, (params, opt.init(params)), length=60)
    assert state.num_accepted > 0
    assert path.min() >= 0
    np.testing.assert_allclose(path[-1], 0, atol=1e-6)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_means_over_a_long_period(compiled):
    """Gradients count at every step, and the parameters at steps 0, 32 and the last."""
    inner, gradients = optax.sgd(0.1, momentum=0.5), np.random.default_rng(0).normal(size=(40, 3))
    opt, params, points = accelerate(inner, every=40), jnp.ones(3), []
    state, inner_state = opt.init(params), inner.init(params)
    update = jax.jit(opt.update) if compiled else opt.update
    for gradient in jnp.asarray(gradients):
        (updates, state), (wanted, inner_state) = (
            update(gradient, state, params),
            inner.update(gradient, inner_state),
        )
        np.testing.assert_allclose(updates, wanted, atol=1e-6)
        points.append(params)
        params += updates
    snapshots = state.tracker.snapshots
    np.testing.assert_allclose(snapshots.residual(), gradients.mean(0), atol=1e-6)
    np.testing.assert_allclose(snapshots.point(), np.array(points)[[0, 32, 39]].mean(0), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["jit", "vmap", "shard_map", "bfloat16"])
@pytest.mark.devices(2)
def test_steps_between_snapshots_in_a_compiled_loop(how):
    def fit(rates):
        inner = optax.chain(optax.sgd(0.05), optax.keep_params_nonnegative())
        opt, loss = accelerate(inner, every=5), lambda x: jnp.sum(rates * (x - target) ** 2)
        target = jnp.array([2, -1, 2, 2], rates.dtype)

        def step(now, _):
            updates, state = opt.update(jax.grad(loss)(now[0]), now[1], now[0], value_fn=loss)
            return (optax.apply_updates(now[0], updates), state), now[0].min()

        (x, _), least = jax.lax.scan(step, (x := jnp.ones_like(rates), opt.init(x)), length=150)
        return x, least

    rates, mesh = jnp.array([1, 0.5, 0.2, 0.1]), jax.make_mesh((2,), ("i",), (AxisType.Auto,))
    each = jax.shard_map(fit, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    x, least = {
        "jit": lambda: jax.jit(fit)(rates),
        "vmap": lambda: jax.vmap(fit)(jnp.stack([rates, 2 * rates])),
        "shard_map": lambda: jax.jit(each)(jnp.tile(rates, 2)),
        "bfloat16": lambda: jax.jit(fit)(8 * rates.astype("bfloat16")),
    }[how]()
    assert least.min() >= 0
    # Plain steps end 0.2 short.
    assert abs(np.asarray(x, float).reshape(-1, 4) - [2, 0, 2, 2]).max() < 0.1


@pytest.mark.skipif(jax.__version__.startswith("0.10."), reason="its XLA copies in a branch")
def test_a_donated_step_never_copies_the_window():
    opt, params = jaxcaa.accelerate(optax.sgd(0.1), every=200), [jnp.ones((300, 200))]

    def step(params, state):
        updates, state = opt.update(jax.tree.map(jnp.sin, params), state, params)
        return optax.apply_updates(params, updates), state

    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(params, opt.init(params)).compile()
    assert "f32[10,300,200]" in compiled.as_text()
    assert not re.search(r"f32\[10,300,200\]\S* copy\(", compiled.as_text())
