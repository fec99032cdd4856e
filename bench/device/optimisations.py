"""Each optimisation for a GPU against its simple version. One that gains nothing should go."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxcaa
from bench.device.measuring import Entrant, Row, timed_rows
from bench.device.timings import heat_step, ours, solve_heat, sources, sweep_over_C
from bench.peers.calls import Result
from jaxcaa._arrays import batching, control, indexing, linalg, passes
from tests import obvious_jax
from tests.swapping import swapped


def _send_one_by_one(tree: Any) -> tuple[Any, None]:
    return control.as_arrays(tree), None


def _ask_and_tell(source: jax.Array, steps: int = 60) -> Result:
    """Unlike a solve, it keeps whole residuals."""
    method, x0 = jaxcaa.Adaptive(), jnp.zeros_like(source)

    def step(_: Any, carry: Any) -> Any:
        x, state = carry
        return method.update(state, x, heat_step(x, source))

    x, _ = jax.lax.fori_loop(0, steps, step, (x0, method.init(x0)))
    return Result(x, steps, abs(heat_step(x, source) - x).max() < 1e-2)


# The function, its simple version, and the work on which it should matter.
OPTIMISATIONS = {
    "scalars in one vector": (control._send, _send_one_by_one, ["a small solve", "a sweep"]),
    "spare_unless": (control.spare_unless, control.when, ["a small solve"]),
    "fusion_barrier": (control.fusion_barrier, obvious_jax.fusion_barrier, ["a small solve"]),
    "solve_positive": (linalg.solve_positive, linalg.gauss_jordan, ["a small solve", "a sweep"]),
    "magnitudes": (passes.magnitudes, obvious_jax.magnitudes, ["a large solve"]),
    "sums": (passes.sums, obvious_jax.sums, ["a large solve"]),
    "products_within": (passes.products_within, obvious_jax.products_within, ["ask and tell"]),
    "overwrite": (indexing.overwrite, obvious_jax.overwrite, ["a sweep"]),
    "in_lanes": (batching.in_lanes, obvious_jax.in_lanes, ["a sweep over C"]),
}


def against_simple_versions(small: bool) -> Iterator[Row]:
    large, members = (8_000, 64) if small else (4_000_000, 65_536)
    works = {
        "a small solve": (solve_heat, sources(1000)),
        "a large solve": (solve_heat, sources(large)),
        "ask and tell": (_ask_and_tell, sources(large)),
        "a sweep": (jax.vmap(solve_heat), sources(members, 50)),
        "a sweep over C": (
            functools.partial(sweep_over_C, jaxcaa.ActiveSet()),
            jnp.geomspace(1.1, 30, members),
        ),
    }

    def lowered(work: str) -> Entrant:
        function, argument = works[work]
        return ours(lambda argument: function(argument), argument)

    cases = {work: {"as it is": lowered(work)} for work in works}
    for name, (function, simple, where) in OPTIMISATIONS.items():
        with swapped({function: simple}):
            for work in where:
                cases[work][f"without {name}"] = lowered(work)
    return timed_rows(cases)
