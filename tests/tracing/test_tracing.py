"""What a map may contain, and that no cache ever gives a stale answer."""

import contextlib
import gc
import os
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcaa
from jaxcaa import Plain, fixed_point
from jaxcaa._tracing import programs

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")
ZERO = np.zeros(3, np.float32)


@pytest.fixture
def no_collector():
    """A cycle of references then keeps what it holds for good."""
    gc.disable()
    yield
    gc.enable()


@contextlib.contextmanager
def no_compiling(caplog):
    caplog.clear()
    with jax.log_compiles():
        yield
    assert "Compiling" not in caplog.text


def once(step, x):
    return jax.lax.scan(lambda c, _: (step(c), None), x, length=1)[0]


def with_rule(step):
    ruled = jax.custom_jvp(step)
    ruled.defjvp(lambda primals, tangents: (step(*primals), tangents[0] / 2))
    return ruled


def custom_root(x, step=lambda x: x):
    return jax.lax.custom_root(lambda y: y - step(x), x, lambda *_: step(x), lambda g, y: y)


# Each is a way to apply `step`, which closes over the user's numbers.
FORMS = {
    "closure": lambda step, x: step(x),
    "jit": lambda step, x: jax.jit(lambda c: step(c))(x),
    "scan": once,
    "jit in scan": lambda step, x: once(jax.jit(lambda c: step(c)), x),
    "jit in cond": lambda step, x: jax.lax.cond(x[0] < 1e9, jax.jit(lambda c: step(c)), abs, x),
    "rule in scan": lambda step, x: once(with_rule(jax.jit(lambda c: step(c))), x),
    "root": lambda step, x: custom_root(x, jax.jit(lambda c: step(c))),
    "checkpoint": lambda step, x: jax.checkpoint(lambda c: step(c), policy=lambda *_, **k: True)(x),
}


def test_an_argument_refilled_in_place(no_collector):
    b, solutions = np.ones(3), []
    for value in range(1, 6):
        b[:] = value
        solutions.append(fixed_point(lambda x, b: x / 2 + b, ZERO, (b,)))
        np.testing.assert_array_equal(jnp.asarray(b), value)
    np.testing.assert_allclose([sol.value[0] for sol in solutions], [2, 4, 6, 8, 10], 1e-4)


