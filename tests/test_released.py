"""The two promises: released signatures keep working, and released states keep opening."""

import enum
import importlib
import inspect
import pickle
import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

import jaxcaa
from bench.problems import rough
from jaxcaa._arrays import packing, storing

RELEASED = Path(__file__).parent / "released"
RATES = np.linspace(0, 0.99, 30, dtype="float32")


def describe(name, item):
    """The signature without annotations, and for a class its own public attributes."""
    if isinstance(item, enum.EnumType):
        return [f"{name}.{member.name} = {member.value}" for member in item]
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()]
    lines = [name + re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))]
    if inspect.isclass(item):
        hidden = [b for b in item.__bases__ if b.__name__[0] == "_" and "jaxcaa" in b.__module__]
        own = {name for owner in (item, *hidden) for name in vars(owner)}
        for attribute in sorted(own - {p.name for p in bare}):
            if not attribute.startswith("_"):
                value, path = getattr(item, attribute), f"{name}.{attribute}"
                lines += describe(path, value) if inspect.isfunction(value) else [path]
    return lines


def public_interface():
    lines = []
    for suffix in ("", ".bounds", ".optimistix", ".plot", ".reference"):
        module = importlib.import_module("jaxcaa" + suffix)
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                lines += describe(f"{module.__name__}.{name}", item)
    return lines


@pytest.mark.usefixtures("reference")
def test_the_public_interface_is_as_listed():
    """So that every addition is deliberate."""
    assert public_interface() == (RELEASED / "interface-0.5.txt").read_text().splitlines()


def method_run(method, rates=RATES):
    def step(x, state):
        return method.update(state, x, jax.tree.map(lambda rate, leaf: rate * leaf + 1, rates, x))

    return step, method.init


def optimiser_run(opt, rates=RATES):
    def step(x, state):
        grads = jax.tree.map(lambda rate, leaf: (1 - rate) * leaf - 1, rates, x)
        updates, state = opt.update(grads, state, x)
        return optax.apply_updates(x, updates), state

    return jax.jit(step), opt.init


RUNS = {
    "adaptive": method_run(jaxcaa.Adaptive()),
    "restarted": method_run(jaxcaa.Restarted(3, 10.0)),
    "plain": method_run(jaxcaa.Plain()),
    # A small memory keeps the weights well conditioned, so rounding cannot change the next steps.
    "accelerate": optimiser_run(jaxcaa.accelerate(optax.sgd(0.3, 0.5), every=2, memory=3)),
}
LEAVES = {"layers": np.split(RATES[:24], 12), "out": RATES[24:].reshape(2, 3)}
RUNS_ON_LEAVES = {
    "adaptive": method_run(jaxcaa.Adaptive(), LEAVES),
    "accelerate": optimiser_run(
        optax.chain(optax.clip(100.0), jaxcaa.accelerate(optax.adam(0.3))), LEAVES
    ),
}
each_form = pytest.mark.parametrize("form", ["npz", "pickle", "msgpack", "orbax.zip"])
since_0_3 = pytest.mark.parametrize("release", ["0.3", "0.4"])
pytestmark = [
    pytest.mark.usefixtures("lenient"),
    pytest.mark.filterwarnings("ignore:Sharding info not provided"),
]


def arrays_of(stem):
    """`x`, the state's leaves and, unless that is a history, the `x` of four steps later."""
    with np.load(RELEASED / f"{stem}.npz") as arrays:
        return list(arrays.values())


def read(form, stem, fresh, folder):
    """As a user would, without a target."""
    if form == "npz":
        arrays, count = arrays_of(stem), len(jax.tree.leaves(fresh["x"]))
        # In a pytree, "state" comes before "x".
        return arrays[count : None if stem.startswith("history") else -count] + arrays[:count]
    data = (RELEASED / f"{stem}.{form}").read_bytes()
    if form == "pickle":
        return pickle.loads(data)
    if form == "msgpack":
        return serialization.msgpack_restore(data)
    shutil.unpack_archive(RELEASED / f"{stem}.{form}", folder)
    with ocp.StandardCheckpointer() as reader:
        return reader.restore(folder)


def reopened(form, stem, fresh_x, fresh_state, folder):
    fresh = {"x": fresh_x, "state": fresh_state}
    saved = jaxcaa.restore(fresh, read(form, stem, fresh, folder))
    types = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    assert jax.tree.structure(saved) == jax.tree.structure(fresh)
    assert types(saved) == types(fresh)
    return saved["x"], saved["state"]


def after(steps, step, x, state):
    for _ in range(steps):
        x, state = step(x, state)
    return x, state


