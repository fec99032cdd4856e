"""CUTEst's unconstrained and bounded problems of at most 500 unknowns, from the sif2jax package."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MOST_UNKNOWNS = 500


class Problem(NamedTuple):
    f: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None


def _subpackage(name: str) -> Any:
    """Without the parents' own imports, which load every kind of problem and take minutes."""
    if "sif2jax" not in sys.modules:
        top = importlib.util.find_spec("sif2jax")
        folder = Path(top.origin).parent
        for parent, path in (("sif2jax", folder), ("sif2jax.cutest", folder / "cutest")):
            sys.modules[parent] = module = type(sys)(parent)
            module.__path__ = [str(path)]
    return importlib.import_module(f"sif2jax.cutest._{name}")


def problems() -> dict[str, Problem]:
    """In the precision that JAX has when it is first called, as their data are made on import."""
    found = {}
    for kind in ("unconstrained_minimisation", "bounded_minimisation"):
        for problem in getattr(_subpackage(kind), f"{kind}_problems"):
            # Each DMN problem fits thousands of points, and alone takes as long as all the rest.
            if problem.name.startswith("DMN"):
                continue
            if jax.eval_shape(lambda problem=problem: problem.y0).size > MOST_UNKNOWNS:
                continue
            x0, bounds = np.asarray(problem.y0, jnp.result_type(float)), (None, None)
            if kind.startswith("bounded") and problem.bounds is not None:
                bounds = [np.asarray(side, x0.dtype) for side in problem.bounds]
                x0 = np.clip(x0, *bounds)
            found[problem.name] = Problem(
                lambda x, problem=problem: problem.objective(x, problem.args), x0, *bounds
            )
    return found