@pytest.mark.parametrize("kind", ["float32", "float64"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_a_closure_refilled_in_place(no_collector, caplog, form, kind):
    def solve(b):
        fn = lambda x: FORMS[form](lambda c: c / 2 + b, x)
        return fixed_point(fn, ZERO, method=Plain()).value[0]

    b = np.ones(3, kind)
    for value in (1, 2, 3):
        b[:] = value
        assert solve(b) == pytest.approx(2 * value, 1e-3)
    # The first program again, though the array that it was traced from has changed since.
    with no_compiling(caplog):
        assert solve(np.ones(3, kind)) == pytest.approx(2, 1e-3)
    fn = lambda x, a: a * FORMS[form](lambda c: c / 2 + np.ones(3, kind), x)
    batch = jax.vmap(lambda a: fixed_point(fn, ZERO, (a,), method=Plain()))(jnp.ones(2))
    np.testing.assert_allclose(batch.value, 2, 1e-3)


@pytest.mark.parametrize("make", [np.ones, jnp.ones])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_no_array_is_kept(form, make):
    def solve():
        b = make(3, np.float32)
        fn = lambda x: FORMS[form](lambda c: c / 2 + b, x)
        jax.block_until_ready(fixed_point(fn, ZERO, method=Plain()))
        return weakref.ref(b)

    array = solve()
    gc.collect()
    assert array() is None


def test_a_pending_gradient_keeps_the_numbers_of_its_solve():
    b = np.ones(3, np.float32)
    _, pull_back = jax.vjp(lambda a: fixed_point(lambda x: a * b * x + 1, ZERO).value, 0.5)
    b[:] = 0
    assert pull_back(jnp.ones(3))[0] == pytest.approx(12, 1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_random_changes_against_a_fresh_loop(no_collector, x64, seed):
    rng = np.random.default_rng([seed, x64])
    kinds = "float64", "float32", "float16", "int64", "int32"
    arrays, scalar = [np.ones(3, kind) for kind in kinds], [1.0]
    plainly = {"method": Plain(), "adjoint": jaxcaa.Adjoint(method=Plain())}  # quick to compile

    def by_loop(fn, a, *args):
        """With copies, so that it cannot share a stale array with the solve."""
        trip = lambda carry: (carry[0] + 1, fn(carry[1], a, *map(np.array, args)))
        return jax.lax.while_loop(lambda carry: carry[0] < 60, trip, (0, jnp.zeros(3)))[1].sum()

    with jax.enable_x64(x64):
        for _ in range(4):
            b, form = arrays[rng.integers(len(arrays))], FORMS[rng.choice(list(FORMS))]
            in_args = rng.random() < 0.3

            def given(x, a, b, form=form):
                return form(lambda c: c / 2 + scalar[0] * b.astype(c.dtype), x) + a * x * b[0] / 9

            def closed(x, a, b=b, form=form):
                return form(lambda c: c / 2 + scalar[0] * jnp.add(b, 0 * c), x) + a * x * b[0] / 9

            fn, args = (given, (b,)) if in_args else (closed, ())
            if in_args and form is FORMS["rule in scan"]:
                continue  # JAX's custom rules cannot close over a traced argument
            solve = lambda a, f=fn, r=args: fixed_point(f, jnp.zeros(3), (a, *r), **plainly)
            for _ in range(3):
                if rng.random() < 0.75:
                    b[:] = rng.integers(1, 5, 3)
                else:
                    scalar[0] = float(rng.integers(1, 5))
                expected = jax.jvp(lambda a, b=b, f=given: by_loop(f, a, b), (0.25,), (1.0,))
                total = lambda a, solve=solve: solve(a).value.sum()
                actual = jax.value_and_grad(total)(0.25) if rng.random() < 0.4 else [total(0.25)]
                np.testing.assert_allclose(actual, expected[: len(actual)], 2e-3)


def with_batching_rule(x):
    same = jax.custom_batching.custom_vmap(lambda y: y)
    same.def_vmap(lambda size, batched, y: (y, batched[0]))
    return same(x)


def printing(x):
    jax.debug.print("{}", x)
    return x


@pytest.mark.parametrize(
    "same",
    [
        custom_root,
        with_batching_rule,
        printing,
        lambda x: jax.pure_callback(lambda y: y, x, x),
        lambda x: jax.checkpoint(jnp.abs, policy=jax.checkpoint_policies.save_only_these_names())(
            x
        ),
        lambda x: fixed_point(lambda y: (y + x) / 2, x, method=Plain()).value,
    ],
    ids=["root", "batching", "print", "callback", "policy", "solve"],
)
def test_the_same_map_is_not_compiled_again(caplog, same):
    solve = lambda: fixed_point(lambda x: same(x) / 2 + 1, ZERO, method=Plain()).value
    solve()
    with no_compiling(caplog):
        np.testing.assert_allclose(solve(), 2, 1e-3)


def test_the_scalars_of_a_map_are_constants_inside_jit():
    """As a long vector they would be an argument of the program, which XLA cannot fold."""
    step = lambda x: sum(x / (40.0 + i) for i in range(20)) + 1
    solve = lambda x: fixed_point(step, x, method=Plain()).value
    assert not jax.make_jaxpr(solve)(ZERO).consts


def test_new_scalars_in_an_inner_solve_compile_nothing(caplog):
    def solve(rate):
        inner = lambda x: fixed_point(lambda y: rate * y + x / 4, x, method=Plain()).value
        return fixed_point(lambda x: inner(x) + 1, ZERO, method=Plain()).value

    solve(0.25)
    with no_compiling(caplog):
        np.testing.assert_allclose(solve(0.5), 2, 1e-3)


def test_a_gradient_through_a_loop_is_not_compiled_again(caplog):
    solve = lambda a: fixed_point(lambda x: once(lambda c: a * c + 1, x), 0.0).value
    jax.grad(solve)(0.5)
    with no_compiling(caplog):
        assert jax.grad(solve)(0.75) == pytest.approx(16, 1e-3)


@pytest.mark.parametrize("members", [0, 2])
def test_each_call_gets_its_own_callbacks(caplog, members):
    class Log(list):
        pass

    def solve():
        log = Log()

        def fn(x):
            once(lambda c: (jax.debug.callback(lambda _: log.append(1), c), c)[1], x)
            return x / 2 + 1

        run = lambda x: fixed_point(fn, x, method=Plain()).num_evals
        count = jax.vmap(run)(np.zeros(members)).sum() if members else run(0.0)
        jax.effects_barrier()
        assert len(log) == count
        return weakref.ref(log)

    first = solve()
    with no_compiling(caplog):
        solve()
    gc.collect()
    assert first() is None


def test_callbacks_outlive_the_call_under_jit():
    calls = []
    fn = lambda x: (jax.debug.callback(lambda: calls.append(1)), x / 2 + 1)[1]
    solve = jax.jit(lambda x: fixed_point(fn, x, method=Plain()).num_evals)
    count = solve(0.0) + solve(1.0)
    jax.effects_barrier()
    assert len(calls) == count


@pytest.mark.parametrize("broken", ["_inline", "_describe_program", "Program.detached"])
@pytest.mark.slow
def test_a_program_that_is_not_understood_is_still_solved(monkeypatch, broken):
    monkeypatch.setattr(f"{programs.__name__}.{broken}", None)
    b = np.ones(3)
    solve = lambda a: fixed_point(lambda x: a * x + b, ZERO, method=Plain()).value[0]
    for value in (1, 2):
        b[:] = value
        np.testing.assert_allclose(jax.value_and_grad(solve)(0.5), [2 * value, 4 * value], 1e-3)


def coupled(a, **options):
    return fixed_point(lambda x: jax.lax.pmean(x, "i") / 2 + a, 0.0, **options).value


@pytest.mark.slow
def test_a_collective_over_the_members_of_a_batch():
    a, each = jnp.array([0.0, 3.0]), jax.vmap(coupled, axis_name="i")
    np.testing.assert_allclose(each(a), [1.5, 4.5], 1e-4)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(each)(a), [[1.5, 0.5], [0.5, 1.5]], 1e-4)
    with pytest.raises(ValueError, match="Minimise the total"):
        jax.vmap(lambda a: jaxcaa.minimize(lambda x: jax.lax.psum(x, "i") ** 2, a), axis_name="i")(
            a
        )


@pytest.mark.slow
@pytest.mark.devices(2)
def test_other_collectives():
    a = jnp.array([0.0, 3.0])
    np.testing.assert_allclose(jax.pmap(coupled, "i")(a), [1.5, 4.5], 1e-4)
    # As anywhere in JAX, a gradient inside `vmap` is that of the total over the members.
    squared = jax.vmap(jax.grad(lambda a: coupled(a) ** 2), axis_name="i")
    np.testing.assert_allclose(squared(a), [9, 15], 1e-4)
    of_arguments = lambda a: jaxcaa.minimize(lambda x: (x - jax.lax.psum(a, "i")) ** 2, 0.0).value
    np.testing.assert_allclose(jax.vmap(of_arguments, axis_name="i")(a), 3, 1e-4)


def test_constants_in_aux():
    sol = fixed_point(lambda x: (x / 2 + 1, {"n": len(x), "ok": True}), ZERO, has_aux=True)
    assert sol.aux == {"n": 3, "ok": True}


def test_a_map_that_enables_x64_inside():
    def fn(x, tiny):
        with jax.enable_x64(True):
            wide = x.astype("float64") + np.full(3, 1e10) + tiny * 1e-3
            return ((wide - 1e10) / 2 + 1).astype("float32")

    for tiny in (1.0, 2.0):
        np.testing.assert_allclose(fixed_point(fn, ZERO, (tiny,)).value, 2 + tiny / 1e3, 1e-4)


def test_a_batch_whose_map_has_side_effects():
    from jax.experimental import io_callback

    fn = lambda x, a: io_callback(lambda y: y / 2, jax.ShapeDtypeStruct((), x.dtype), x) + a
    sol = jax.vmap(lambda a: fixed_point(fn, 0.0, (a,)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(sol.value, [2, 4], 1e-4)


def test_forward_mode_through_a_while_loop():
    def solve(a):
        trip = lambda carry: (carry[0] + 1, a * carry[1] + 1)
        return fixed_point(lambda x: jax.lax.while_loop(lambda c: c[0] < 1, trip, (0, x))[1], 0.0)

    np.testing.assert_allclose(jax.jvp(lambda a: solve(a).value, (0.5,), (1.0,)), [2, 4], 1e-4)
    with pytest.raises((ValueError, TypeError), match="mode"):
        jax.grad(lambda a: solve(a).value)(0.5)


@pytest.mark.parametrize("size", [3, 3000])
@pytest.mark.devices(2)
def test_the_numpy_loop_under_a_mesh(size):
    with jax.set_mesh(jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])):
        sol = fixed_point(np.cos, np.ones(size), jit=False)
    np.testing.assert_allclose(sol.value, 0.7390851332)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_map_that_reads_a_reference(shape):
    b = jax.new_ref(jnp.ones(shape))
    for value in (1.0, 2.0):
        b[...] = jnp.full(shape, value)
        sol = fixed_point(lambda x: x / 2 + b[...], ZERO)
        np.testing.assert_allclose(sol.value, 2 * value, 1e-4)


def test_a_custom_rule_with_static_and_absent_arguments():
    def halve(x, factor=None, shift=0, weights=None, signed=False):
        jnp.sin(x)  # unused, so that JAX prunes the program
        return x / factor + shift

    rule = jax.custom_jvp(halve, nondiff_argnums=(1, 2, 4))
    rule.defjvp(lambda a, b, _, x, dx: (halve(x[0], a, b), halve(dx[0], a)))
    solve = lambda x: jaxcaa.fixed_point(lambda x: rule(x, factor=2, shift=1), x).value
    np.testing.assert_allclose([solve(0.0), jax.jit(solve)(0.0)], 2, 1e-5)


@pytest.mark.slow
def test_a_second_process_finds_the_solve_in_the_persistent_cache(tmp_path):
    program = "import jaxcaa; assert jaxcaa.fixed_point(lambda x: x / 2 + 1, 0.0).converged"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def entries_after_a_run(seed):
        environment = os.environ | settings | {"PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", program], env=environment, check=True)
        return {path.name: path.stat().st_size for path in tmp_path.glob("*-cache")}

    first = entries_after_a_run("1")
    assert max(first.values()) > 50_000  # the solve is among them
    assert entries_after_a_run("2") == first
