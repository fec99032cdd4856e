"""The user's own linear solver for derivatives, and reports of ours."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxcaa
from jaxcaa import Adjoint, Status, fixed_point

pytestmark = pytest.mark.usefixtures("lenient", "degree_one")
MATRIX = np.random.default_rng(0).normal(size=(5, 5)) / 5
SIDE = np.arange(5.0)


def dense(product, b):
    flat, unravel = ravel_pytree(b)
    matrix = jax.jacfwd(lambda v: ravel_pytree(product(unravel(v)))[0])(flat)
    return unravel(jnp.linalg.solve(matrix, flat))


def by_lineax(product, b):
    operator = lx.FunctionLinearOperator(product, jax.eval_shape(lambda: b))
    tolerance = 100 * jnp.finfo(jax.tree.leaves(b)[0].dtype).eps
    return lx.linear_solve(operator, b, lx.GMRES(tolerance, tolerance)).value


def total(t, **options):
    """`sum((I - t A)^-1 b)`, over two leaves. A is not symmetric."""

    def fn(x):
        image = t * MATRIX @ jnp.concatenate([x["a"], x["b"]]) + SIDE
        return {"a": image[:2], "b": image[2:]}

    x = fixed_point(fn, {"a": jnp.zeros(2), "b": jnp.zeros(3)}, **options).value
    return x["a"].sum() + x["b"].sum()


def derivative(t, order):
    inverse = np.linalg.inv(np.eye(5) - t * MATRIX)
    return order * np.sum(np.linalg.matrix_power(inverse @ MATRIX, order) @ inverse @ SIDE)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [dense, by_lineax])
def test_a_users_solver_serves_every_mode(close, solver):
    f = lambda t: total(t, adjoint=Adjoint(solver=solver))
    close(jax.jacfwd(f)(0.8), derivative(0.8, 1))
    close(jax.grad(f)(0.8), derivative(0.8, 1))
    close(jax.hessian(f)(0.8), derivative(0.8, 2))


def test_a_preconditioner_may_come_from_outside(close):
    def slope(a):
        return jax.grad(scalar)(a, Adjoint(solver=lambda product, b: b / (1 - a)))

    close(jax.jit(slope)(0.9), 100)


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_in_minimize(close):
    adjoint, places = Adjoint(solver=dense), np.array([0.3, 0.8])
    slopes = jax.jit(jax.vmap(jax.grad(lambda t: total(t, adjoint=adjoint))))(places)
    close(slopes, [derivative(t, 1) for t in places])
    least = lambda a: jaxcaa.minimize(lambda x: jnp.exp(x) - a * x, 0.0, adjoint=adjoint).value
    close(jax.grad(least)(4.0), 0.25)


def scalar(a, adjoint, **options):
    return fixed_point(lambda x: a * x + 1, 0.0, adjoint=adjoint, **options).value


@pytest.mark.slow
def test_its_result_is_taken_as_it_is_unless_the_forward_solve_failed(close):
    jacobian_free = Adjoint(solver=lambda product, b: b)
    close(jax.grad(scalar)(0.9, jacobian_free), 10)
    assert jnp.isnan(jax.grad(scalar)(0.9, jacobian_free, max_evals=2))
    truncated = Adjoint(solver=jacobian_free.solver, truncate=True)
    close(jax.grad(scalar)(0.9, truncated, max_evals=2), 1)


@pytest.mark.slow
def test_a_masked_failure_leaves_the_batch_its_gradient(close):
    def loss(a):
        sol = jax.vmap(lambda b: fixed_point(lambda x: a * b * x + 1, 0.0, **options))(members)
        return jnp.where(sol.converged, sol.value, 0).sum()

    members, options = jnp.array([0.5, 1]), {"adjoint": Adjoint(solver=dense), "max_evals": 30}
    close(jax.grad(loss)(1.0), 2)


def reports_of(run, **settings):
    heard = []
    result = run(Adjoint(report=lambda *report: heard.append(report), **settings))
    jax.block_until_ready(result), jax.effects_barrier()
    return result, heard


@pytest.mark.slow
def test_a_report_gives_the_reason_for_a_nan(close):
    slope, [(status, num_evals, error)] = reports_of(lambda a: jax.grad(scalar)(0.9, a))
    close(slope, 100)
    assert (status.name, 2 < num_evals < 10, error <= 1e-4) == ("CONVERGED", True, True)
    slope, [(status, num_evals, _)] = reports_of(lambda a: jax.grad(scalar)(0.9, a), max_evals=2)
    assert jnp.isnan(slope)
    assert (status, num_evals) == (Status.MAX_EVALS, 2)
    slope, [(status, num_evals, _)] = reports_of(lambda a: jax.grad(scalar)(jnp.nan, a))
    assert jnp.isnan(slope)
    assert (status, num_evals) == (Status.NONFINITE, 0)


@pytest.mark.slow
def test_each_linear_solve_is_reported_once():
    count = lambda run, **settings: len(reports_of(run, **settings)[1])
    assert count(lambda a: scalar(0.9, a)) == 0
    assert count(lambda a: jax.jvp(lambda t: scalar(t, a), (0.9,), (1.0,))) == 1
    assert count(lambda a: jax.jit(jax.grad(scalar))(0.9, a), truncate=True, max_evals=3) == 1
    assert count(lambda a: jax.grad(jax.jit(scalar))(0.9, a)) == 1
    assert count(lambda a: jax.hessian(scalar)(0.9, a)) == 3
    sweep = jax.vmap(jax.vmap(jax.grad(scalar), (0, None)), (0, None))
    slopes, heard = reports_of(lambda a: sweep(jnp.full((20, 30), 0.5).at[3, 4].set(jnp.nan), a))
    assert sorted(status.name for status, *_ in heard) == ["CONVERGED"] * 599 + ["NONFINITE"]
    assert jnp.isnan(slopes).sum() == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Adjoint(solver=lx.GMRES(1e-3, 1e-3)), "solver must be callable"),
        (lambda: Adjoint(report=True), "report must be callable"),
        (lambda: Adjoint(solver=dense, rtol=1e-3), "that rtol applies to"),
        (lambda: Adjoint(solver=dense, max_evals=5), "that max_evals applies to"),
        (lambda: Adjoint(solver=dense, report=print), "that report applies to"),
        (lambda: Adjoint(solver=lambda product, b: (b, None)), r"solver\(product, b\) must have"),
        (lambda: Adjoint(solver=lambda product, b: product(b[None])), r"product\(v\) must have"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.grad(scalar)(0.9, make())
