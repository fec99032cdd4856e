"""Rerun every figure of docs/performance.md. Run one alone with `python -m bench.clock`."""

from bench import clock, convergence, demo, report, scale, subproblem, theory, training

for benchmark in (convergence, clock, subproblem, scale, training, theory):
    print(f"\n{benchmark.__name__}: {benchmark.__doc__}", flush=True)
    benchmark.main()
demo.main(report.DOCS / "figures" / "demo.png")
