"""Compile every entry point for an A100, and count launches, waits and bytes beside jaxopt's.

The rows of `minimize` leave out its final check, and that of a gradient includes setting up its
linear solve. The watches on signs and on one-way entries count as often as an extrapolation. Most
maps soon end them, and a positive one never does.
"""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx

import jaxcaa
from bench import report
from bench.gpu_counts import Program, compile_for_a100
from jaxcaa import bounds
from jaxcaa.optimistix import Anderson, AndersonRoot

N, BATCH = 100_000, (1024, 100)
ONE_AT_A_TIME = jaxcaa.Adaptive(degree=1)
WITH_LONG_PERIOD = "`fixed_point`", "a gradient, either solve", "`max_C=100`", "eight leaves"
ROWS_IN_THE_MANUAL = 8  # the three main uses, each beside its baseline


class Case(NamedTuple):
    function: Callable[..., Any]
    shape: tuple[int, ...]
    per_trip: bool = True  # count one trip of the main loop, not the whole call
    history: int | None = 8  # vectors in a stack that must never be copied
    target: tuple[int, int] | None = None  # launches and waits, in float32
    degree: int = 1  # evaluations in a trip


def affine(x: jax.Array, rates: jax.Array) -> jax.Array:
    return rates * x + 1


def energy(x: jax.Array, rates: jax.Array) -> jax.Array:
    return jnp.sum((1 - rates) * x**2 / 2 - x)


def solve(rates: jax.Array, **options: Any) -> Any:
    return jaxcaa.fixed_point(affine, 0 * rates, (rates,), **{"method": ONE_AT_A_TIME} | options)


def with_carry_and_residual(rates: jax.Array) -> Any:
    def counted(x: jax.Array, count: jax.Array) -> Any:
        return affine(x, rates), count + 1

    return jaxcaa.fixed_point(counted, 0 * rates, carry=0, residual=lambda x, fx, _: x * (fx - x))


def on_leaves(rates: jax.Array, with_history: bool = False) -> Any:
    """Eight leaves, of which the solver packs all."""

    def affine_leaves(x: Any, rates: Any) -> Any:
        return jax.tree.map(affine, x, rates)

    x0, leaves = jnp.split(0 * rates, 8), jnp.split(rates, 8)
    history = jaxcaa.empty_history(x0) if with_history else None
    return jaxcaa.fixed_point(affine_leaves, x0, (leaves,), method=ONE_AT_A_TIME, history=history)


def with_history(rates: jax.Array) -> Any:
    return solve(rates, history=jaxcaa.empty_history(rates))


def by_jaxopt(rates: jax.Array) -> jax.Array:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt  # the check for a TPU runs without it

    return jaxopt.AndersonAcceleration(affine, history_size=10).run(0 * rates, rates).params


def train(opt: Any, rates: jax.Array) -> jax.Array:
    def step(_: Any, carry: Any) -> Any:
        updates, state = opt.update(jax.grad(energy)(carry[0], rates), carry[1], carry[0])
        return carry[0] + updates, state

    return jax.lax.fori_loop(0, rates[0].astype(int), step, (rates, opt.init(rates)))[0]


def ask_and_tell(rates: jax.Array) -> jax.Array:
    method = jaxcaa.Adaptive()
    step = lambda _, carry: method.update(carry[1], carry[0], affine(carry[0], rates))  # noqa: E731
    return jax.lax.fori_loop(0, rates[0].astype(int), step, (rates, method.init(rates)))[0]


def every_bound(x: jax.Array) -> list[Any]:
    results = []
    for function in filter(inspect.isfunction, (getattr(bounds, name) for name in bounds.__all__)):
        parameters = inspect.signature(function).parameters.values()
        names = [p.name for p in parameters if p.default is p.empty]
        names += ["rho", "alpha"] if names == ["k"] else []
        results.append(function(**{name: 3 if name in "kN" else x for name in names}))
    return results


def through_optimistix(rates: jax.Array) -> Any:
    point = optx.fixed_point(affine, Anderson(1e-5, 1e-5), rates, rates, throw=False)
    return point.value, optx.root_find(
        affine, AndersonRoot(1e-5, 1e-5), rates, rates, throw=False
    ).value


