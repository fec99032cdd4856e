"""The two promises: released signatures keep working, and released states keep opening."""

import enum
import importlib
import inspect
import pickle
import pickletools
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


def method_run(method):
    def step(x, state):
        return method.update(state, x, RATES * x + 1)

    return step, method.init


def optimiser_run(opt, rates=RATES):
    def step(x, state):
        updates, state = opt.update((1 - rates) * x - 1, state, x)
        return x + updates, state

    return jax.jit(step), opt.init


RUNS = {
    "adaptive": method_run(jaxcaa.Adaptive()),
    "restarted": method_run(jaxcaa.Restarted(3, 10.0)),
    "plain": method_run(jaxcaa.Plain()),
    # A small memory keeps the weights well conditioned, so rounding cannot change the next steps.
    "accelerate": optimiser_run(jaxcaa.accelerate(optax.sgd(0.3, 0.5), every=2, memory=3)),
}


def recipe_for_0_1():
    """The very text of the manual."""
    page, names = (Path(__file__).parents[1] / "docs/migration.md").read_text(), {}
    exec(re.search(r"```python\n(import jax\n.*?from_0_1.*?)```", page, re.DOTALL)[1], names)
    return names["from_0_1"]


def restore(form, stem, fresh, folder):
    """As a user would. What 0.1 saved by name goes through the recipe."""
    if form == "npz":
        with np.load(RELEASED / f"{stem}.npz") as saved:
            x, *leaves = saved.values()
        structure = jax.tree.structure(fresh["state"])
        leaves = leaves if stem.startswith("history") else leaves[:-1]
        return {"x": x, "state": jax.tree.unflatten(structure, leaves)}
    data, renamed = (RELEASED / f"{stem}.{form}").read_bytes(), stem.endswith("0.1")
    if form == "pickle":
        return pickle.loads(data)
    if form == "msgpack":
        if renamed:
            return recipe_for_0_1()(fresh, serialization.msgpack_restore(data))
        return serialization.from_bytes(fresh, data)
    shutil.unpack_archive(RELEASED / f"{stem}.{form}", folder)
    with ocp.StandardCheckpointer() as reader:
        if renamed:
            return recipe_for_0_1()(fresh, reader.restore(folder))
        return reader.restore(folder, fresh)


def reopened(form, stem, init, size, folder):
    """The saved `x` and state, checked against a fresh one; and that release's `x` 4 steps on."""
    fresh = {"x": jnp.zeros(size), "state": init(jnp.zeros(size))}
    saved = restore(form, stem, fresh, folder)
    types = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    assert jax.tree.structure(saved) == jax.tree.structure(fresh)
    assert types(saved) == types(fresh)
    with np.load(RELEASED / f"{stem}.npz") as arrays:
        *_, expected = arrays.values()
    return saved["x"], saved["state"], expected


def class_paths(data):
    return {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}


@pytest.mark.parametrize("name", RUNS)
def test_states_are_still_saved_as_they_were(name):
    fresh = {"x": jnp.zeros(30), "state": RUNS[name][1](jnp.zeros(30))}
    ours = lambda data: {p for p in class_paths(data) if "jaxcaa" in p or p[:1].isupper()}
    released = (RELEASED / f"{name}-0.2.pickle").read_bytes()
    assert ours(pickle.dumps(jax.device_get(fresh))) == ours(released)


@pytest.mark.parametrize("form", ["npz", "pickle", "msgpack", "orbax.zip"])
@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_a_saved_state_opens_and_converges(lenient, tmp_path, name, release, form):
    """Each file holds `x` and the state after 13 steps. The npz ends with `x` after 4 more."""
    step, init = RUNS[name]
    x, state, expected = reopened(form, f"{name}-{release}", init, 30, tmp_path)
    for _ in range(4):
        x, state = step(x, state)
    if name in ("restarted", "plain"):  # the paper's steps, which never change
        np.testing.assert_allclose(x, expected, 5e-3)
    error = lambda x: np.abs(x * (1 - RATES) - 1).max()
    assert error(x) <= 1.5 * error(expected)
    for _ in range({"adaptive": 100, "plain": 1000}.get(name, 600)):
        x, state = step(x, state)
    assert error(x) < 1e-3


