import contextlib
import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxcaa
from tests.entry_points import SOLVERS, solve, train, with_carry_and_residual, with_history

pytestmark = [pytest.mark.slow, pytest.mark.devices(4), pytest.mark.usefixtures("both_degrees")]
RATES = np.linspace(0.1, 0.95, 64 * 32, dtype="float32").reshape(64, 32)
each_axis_type = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


@pytest.fixture
def one_device():
    """Here, all four show."""


def exchanged_sizes(executable):
    """The size of every array that a collective operation returns."""
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    results = re.findall(rf"= (.*?) (?:{kinds})(?:-start)?\(", executable.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return [math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes]


@each_axis_type
@pytest.mark.parametrize("name", SOLVERS)
def test_a_step_exchanges_only_a_few_numbers(kind, name):
    mesh = jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))
    with jax.set_mesh(mesh):
        rates = jax.device_put(RATES, jax.P("rows", "columns"))
        executable = jax.jit(SOLVERS[name]).lower(rates).compile()
        result = executable(rates)
    assert 0 < max(exchanged_sizes(executable)) <= 10
    assert result.sharding.is_equivalent_to(rates.sharding, 2)
    # A quarter of the history on each device, not all of it.
    assert executable.memory_analysis().temp_size_in_bytes < 20 * RATES.nbytes
    if name in ("minimize", "accelerate"):
        expected = 1 / (1.1 - RATES)
    else:
        expected = np.zeros_like(RATES)
        for _ in range(500):
            expected = RATES * np.tanh(expected) + 0.1
        if name == "gradient":
            expected = np.tanh(expected) / (1 - RATES / np.cosh(expected) ** 2)
    np.testing.assert_allclose(result, expected, 2e-3)


@each_axis_type
def test_a_carry_and_a_residual_are_never_gathered(kind):
    with jax.set_mesh(jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))):
        rates = jax.device_put(RATES, jax.P("rows", "columns"))
        executable = jax.jit(with_carry_and_residual).lower(rates).compile()
        x = executable(rates)
    assert 0 < max(exchanged_sizes(executable)) <= 10
    assert x.sharding.is_equivalent_to(rates.sharding, 2)
    np.testing.assert_allclose(RATES * np.tanh(x) + 0.1, x, atol=1e-5)


@each_axis_type
def test_steps_between_snapshots(kind):
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), (kind,))):
        rates = jax.device_put(RATES, jax.P("rows"))
        executable = jax.jit(lambda rates: train(rates, every=3)).lower(rates).compile()
        np.testing.assert_allclose(executable(rates), 1 / (1.1 - RATES), 2e-3)
    assert max(exchanged_sizes(executable)) <= 10


def test_a_carry_and_a_residual_under_shard_map():
    mesh, spec = jax.make_mesh((4,), ("batch",), (AxisType.Auto,)), jax.P("batch")
    each = jax.shard_map(with_carry_and_residual, mesh=mesh, in_specs=spec, out_specs=spec)
    x = jax.jit(each)(RATES)
    np.testing.assert_allclose(RATES * np.tanh(x) + 0.1, x, atol=1e-5)


@each_axis_type
def test_states_are_sharded_like_the_start(kind):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    x0 = jax.device_put(RATES, NamedSharding(mesh, jax.P("rows")))
    with jax.set_mesh(mesh):
        method = jaxcaa.Adaptive()
        _, state = method.update(method.init(x0), x0, x0 / 2)
        sol = jaxcaa.fixed_point(lambda x: (x / 2, 2 * x), x0, has_aux=True)
    for stack in state.inner.window:
        assert stack.addressable_shards[0].data.shape[1:] == (16, 32)
    assert sol.aux.addressable_shards[0].data.shape == (16, 32)


@each_axis_type
def test_a_batch_sharded_over_devices(kind):
    with jax.set_mesh(jax.make_mesh((4,), ("batch",), (kind,))):
        rates = jax.device_put(RATES, jax.P("batch"))
        x = jax.jit(jax.vmap(solve))(rates)
        np.testing.assert_allclose(rates * jnp.tanh(x) + 0.1, x, atol=1e-5)


