"""What a history saves over a sequence of minimisations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcaa
from bench import report
from bench.problems.paths import PATHS, Path

TIMES = np.linspace(0, 1, 25)
MAX_EVALS = 3000


def counts(path: Path, reuses: bool, times: np.ndarray) -> jax.Array:
    """Of each solve. A failure counts as the whole budget."""
    options = {"prox": path.prox, "lower": path.lower, "max_evals": MAX_EVALS}

    def step(carry: Any, t: jax.Array) -> Any:
        sol = jaxcaa.minimize(path.f, carry[0], (t,), history=carry[1], **options)
        return (sol.value, sol.history), jnp.where(sol.converged, sol.num_evals, MAX_EVALS)

    x0 = jax.tree.map(jnp.asarray, path.x0)
    return jax.lax.scan(step, (x0, jaxcaa.empty_history(x0) if reuses else None), times)[1]


def measure(name: str) -> list[float]:
    path = PATHS[name]()
    without, with_history = (float(counts(path, reuses, TIMES).mean()) for reuses in (False, True))
    found = [without, with_history, with_history / without]
    report.progress(f"{name} {np.round(found, 2)}")
    return found


def main() -> None:
    with jax.enable_x64(True):
        table = np.array([measure(name) for name in PATHS])
    rows = zip([*PATHS, "**geometric mean**"], [*table, np.exp(np.log(table).mean(0))], strict=True)
    header = ["evaluations per minimisation", "warm start", "with a history", "ratio"]
    cells = [[label, *"{:.1f} {:.1f} {:.2f}x".format(*row).split()] for label, row in rows]
    report.publish("paths", report.table(header, cells))


if __name__ == "__main__":
    main()
