"""Do we solve what plain iteration solves, at the same answer? Random maps, with each feature."""

import functools
import itertools
import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.problems.families import FAMILIES, HELD_OUT, Problem

ALL_FAMILIES = FAMILIES | HELD_OUT
MAX_EVALS = 10_000
# Of the largest entry. Plain iteration has converged as soon as its true error is this small.
SOLVED_BELOW = {"float64": 1e-8, "float32": 1e-3}
WRONG_ABOVE = {"float64": 1e-6, "float32": 1e-2}
Key = tuple[str, str, int]  # a case, a dtype and a degree


class Case(NamedTuple):
    size: int
    count: int  # of problems from each family
    limits: bool = False
    solves: int = 1  # each from the answer of the last
    history: bool = False
    leaves: int = 1
    copies: int = 1  # of the problem, at different paces, solved as one long vector
    loop: str = "jit"
    carry: bool = False  # the map reads a count, and is damped for its first evaluations
    residual: str | None = None
    degree: int = 1

    @property
    def degrees(self) -> tuple[int, ...]:
        """Those that a solve may choose. It depends on the cost of the map which one it does."""
        sees_all = self.history or self.carry or self.residual or self.loop == "numpy"
        return (1,) if sees_all else (1, 16)


CASES = {
    "6 unknowns": Case(6, 100),
    "90 unknowns": Case(90, 40),
    "limits": Case(30, 100, limits=True),
    "warm starts": Case(24, 25, solves=4),
    "warm starts, limits": Case(12, 25, limits=True, solves=4),
    "history": Case(40, 15, solves=6, history=True),
    "history, limits": Case(16, 15, limits=True, solves=6, history=True),
    "six leaves, limits": Case(24, 50, limits=True, leaves=6),
    "long": Case(12, 10, copies=200),
    "long, limits": Case(12, 10, limits=True, copies=200),
    "vmap, limits": Case(8, 100, limits=True, loop="vmap"),
    "carry, limits": Case(20, 40, limits=True, carry=True),
    "weighted residual": Case(30, 40, residual="weighted"),
    "half a residual, limits": Case(20, 40, limits=True, residual="half"),
    "NumPy, carry, residual, history": Case(
        10, 3, solves=4, history=True, loop="numpy", carry=True, residual="weighted"
    ),
    "NumPy": Case(20, 8, loop="numpy"),
    "NumPy, history, limits": Case(10, 3, limits=True, solves=4, history=True, loop="numpy"),
}


RESIDUALS = {
    "weighted": lambda x, fx, _: np.geomspace(0.1, 10, len(x), dtype=x.dtype) * (fx - x),
    "half": lambda x, fx, _: (fx - x)[::2],
}


class Outcomes(NamedTuple):
    """Each has an entry for every problem and solve."""

    plain_evals: Any  # beyond `MAX_EVALS` if it did not converge
    status: Any
    evals: Any
    error: Any

    @property
    def converged(self) -> Any:
        return self.status == jaxcaa.Status.CONVERGED.code

    def lost(self) -> Any:
        return (self.plain_evals <= MAX_EVALS) & ~self.converged

    def wrong(self, dtype: str) -> Any:
        return self.converged & ~(self.error <= WRONG_ABOVE[dtype])


def draw(name: str, case: Case, dtype: str, seed: int) -> Problem:
    """With axes for the problems and for their solves."""

    def sequence(i: int) -> Problem:
        key = [seed, i, case.size, *name.encode()]
        drawn = [
            ALL_FAMILIES[name].draw(np.random.default_rng(key), case.size, t)
            for t in range(case.solves)
        ]
        lowest = min(each.lower for each in drawn)
        return [each._replace(lower=lowest) for each in drawn]

    rows = [list(zip(*sequence(i), strict=True)) for i in range(case.count)]
    return Problem(*(np.array(field, dtype) for field in zip(*rows, strict=True)))