@pytest.mark.parametrize("form", ["npz", "pickle", "msgpack", "orbax.zip"])
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_a_saved_state_with_sketches_goes_on_as_it_would_have(lenient, tmp_path, form):
    rates = np.linspace(0, 0.99, 300, dtype="float32")
    opt = jaxcaa.accelerate(optax.sgd(0.3, 0.5), every=2, memory=3, sketch=True)
    step, init = optimiser_run(opt, rates)
    x, state, expected = reopened(form, "sketched-0.3", init, 300, tmp_path)
    for _ in range(4):
        x, state = step(x, state)
    np.testing.assert_allclose(x, expected, 1e-3)
    for _ in range(600):
        x, state = step(x, state)
    np.testing.assert_allclose(x * (1 - rates), 1, 1e-3)


@pytest.mark.parametrize("form", ["npz", "pickle", "msgpack", "orbax.zip"])
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_a_saved_state_with_damped_images_converges(lenient, tmp_path, form):
    """Saved after 40 steps, when 0.3 had damped its steps and stored them so."""
    fn, method = jax.jit(rough.unstable_layer(300.0)[0]), jaxcaa.Adaptive()
    x, state, _ = reopened(form, "damped-0.3", method.init, 40, tmp_path)
    x, state = method.update(state, x, fn(x))
    assert (state.gram.steps >= 0).sum() <= 1
    residuals = []
    for _ in range(400):
        residuals.append(np.abs((fx := fn(x)) - x).max())
        x, state = method.update(state, x, fx)
    assert min(residuals) < 1e-4


def history_problem(length):
    rates = np.resize([0.5, 0.9, 0.95, 0.98, 0.99, -0.5], length).astype("float32")
    x0 = {"a": jnp.zeros(length), "z": jnp.zeros(2, "complex64")}
    return lambda x, b: {"a": rates * x["a"] + b, "z": 0.9j * x["z"] + b}, x0


@pytest.mark.parametrize("form", ["npz", "pickle", "msgpack", "orbax.zip"])
@pytest.mark.parametrize(("name", "length", "size"), [("short", 12, None), ("long", 2100, 8)])
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_a_saved_history_opens_and_still_helps(lenient, tmp_path, name, length, size, form):
    """Each file holds `x` and the history after solves with b = 1, -1 and 2."""
    fn, x0 = history_problem(length)
    fresh = {"x": x0["z"], "state": jaxcaa.empty_history(x0, size)}
    history = restore(form, f"history-{name}-0.3", fresh, tmp_path)["state"]
    types = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    assert types(history) == types(fresh["state"])
    cold, hot = (jaxcaa.fixed_point(fn, x0, (3.0,), history=h, jit=False) for h in (None, history))
    assert hot.converged
    assert hot.num_evals < 0.6 * cold.num_evals


@pytest.mark.slow
@pytest.mark.parametrize("decay", [None, 0.01])
def test_a_state_from_the_middle_of_a_period_converges(decay):
    """Up to 0.3, `mean_updates` held the mean so far there, and not the period's first point."""
    inner = optax.chain(*[optax.add_decayed_weights(decay)] if decay else [], optax.sgd(0.5))
    opt, x, slopes = jaxcaa.accelerate(inner, every=5), jnp.full(30, 50.0), 1 - RATES
    state, update = opt.init(x), jax.jit(opt.update)
    for step in range(300):
        updates, state = update(slopes * x - 1, state, x)
        x += updates
        if step == 17:
            period = state.tracker.period._replace(mean_updates=updates)
            state = state._replace(tracker=state.tracker._replace(period=period))
    np.testing.assert_allclose(x, 1 / (slopes + (decay or 0)), 1e-3)
