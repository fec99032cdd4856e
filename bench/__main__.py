"""Rerun the figures of the manual. Run one benchmark alone with `python -m bench.large`.

`gallery` and `training` need Flax, so `make bench` runs them in the environment of the examples.
"""

import importlib

from bench import demo, report

BENCHMARKS = """
    large batches small convergence overshoot constraint against_plain gradients trust units
    sequences paths minimisation cutest fits against_inner fields compiling overhead subproblem
"""
for name in BENCHMARKS.split():
    benchmark = importlib.import_module(f"bench.{name}")
    print(f"\n{benchmark.__name__}: {benchmark.__doc__}", flush=True)
    benchmark.main()
report.headline("machine", report.machine())
demo.main(report.DOCS / "figures" / "demo.png")