def test_a_problem_for_each_device_under_shard_map():
    mesh, spec = jax.make_mesh((4,), ("batch",), (AxisType.Auto,)), jax.P("batch")
    each = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    x = jax.jit(each)(RATES)
    np.testing.assert_allclose(RATES * np.tanh(x) + 0.1, x, atol=1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_shard_map_with_its_defaults(dtype, name):
    mesh, spec = jax.make_mesh((4,), ("batch",), (AxisType.Auto,)), jax.P("batch")
    rates = RATES[::16, ::8].astype(dtype)
    each = jax.shard_map(SOLVERS[name], mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(each)(rates), SOLVERS[name](jnp.asarray(rates)), 2e-3)


def test_shard_map_with_one_start_for_all_devices():
    mesh, spec = jax.make_mesh((4,), ("batch",), (AxisType.Auto,)), jax.P("batch")

    def run(fn):
        solve = lambda b: jaxcaa.fixed_point(fn, jnp.zeros(1), (b,), has_aux=True).aux
        return jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec))(
            jnp.arange(4.0)
        )

    np.testing.assert_allclose(run(lambda x, b: (x / 2 + b, x)), [0, 2, 4, 6], 1e-4)
    with pytest.raises(ValueError, match="exchanges values"):
        run(lambda x, b: (jax.lax.pmean(x, "batch") / 2 + b, x))


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command, root = (
        [sys.executable, "-m", "tests.distributed_worker", address],
        Path(__file__).parents[1],
    )
    options = {"cwd": root, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    workers = [subprocess.Popen([*command, rank], **options) for rank in "01"]
    try:
        outputs = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for worker, output in zip(workers, outputs, strict=True):
        assert worker.returncode == 0, output
        assert output.count("agrees") == 6, output


@each_axis_type
def test_sketches_of_sharded_parameters_gather_nothing(kind):
    with jax.set_mesh(jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))):
        rates = jax.device_put(RATES, jax.P("rows", "columns"))
        executable = jax.jit(lambda rates: train(rates, sketch=True)).lower(rates).compile()
        np.testing.assert_allclose(executable(rates), 1 / (1.1 - RATES), 2e-3)
    assert max(exchanged_sizes(executable)) < RATES.size / 4


@each_axis_type
def test_a_history_is_sharded_and_gathers_nothing(kind):
    with jax.set_mesh(jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))):
        rates = jax.device_put(np.tile(RATES, 4), jax.P("rows", "columns"))
        executable = jax.jit(with_history).lower(rates).compile()
        x = executable(rates)
        np.testing.assert_allclose(rates * jnp.tanh(x) + 0.1, x, atol=1e-5)
        assert jaxcaa.empty_history(x).moves.addressable_shards[0].data.shape[1:] == (32, 64)
    assert max(exchanged_sizes(executable)) < rates.size / 4


@pytest.mark.parametrize("how", ["argument", "in_shardings", "constraint"])
def test_a_long_solve_gathers_nothing_without_a_current_mesh(how):
    rows = NamedSharding(jax.make_mesh((4,), ("rows",), (AxisType.Auto,)), jax.P("rows"))

    def run(rates):
        rates = jax.lax.with_sharding_constraint(rates, rows) if how == "constraint" else rates
        return jaxcaa.fixed_point(lambda x: rates * x + 1, jnp.zeros(RATES.shape)).value

    jitted = jax.jit(run, in_shardings=rows) if how == "in_shardings" else jax.jit(run)
    rates = jax.device_put(RATES, rows) if how == "argument" else RATES
    assert max(exchanged_sizes(jitted.lower(rates).compile())) <= 10


@pytest.mark.parametrize("how", ["Auto", "Explicit", "in_shardings", "closure"])
def test_small_leaves_are_packed_and_sharded_ones_never_gathered(how):
    mesh = jax.make_mesh((4,), ("rows",), (getattr(AxisType, how, AxisType.Auto),))
    rates = [RATES, RATES[::-1], *(RATES[i, : 3 + i] for i in range(20))]
    shardings = [NamedSharding(mesh, jax.P("rows") if a.ndim > 1 else jax.P()) for a in rates]
    placed = jax.device_put(rates, shardings)

    def run(rates):
        fn = lambda x: jax.tree.map(lambda leaf, rate: rate * leaf + 1, x, rates)
        zeros = (lambda a: np.zeros(a.shape)) if how == "closure" else jnp.zeros_like
        return jaxcaa.fixed_point(fn, jax.tree.map(zeros, rates)).value

    if how == "closure":
        found = run(placed)
    else:
        with contextlib.nullcontext() if how == "in_shardings" else jax.set_mesh(mesh):
            options = {"in_shardings": (shardings,)} if how == "in_shardings" else {}
            lowered = jax.jit(run, **options).lower(rates if options else placed)
            found = (executable := lowered.compile())(placed)
        assert max(exchanged_sizes(executable)) <= 10
        assert lowered.as_text().count("stablehlo.dot_general") < 30
    assert found[0].sharding.is_equivalent_to(shardings[0], 2)
    for leaf, rate in zip(found, rates, strict=True):
        np.testing.assert_allclose(leaf, 1 / (1 - rate), 1e-3)