def as_given(step: Callable[..., Any], case: Case, problem: Problem, xp: Any) -> Any:
    """The map on the array of all unknowns, and its start."""
    if case.copies == 1:
        return lambda x: step(x, problem, xp), problem.start
    paces = np.linspace(0.5, 1, case.copies, dtype=problem.start.dtype)[:, None]
    each = jax.vmap(lambda x: step(x, problem, xp))
    return lambda x: x + paces * (each(x) - x), xp.tile(problem.start, (case.copies, 1))


def error_of(x: Any, problem: Problem) -> Any:
    """An error of 1% in an entry with a scale of its own counts as much as `WRONG_ABOVE`."""
    errors = abs(x.reshape(-1, len(problem.solution)) - problem.solution[None]).max(0)
    in_own_scales = errors / problem.scales * (WRONG_ABOVE[errors.dtype.name] / 0.01)
    return (errors / abs(problem.solution).max() + in_own_scales).max()


def by_plain(step: Callable[..., Any], case: Case, problems: Problem) -> jax.Array:
    """Evaluations until the error is small, for each solve of one sequence."""

    def solve(x: jax.Array, problem: Problem) -> tuple[jax.Array, jax.Array]:
        fn, goal = as_given(step, case, problem, jnp)[0], SOLVED_BELOW[x.dtype.name]
        return jax.lax.while_loop(
            lambda now: ~(error_of(now[0], problem) <= goal) & (now[1] <= MAX_EVALS),
            lambda now: (fn(now[0]), now[1] + 1),
            (x, 0),
        )

    first = jax.tree.map(lambda field: field[0], problems)
    return jax.lax.scan(solve, as_given(step, case, first, jnp)[1], problems)[1]


def by_jaxcaa(step: Callable[..., Any], case: Case, problems: Problem) -> tuple[Any, Any, Any]:
    xp = np if case.loop == "numpy" else jnp

    def split(x: Any) -> Any:
        return x if case.leaves == 1 else xp.split(x, case.leaves)

    def join(x: Any) -> Any:
        return x if case.leaves == 1 else xp.concatenate(x)

    def solve(carry: Any, problem: Problem) -> Any:
        fn = as_given(step, case, problem, xp)[0]

        def with_count(x: Any, count: Any) -> Any:
            return xp.where(count < 3, (x + fn(x)) / 2, fn(x)), count + 1

        sol = jaxcaa.fixed_point(
            with_count if case.carry else lambda x: split(fn(join(x))),
            carry[0],
            method=jaxcaa.Adaptive(degree=case.degree),
            lower=problem.lower if case.limits else None,
            history=carry[1],
            jit=xp is jnp,
            carry=0 if case.carry else None,
            residual=RESIDUALS.get(case.residual),
        )
        found = sol.status.code, sol.num_evals, error_of(join(sol.value), problem)
        return (sol.value, sol.history), found

    x0 = split(as_given(step, case, jax.tree.map(lambda field: field[0], problems), xp)[1])
    carry = x0, jaxcaa.empty_history(x0) if case.history else None
    if xp is jnp:
        return jax.lax.scan(solve, carry, problems)[1]
    results = []
    for problem in zip(*problems, strict=True):
        with np.errstate(all="ignore"):
            carry, found = solve(carry, Problem(*problem))
        results.append(found)
    return tuple(map(np.array, zip(*results, strict=True)))


def for_all_families(solver: Callable[..., Any], case: Case) -> Callable[[str, Problem], Any]:
    """`solver` on a batch of any family. It is compiled once, as the family is an argument."""
    steps = list(dict.fromkeys(family.step for family in ALL_FAMILIES.values()))

    # The tests turn XLA's optimisation off, but these loops take longer to run than to compile.
    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})
    def compiled(index: jax.Array, problems: Problem) -> Any:
        def step(x: jax.Array, problem: Problem, xp: Any) -> jax.Array:
            return jax.lax.switch(index, [functools.partial(s, xp=xp) for s in steps], x, problem)

        solve = functools.partial(solver, step, case)
        return jax.vmap(solve)(problems) if case.loop == "vmap" else jax.lax.map(solve, problems)

    def run(name: str, problems: Problem) -> Any:
        step = ALL_FAMILIES[name].step
        if case.loop == "numpy" and solver is by_jaxcaa:
            found = (solver(step, case, Problem(*each)) for each in zip(*problems, strict=True))
            return tuple(map(np.array, zip(*found, strict=True)))
        return jax.device_get(compiled(steps.index(step), problems))

    return run


