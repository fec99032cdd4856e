"""A sweep of `exact_rate` against the paper's sum-of-squares programme."""

import jax
import numpy as np

from bench import report
from jaxcaa import bounds, reference

K = 5


def main() -> None:
    with jax.enable_x64(True):
        C, rho = (
            a.ravel() for a in np.meshgrid(np.geomspace(1, 3000, 64), [0.5, 0.9, 0.99, 0.999])
        )
        ours = report.compiled(jax.vmap(lambda C, rho: bounds.exact_rate(C, rho, K)), C, rho)

        def theirs() -> list[float]:
            return [reference.sos_rate(*point, K) for point in zip(C, rho, strict=True)]

        difference = np.abs(np.array(theirs()) - ours.run()).max()
        mine, other = report.best_times([ours.run, theirs])
    header = [
        "exact_rate, ms",
        "compile, s",
        "sum of squares, ms",
        "speed-up",
        "largest difference",
    ]
    row = [
        f"{1e3 * mine:.1f}",
        f"{ours.compile_seconds:.1f}",
        f"{1e3 * other:,.0f}",
        f"{other / mine:.0f}x",
        f"{difference:.0e}",
    ]
    report.publish("theory", report.table(header, [row]), peers=["cvxpy", "clarabel"])


if __name__ == "__main__":
    main()
