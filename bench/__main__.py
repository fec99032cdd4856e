"""Rerun the figures of docs/performance.md. Run one alone with `python -m bench.clock`."""

import importlib

from bench import demo, report

BENCHMARKS = """
    against_plain overshoot batches large clock sequences paths trust units convergence constraint
    minimisation cutest fields gallery compiling scale overhead subproblem training flax_training
    theory
"""
for name in BENCHMARKS.split():
    benchmark = importlib.import_module(f"bench.{name}")
    print(f"\n{benchmark.__name__}: {benchmark.__doc__}", flush=True)
    benchmark.main()
demo.main(report.DOCS / "figures" / "demo.png")
