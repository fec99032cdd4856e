"""Rerun every figure of docs/performance.md. Run one alone with `python -m bench.clock`."""

from bench import (
    clock,
    convergence,
    demo,
    fields,
    minimisation,
    overhead,
    report,
    scale,
    subproblem,
    sweep,
    theory,
    training,
)

BENCHMARKS = (
    sweep,
    convergence,
    minimisation,
    fields,
    clock,
    scale,
    overhead,
    subproblem,
    training,
    theory,
)
for benchmark in BENCHMARKS:
    print(f"\n{benchmark.__name__}: {benchmark.__doc__}", flush=True)
    benchmark.main()
demo.main(report.DOCS / "figures" / "demo.png")