def compare(case: Case, dtype: str, names: Sequence[str], seed: int = 0) -> dict[str, Outcomes]:
    plain, ours, found = for_all_families(by_plain, case), for_all_families(by_jaxcaa, case), {}
    with jax.enable_x64(dtype == "float64"):
        for name in names:
            problems = draw(name, case, dtype, seed)
            found[name] = Outcomes(plain(name, problems), *ours(name, problems))
    return found


def row(label: str, results: Sequence[tuple[str, Outcomes]]) -> list[str]:
    def joined(measure: Callable[[str, Outcomes], Any]) -> np.ndarray:
        return np.concatenate([measure(*each).ravel() for each in results])

    plain, ours = joined(lambda _, o: o.plain_evals), joined(lambda _, o: o.evals)
    converged, by_plain = joined(lambda _, o: o.converged), plain <= MAX_EVALS
    lost, wrong = joined(lambda _, o: o.lost()), joined(lambda d, o: o.wrong(d))
    both = converged & by_plain & (plain > 0)
    return [
        label,
        f"{len(plain):,}",
        f"{by_plain.mean():.1%}",
        f"{converged.mean():.1%}",
        *map(report.count_and_share, (lost[by_plain], wrong[by_plain], wrong)),
        f"{report.geometric_mean(plain[both] / ours[both]):.1f}x",
    ]


def publish(results: dict[Key, dict[str, Outcomes]]) -> None:
    def chosen(names: Any = ALL_FAMILIES, cases: Any = CASES, degrees: Any = (1, 16)) -> Any:
        return [
            (dtype, outcomes)
            for (case, dtype, degree), by_family in results.items()
            for name, outcomes in by_family.items()
            if name in names and case in cases and degree in degrees
        ]

    header = ["solves", "plain converges", "jaxcaa converges", "only plain converges"]
    header += ["wrong where plain converges", "wrong in all", "saving in evaluations"]
    by_family = [row(n + " (held out)" * (n in HELD_OUT), chosen([n])) for n in ALL_FAMILIES]
    by_dtype = [row(d, [each for each in chosen() if each[0] == d]) for d in SOLVED_BELOW]
    by_degree = [row(f"degree {degree}", chosen(degrees=[degree])) for degree in (1, 16)]
    total = row("**all**", chosen())
    report.headline(
        "against plain",
        f"of {total[1]} solves, only plain iteration converges in {total[4]}, "
        f"and jaxcaa is converged but wrong in {total[6]}",
    )
    report.details(["feature", *header], [row(case, chosen(cases=[case])) for case in CASES])
    rows = [*by_family, *by_dtype, *by_degree, total]
    report.publish("against plain", report.table(["family, dtype or degree", *header], rows))


def measure(key: Key) -> dict[str, Outcomes]:
    name, dtype, degree = key
    # The defaults were tuned on seed 0.
    found = compare(CASES[name]._replace(degree=degree), dtype, list(ALL_FAMILIES), seed=1)
    report.progress(f"{name}, {dtype}, degree {degree}")
    return found


def main() -> None:
    keys = [
        (name, dtype, degree)
        for name, dtype in itertools.product(CASES, SOLVED_BELOW)
        for degree in CASES[name].degrees
    ]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = dict(zip(keys, pool.map(measure, keys), strict=True))
    publish(results)


if __name__ == "__main__":
    main()