def error(x, rates=RATES):
    errors = jax.tree.map(lambda leaf, rate: np.abs(leaf * (1 - rate) - 1).max(), x, rates)
    return max(jax.tree.leaves(errors))


@each_form
@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3", "0.4"])
@pytest.mark.parametrize("name", RUNS)
def test_a_saved_state_opens_and_converges(tmp_path, name, release, form):
    """Each file holds `x` and the state after 13 steps."""
    (step, init), stem, zeros = RUNS[name], f"{name}-{release}", jnp.zeros(30)
    opened = reopened(form, stem, zeros, init(zeros), tmp_path)
    if form != "npz" and release != "0.1":  # 0.1 saved each form in a run of its own
        from_leaves = reopened("npz", stem, zeros, init(zeros), tmp_path)
        jax.tree.map(np.testing.assert_array_equal, opened, from_leaves)
        return
    x, state = after(4, step, *opened)
    expected = arrays_of(stem)[-1]
    if name in ("restarted", "plain"):  # the paper's steps, which never change
        np.testing.assert_allclose(x, expected, 5e-3)
    assert error(x) <= 1.5 * error(expected)
    assert error(after({"adaptive": 100, "plain": 1000}.get(name, 600), step, x, state)[0]) < 1e-3


@each_form
@pytest.mark.parametrize("name", RUNS_ON_LEAVES)
def test_many_saved_leaves_are_packed(tmp_path, name, form):
    (step, init), zeros = RUNS_ON_LEAVES[name], jax.tree.map(jnp.zeros_like, LEAVES)
    x, state = reopened(form, f"{name}-leaves-0.4", zeros, init(zeros), tmp_path)
    old = pickle.loads((RELEASED / f"{name}-leaves-0.4.pickle").read_bytes())["state"]
    same = lambda a, b: jax.tree.map(np.testing.assert_array_equal, a, b)
    if name == "adaptive":
        window = tuple(map(packing.unpack, storing.load(state.inner.window)))
        steps = state.inner.gram.steps
        by_age = lambda stacks, steps: jax.tree.map(lambda a: a[np.argsort(steps)], tuple(stacks))
        same((state.step, state.inner.C), (old.step, old.C))
        same(by_age(window, steps), by_age(old.window, old.gram.steps))
        assert (np.diff(np.roll(steps, -old.step)) > 0).all()  # the oldest is replaced next
    else:
        same(state[1][:-1], old[1][:-1])
        points = packing.unpack(storing.load(state[1].tracker.snapshots.points))
        order = np.argsort(old[1].tracker.gram.steps, kind="stable")
        same(points, jax.tree.map(lambda stack: stack[order], old[1].tracker.window.images))
    assert len(jax.tree.leaves(state)) < len(jax.tree.leaves(old)) + 10
    assert error(after(100, step, x, state)[0], LEAVES) < 1e-3


@each_form
@since_0_3
def test_a_saved_state_with_sketches_converges(tmp_path, release, form):
    rates, zeros = np.linspace(0, 0.99, 300, dtype="float32"), jnp.zeros(300)
    opt = jaxcaa.accelerate(optax.sgd(0.3, 0.5), every=2, memory=3, sketch=True)
    (step, init), stem = optimiser_run(opt, rates), f"sketched-{release}"
    x, state = after(4, step, *reopened(form, stem, zeros, init(zeros), tmp_path))
    assert error(x, rates) <= 1.5 * error(arrays_of(stem)[-1], rates)
    assert error(after(600, step, x, state)[0], rates) < 1e-3


@each_form
@since_0_3
def test_a_saved_state_with_damping_converges(tmp_path, release, form):
    """Saved after 40 steps. 0.3 stored its images with the damping in them."""
    fn, method, zeros = jax.jit(rough.unstable_layer(300.0)[0]), jaxcaa.Adaptive(), jnp.zeros(40)
    x, state = reopened(form, f"damped-{release}", zeros, method.init(zeros), tmp_path)
    x, state = method.update(state, x, fn(x))
    assert ((state.inner.gram.steps >= 0).sum() <= 1) == (release == "0.3")
    residuals = []
    for _ in range(400):
        residuals.append(np.abs((fx := fn(x)) - x).max())
        x, state = method.update(state, x, fx)
    assert min(residuals) < 1e-4


def history_problem(length):
    rates = np.resize([0.5, 0.9, 0.95, 0.98, 0.99, -0.5], length).astype("float32")
    x0 = {"a": jnp.zeros(length), "z": jnp.zeros(2, "complex64")}
    return lambda x, b: {"a": rates * x["a"] + b, "z": 0.9j * x["z"] + b}, x0


