import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxcaa
from jaxcaa import Status, fixed_point

N = 12


def layer(x, weights, bias, scale, bend):
    """A contraction when `weights` is, for `bend` in [0, 1]; it has kinks and two leaves."""
    with jax.numpy_dtype_promotion("standard"):
        z = weights @ jnp.concatenate([x["head"], x["tail"].ravel()]) + scale * bias
        z = (1 - bend) * z + bend * jnp.clip(z, -scale, 3 * scale)
        return {
            "head": z[:4].astype(x["head"].dtype),
            "tail": z[4:].reshape(2, 4).astype(x["tail"].dtype),
        }


def random_problem(seed, rho, scale, bend, dtypes):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.standard_normal((2, N, N)))[0]
    weights = (
        left
        * rho
        * rng.uniform(size=N) ** rng.choice([0, 0.05, 1])
        @ (right if seed % 2 else left.T)
    )
    start = scale * rng.standard_normal(N) * rng.choice([0, 1, 100])
    x0 = {
        "head": jnp.asarray(start[:4], dtypes[0]),
        "tail": jnp.asarray(start[4:].reshape(2, 4), dtypes[1]),
    }
    return x0, (weights, rng.standard_normal(N), scale, bend)


def flat(tree):
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


seeds, bends = st.integers(0, 10_000), st.sampled_from([0.0, 0.5, 1.0])


@pytest.mark.parametrize(
    "dtypes", [("float32",) * 2, ("float64",) * 2, ("float32", "float64"), ("bfloat16", "float32")]
)
@given(
    seed=seeds,
    rho=st.sampled_from([0.3, 0.9, 0.999, 1.0, 1.5]),
    exponent=st.integers(-15, 15),
    bend=bends,
    rtol=st.sampled_from([1e-2, 1e-5, 1e-12]),
    max_evals=st.sampled_from([1, 7, 2000]),
)
@pytest.mark.slow
def test_converged_is_never_a_lie(dtypes, seed, rho, exponent, bend, rtol, max_evals):
    with jax.enable_x64("float64" in dtypes):
        x0, args = random_problem(seed, rho, 10.0**exponent, bend, dtypes)
        sol = fixed_point(layer, x0, args, rtol=rtol, max_evals=max_evals)
        first, last = (scipy.linalg.norm(flat(layer(x, *args)) - flat(x)) for x in (x0, sol.value))
        spacings = [float(jnp.finfo(leaf.dtype).eps) * flat(leaf) for leaf in sol.value.values()]
    # The map is evaluated anew here, perhaps in another order, which costs a rounding error.
    rounding = scipy.linalg.norm(np.concatenate(spacings))
    assert np.isfinite(flat(sol.value)).all()
    assert sol.num_evals <= max_evals
    assert float(sol.residual_norm) == pytest.approx(last, rel=1e-4, abs=2 * rounding)
    assert last <= first * 1.0001 + 4 * rounding
    if sol.converged:
        assert last <= rtol * first + 4 * rounding
    elif rho <= 0.9 and max_evals == 2000:
        assert sol.status == Status.STALLED


@given(seed=seeds, rho=st.sampled_from([0.1, 0.5, 0.9, 0.99]), bend=bends)
def test_the_worst_case_guarantee(seed, rho, bend):
    with jax.enable_x64(True):
        x0, args = random_problem(seed, rho, 1.0, bend, ["float64"] * 2)
        sol = fixed_point(layer, x0, args, rtol=1e-9, max_evals=5000, trace=True)
    assert sol.converged
    norms = np.asarray(sol.trace.residual_norm)[: int(sol.num_evals)]
    allowed = norms[0] * rho ** (np.arange(1, len(norms) + 1) // 2)
    assert (np.minimum.accumulate(norms) <= allowed * (1 + 1e-6) + 1e-13).all()


def test_a_solve_at_rounding_level_stops_and_says_so(dtype):
    weights = np.random.default_rng(0).standard_normal((50, 50)).astype(dtype) / 9
    sol = fixed_point(lambda x: jnp.tanh(weights @ x + 1), jnp.zeros(50), rtol=0, atol=0)
    assert sol.status == Status.STALLED
    assert sol.num_evals < 400
    assert sol.residual_norm < 30 * np.finfo(dtype).eps


def test_a_failed_solve_keeps_its_best_point(dtype, close):
    fn = lambda x: (jnp.array([-30.0, 0.9]) * x + jnp.array([1e-3, 1]), x.sum())
    sol = fixed_point(
        fn, jnp.zeros(2), method=jaxcaa.Plain(), has_aux=True, trace=True, max_evals=8
    )
    assert sol.status == Status.MAX_EVALS
    assert sol.residual_norm == sol.trace.residual_norm.min() < sol.trace.residual_norm[-1]
    close(np.linalg.norm(fn(sol.value)[0] - sol.value), sol.residual_norm)
    close(sol.aux, sol.value.sum())


def test_absolute_and_relative_tolerances_add():
    solve = lambda rtol, atol: fixed_point(
        lambda x: x / 2, 2.0, method=jaxcaa.Plain(), rtol=rtol, atol=atol
    )
    assert solve(0.07, 0.06).residual_norm == 0.125


@pytest.mark.parametrize("solve", [fixed_point, jaxcaa.minimize])
def test_a_second_call_does_not_compile(caplog, solve):
    @dataclasses.dataclass
    class Unhashable:
        traces: int = 0

        def __call__(self, x, shift, power, name):
            self.traces += 1
            return (x - shift) ** power / len(name)

    fn = Unhashable()
    solve(fn, 0.0, (0.1, 2, "four"), rtol=1e-3, max_evals=50)
    with jax.log_compiles():
        solve(fn, 0.5, (0.2, 2, "four"), rtol=1e-4, max_evals=70)
    assert fn.traces == 2  # once a call
    assert "Compiling" not in caplog.text


def test_progress(capsys):
    sol = jax.vmap(lambda x: fixed_point(jnp.cos, x, progress=True))(jnp.array([1.0, 9.0]))
    jax.block_until_ready(sol)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert "evaluation 1," in lines[0]
    assert f"evaluation {sol.num_evals.max()}," in lines[-1]


def test_solutions_print_readably():
    solve = lambda x: fixed_point(jnp.sqrt, {"x": x}["x"], method=jaxcaa.Plain())
    assert "Converged" in repr(solve(jnp.ones(9)))
    assert "float32[9]" in repr(solve(jnp.ones(9)))
    batch = jax.vmap(solve)(jnp.array([1.0, 1.0, -1.0]))
    assert "2 of 3: Converged" in repr(batch)
    assert repr(batch.status) == "Status(2 CONVERGED, 1 NONFINITE)"
    assert batch.status[2].name == "NONFINITE"
    assert "num_evals" in repr(jax.eval_shape(solve, 1.0))
