"""Is a finite derivative right? Random maps, against the derivative of unrolled plain steps."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.against_plain import ALL_FAMILIES, Case, draw
from bench.problems.families import Problem

NAMES = ["Markov chains", "absorbing chains", "reactions", "flat minima", "machine replacement"]
NAMES += ["deconvolution", "rotating", "one slow mode"]
SIZE, COUNT, STEPS = 8, 50, 20_000
# Of the largest entry of the limit's derivative. A slow map amplifies the solution's own error.
WRONG_ABOVE = {"float64": 1e-4, "float32": 5e-2}


def compare(name: str, dtype: str, count: int = COUNT) -> np.ndarray:
    """The errors in reverse and in forward mode, where plain steps have settled."""
    drawn = draw(name, Case(SIZE, count, solves=2), "float64", seed=1)
    first, second = (jax.tree.map(lambda field, t=t: field[:, t], drawn) for t in (0, 1))
    rng, step = np.random.default_rng(0), ALL_FAMILIES[name].step
    # Towards the family's next problem, and from another start.
    pairs = zip(Problem._fields[:5], first, second, strict=False)
    ways = {field: b - a for field, a, b in pairs if (a != b).any()}
    ways["start"] = first.start * rng.normal(size=first.start.shape)
    weights = rng.normal(size=first.start.shape)

    def moved(problem: Problem, ways: dict[str, Any], share: jax.Array) -> Problem:
        return problem._replace(**{f: getattr(problem, f) + share * ways[f] for f in ways})

    def unrolled(member: Any) -> tuple[jax.Array, jax.Array]:
        def limits(share: jax.Array) -> tuple[jax.Array, jax.Array]:
            problem = moved(*member, share)
            half_way = jax.lax.fori_loop(
                0, STEPS, lambda _, x: step(x, problem, jnp), problem.start
            )
            return half_way, jax.lax.fori_loop(
                0, STEPS, lambda _, x: step(x, problem, jnp), half_way
            )

        return jax.jacfwd(limits)(0.0)

    def implicit(member: Any) -> jax.Array:
        def loss(share: jax.Array) -> jax.Array:
            problem = moved(*member[:2], share)
            solution = jaxcaa.fixed_point(lambda x: step(x, problem, jnp), problem.start)
            return solution.value @ member[2]

        return jnp.stack([jax.grad(loss)(0.0), jax.jacfwd(loss)(0.0)])

    with jax.enable_x64(True):
        early, late = jax.device_get(jax.lax.map(unrolled, (first, ways)))
    with jax.enable_x64(dtype == "float64"):
        found = np.asarray(jax.lax.map(implicit, (first, ways, weights)))
    sizes = np.maximum(abs(late).max(1), 1e-3 * abs(first.solution).max(1))
    errors = abs(found - (late * weights).sum(1, keepdims=True))
    errors /= (sizes * np.linalg.norm(weights, axis=1))[:, None]
    return errors[abs(late - early).max(1) < 1e-7 * sizes]


def row(label: str, dtype: str, errors: np.ndarray) -> list[Any]:
    wrong, largest = errors > WRONG_ABOVE[dtype], np.nanmax(errors, initial=0)
    return [label, errors.size, np.isnan(errors).sum(), wrong.sum(), f"{largest:.0e}"]


def main() -> None:
    header, rows = ["derivatives", "NaN", "wrong", "largest error"], []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for dtype in WRONG_ABOVE:
            errors = list(pool.map(compare, NAMES, [dtype] * len(NAMES)))
            by_family = [row(name, dtype, each) for name, each in zip(NAMES, errors, strict=True)]
            report.details([dtype, *header], by_family)
            rows.append(row(dtype, dtype, np.concatenate(errors)))
    report.publish("gradients", report.table(["dtype", *header], rows))


if __name__ == "__main__":
    main()
