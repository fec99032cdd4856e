"""The two promises: released signatures keep working, and released states keep opening."""

import dataclasses
import enum
import importlib
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcaa

RELEASED = Path(__file__).parent / "released"
RATES = np.linspace(0, 0.99, 30, dtype="float32")


def describe(name, item):
    if isinstance(item, enum.EnumType):
        return [f"{name}.{member.name} = {member.value}" for member in item]
    signature = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    lines = [
        f"{name}{inspect.Signature(bare)}".replace("<function max_norm", "<max_norm").split(
            " at 0x"
        )[0]
    ]
    if inspect.isclass(item) and not issubclass(item, tuple):
        fields = (
            {f.name for f in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else set()
        )
        for attribute, value in vars(item).items():
            if not attribute.startswith("_") and attribute not in fields:
                lines += (
                    describe(f"{name}.{attribute}", value)
                    if inspect.isfunction(value) and item is jaxcaa.Method
                    else [f"{name}.{attribute}"]
                )
    return lines


def public_interface():
    lines = []
    for suffix in ("", ".bounds", ".optimistix", ".plot", ".reference"):
        module = importlib.import_module("jaxcaa" + suffix)
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                lines += describe(f"{module.__name__}.{name}", item)
    return lines


def test_the_public_interface_is_as_released():
    assert public_interface() == (RELEASED / "interface.txt").read_text().splitlines()


def method_run(method):
    def step(x, state):
        return method.update(state, x, RATES * x + 1)

    return step, method.init


def optimiser_run(opt):
    def step(x, state):
        updates, state = opt.update((1 - RATES) * x - 1, state, x)
        return x + updates, state

    return jax.jit(step), opt.init


RUNS = {
    "adaptive": method_run(jaxcaa.Adaptive()),
    "restarted": method_run(jaxcaa.Restarted(3, 10.0)),
    "plain": method_run(jaxcaa.Plain()),
    "accelerate": optimiser_run(jaxcaa.accelerate(optax.sgd(0.3, momentum=0.5), every=2)),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_state_goes_on_as_it_did(lenient, name):
    """Each file holds the leaves of `(x, state)` after 13 steps, then `x` after 4 more."""
    step, init = RUNS[name]
    fresh, structure = jax.tree.flatten((jnp.zeros(30), init(jnp.zeros(30))))
    with np.load(RELEASED / f"{name}-0.1.npz") as saved:
        *leaves, expected = saved.values()
    assert [(a.shape, a.dtype) for a in leaves] == [(a.shape, a.dtype) for a in fresh]
    x, state = jax.tree.unflatten(structure, leaves)
    for _ in range(4):
        x, state = step(x, state)
    np.testing.assert_allclose(x, expected, 5e-3)