@each_form
@since_0_3
@pytest.mark.parametrize(("name", "length", "size"), [("short", 12, None), ("long", 2100, 8)])
def test_a_saved_history_opens_and_still_helps(tmp_path, name, length, size, release, form):
    """Each file holds `x` and the history after solves with b = 1, -1 and 2."""
    fn, x0 = history_problem(length)
    fresh = jaxcaa.empty_history(x0, size)
    _, history = reopened(form, f"history-{name}-{release}", x0["z"], fresh, tmp_path)
    cold, hot = (jaxcaa.fixed_point(fn, x0, (3.0,), history=h, jit=False) for h in (None, history))
    assert hot.converged
    assert hot.num_evals < 0.6 * cold.num_evals


def test_every_released_file_is_opened_above():
    stems = {path.name.split("-0.")[0] for path in RELEASED.iterdir()}
    others = {"sketched", "damped", "history-short", "history-long", "interface"}
    assert stems == {*RUNS, *(f"{name}-leaves" for name in RUNS_ON_LEAVES), *others}


@each_form
@pytest.mark.parametrize("name", RUNS_ON_LEAVES)
def test_a_state_of_this_release_opens_directly_and_through_restore(tmp_path, name, form):
    (step, init), zeros = RUNS_ON_LEAVES[name], jax.tree.map(jnp.zeros_like, LEAVES)
    fresh, (_, state) = init(zeros), after(5, step, zeros, init(zeros))
    if form == "npz":
        saved = jax.tree.leaves(state)
        direct = jax.tree.unflatten(jax.tree.structure(fresh), saved)
    elif form == "pickle":
        saved = direct = pickle.loads(pickle.dumps(state))
    elif form == "msgpack":
        data = serialization.to_bytes(state)
        saved, direct = serialization.msgpack_restore(data), serialization.from_bytes(fresh, data)
    else:
        with ocp.StandardCheckpointer() as files:
            files.save(tmp_path / "state", state)
            files.wait_until_finished()
            saved, direct = (files.restore(tmp_path / "state", like) for like in (None, fresh))
    for found in (direct, jaxcaa.restore(fresh, saved)):
        jax.tree.map(np.testing.assert_array_equal, found, state)


@pytest.mark.parametrize("name", ["adaptive", "accelerate"])
def test_an_old_state_is_never_misread(name):
    (step, init), zeros = RUNS[name], jnp.zeros(30)
    fresh, stem = init(zeros), f"{name}-0.4"
    with pytest.raises(TypeError, match=r"jaxcaa\.restore"):
        step(zeros, pickle.loads((RELEASED / f"{stem}.pickle").read_bytes())["state"])
    data = (RELEASED / f"{stem}.msgpack").read_bytes()
    with pytest.raises(ValueError, match="field names"):
        serialization.from_bytes({"x": zeros, "state": fresh}, data)
    with pytest.raises(ValueError, match="leaves"):
        jax.tree.unflatten(jax.tree.structure(fresh), arrays_of(stem)[1:-1])


@pytest.mark.parametrize("name", ["adaptive", "accelerate"])
def test_what_cannot_be_restored_is_named(name):
    init = RUNS[name][1]
    fresh, old = init(jnp.zeros(30)), arrays_of(f"{name}-0.4")[1:-1]
    with pytest.raises(ValueError, match=r"has the shape .*30.* in saved, but .*31.* in fresh"):
        jaxcaa.restore(init(jnp.zeros(31)), old)
    with pytest.raises(ValueError, match="1 more leaves"):
        jaxcaa.restore(fresh, [*old, 0])
    with pytest.raises(ValueError, match="nothing for"):
        jaxcaa.restore(fresh, old[:-1])
    with jax.enable_x64(True), pytest.raises(TypeError, match="float32 in saved, but float64"):
        jaxcaa.restore(init(jnp.zeros(30)), old)
    newer = jax.tree.map(lambda leaf: leaf + (leaf.dtype == np.uint8), fresh)
    for saved in (newer, jax.tree.leaves(newer)):
        with pytest.raises(ValueError, match="newer release"):
            jaxcaa.restore(fresh, saved)


@pytest.mark.parametrize("name", ["adaptive", "accelerate"])
def test_a_batch_of_old_states(name):
    init, old = RUNS[name][1], arrays_of(f"{name}-0.4")[1:-1]
    batch = jaxcaa.restore(jax.vmap(init)(jnp.zeros((2, 30))), [np.stack([a, a]) for a in old])
    one = jaxcaa.restore(init(jnp.zeros(30)), old)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a[1], b, 1e-5), batch, one)
