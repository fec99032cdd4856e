"""Rerun every figure of the manual. Run one benchmark alone with `python -m bench.large`."""

import importlib

from bench import demo, report

BENCHMARKS = """
    large batches small convergence overshoot constraint against_plain trust units sequences paths
    minimisation cutest fields gallery training compiling overhead subproblem
"""
for name in BENCHMARKS.split():
    benchmark = importlib.import_module(f"bench.{name}")
    print(f"\n{benchmark.__name__}: {benchmark.__doc__}", flush=True)
    benchmark.main()
report.headline("machine", report.machine())
demo.main(report.DOCS / "figures" / "demo.png")