def cases() -> Iterator[tuple[str, Case]]:
    def minimize(rates: jax.Array, **options: Any) -> Any:
        return jaxcaa.minimize(energy, rates, (rates,), **options)

    cheap = functools.partial(solve, method=None)
    yield "a cheap map, by default", Case(cheap, (N,), target=(10, 2), degree=16)
    yield "the same, vmapped", Case(jax.vmap(cheap), BATCH, history=10, target=(10, 2), degree=16)
    yield "`fixed_point`", Case(solve, (N,), target=(54, 1))
    yield "jaxopt", Case(by_jaxopt, (N,), history=None)
    yield "`fixed_point`, vmapped", Case(jax.vmap(solve), BATCH, history=10, target=(56, 1))
    yield "jaxopt, vmapped", Case(jax.vmap(by_jaxopt), BATCH, history=None)
    wrapped = jaxcaa.accelerate(optax.adam(0.1))
    yield "`accelerate(adam)`", Case(functools.partial(train, wrapped), (N,), target=(78, 0))
    yield "adam alone", Case(functools.partial(train, optax.adam(0.1)), (N,))
    yield "a gradient, either solve", Case(jax.grad(lambda r: solve(r).value.sum()), (N,))
    yield "`max_C=100`", Case(functools.partial(solve, method=jaxcaa.Adaptive(max_C=100.0)), (N,))
    yield (
        "`Restarted(5, 100)`",
        Case(functools.partial(solve, method=jaxcaa.Restarted(5, 100.0)), (N,), history=None),
    )
    yield "`minimize`", Case(minimize, (N,))
    yield (
        "`minimize` with `prox`",
        Case(functools.partial(minimize, prox=lambda x, *_: jnp.maximum(x, 0)), (N,)),
    )
    yield "`carry` and `residual`", Case(with_carry_and_residual, (N,))
    yield "eight leaves", Case(on_leaves, (N,))
    # A mix that would cross a limit takes the Gram matrix of a scaled copy of the window.
    limited = functools.partial(solve, lower=0.0, upper=1e3)
    yield "`lower` and `upper`", Case(limited, (N,), history=None)
    yield "a history", Case(with_history, (N,))
    yield "a history on eight leaves", Case(functools.partial(on_leaves, with_history=True), (N,))
    yield "ask and tell", Case(ask_and_tell, (N,))
    yield "optimistix's solvers", Case(through_optimistix, (N,), history=None)
    yield (
        "`extrapolate`, a call",
        Case(lambda r: jaxcaa.extrapolate(affine, r, 5, 100.0, (r,)), (N,), False, None),
    )
    for solver in (jaxcaa.ActiveSet(), jaxcaa.FrankWolfe(), jaxcaa.ProjectedGradient()):
        weights = jax.vmap(lambda R, solver=solver: jaxcaa.mixing_weights(R, 10.0, solver=solver))
        yield f"`{type(solver).__name__}`, a call", Case(weights, (4096, 50, 6), False, None)
    yield "all of `bounds`, a call", Case(every_bound, (256,), False, None)


def share_of_mixes(size: int, period: int) -> float:
    """Of the evaluations in real solves, those that are followed by the costly branch."""
    rates = jnp.linspace(0, 1, size)[None] * (1 - jnp.geomspace(1e-3, 0.5, 64))[:, None]
    sol = jax.vmap(functools.partial(solve, trace=True, max_evals=2000))(rates)
    # It ends every period, and any other that leads to more than a plain step.
    outcomes, ran = np.asarray(sol.trace.outcome), np.asarray(sol.trace.outcome) > 0
    costly = (np.arange(1999) % period == period - 1) | (outcomes[:, 1:] > jaxcaa.Outcome.PLAIN)
    return float(np.sum(costly & ran[:, :-1]) / ran.sum())


def measure(name: str, case: Case, dtype: str, share: float) -> tuple[list[Any], list[str]]:
    """A row's cells, and the faults."""
    with jax.enable_x64(dtype == "float64"):
        compiled, in_graphs = compile_for_a100(
            case.function, jax.ShapeDtypeStruct(case.shape, dtype)
        )
    program, entries = (
        Program(compiled.as_text(), in_graphs, share, "minimize" in name, max(case.degree - 1, 1)),
        int(np.prod(case.shape)),
    )
    launches, waits, moved = program.per_trip() / case.degree if case.per_trip else program.whole()
    if "adam" in name:
        # The wait and the counter of the loop that drives the steps are not the optimiser's.
        launches, waits = launches - 2, waits - 1
    faults = ["a host callback"] * program.has_callback
    if program.most_scattered() >= entries and "jaxopt" not in name:
        faults.append("a scatter of as many numbers as x has")
    if case.history and (copies := program.copies(case.history * entries)):
        faults.append(f"a copy of the history in {copies}")
    if (
        case.target
        and dtype == "float32"
        and (round(launches) > case.target[0] or waits > case.target[1])
    ):
        faults.append(
            f"{launches:.1f} launches and {waits:.1f} waits, past the target {case.target}"
        )
    temporary = compiled.memory_analysis().temp_size_in_bytes
    cells = [f"{launches:.1f}", f"{waits:.1f}", f"{moved / 1e6:.1f}", f"{temporary / 1e6:.1f}"]
    return cells, [f"{name}, {dtype}: {fault}" for fault in faults]


def main() -> None:
    short, long, rows, faults = share_of_mixes(100, 2), share_of_mixes(4096, 4), [], []
    for name, case in cases():
        share = long if name in WITH_LONG_PERIOD else short
        single, double = (measure(name, case, dtype, share) for dtype in ("float32", "float64"))
        rows.append([name, *map(" / ".join, zip(single[0], double[0], strict=True))])
        faults += single[1] + double[1]
        report.progress(str(rows[-1]))
    header = ["float32 / float64", "launches", "waits for the host", "MB moved", "temporary MB"]
    weighting = (
        f"In real solves, a mix followed {long:.0%} of the evaluations of a long `x`, "
        f"and {short:.0%} of the others."
    )
    report.details(header, rows)
    table = report.table(header, rows[:ROWS_IN_THE_MANUAL])
    report.publish("gpu", table, weighting, peers=["jaxopt"], verb="Compiled")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
