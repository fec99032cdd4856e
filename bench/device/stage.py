"""Run one stage. Each row goes to a file as soon as it is known, as a line of JSON."""

import argparse
import functools
import json
import sys

from bench.device import checks, optimisations, timings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("rows")
    parser.add_argument("seconds", type=float)
    parser.add_argument("--small", action="store_true")
    arguments = parser.parse_args()
    stages = {
        "hardware": checks.hardware,
        "answers": checks.answers,
        "tests": functools.partial(checks.quick_tests, seconds=arguments.seconds),
        "sizes": timings.sizes,
        "sweeps": timings.sweeps,
        "subproblems": timings.subproblems,
        "features": timings.features,
        "optimisations": optimisations.against_simple_versions,
    }
    has_failed = False
    with open(arguments.rows, "a") as file:
        for row in stages[arguments.name](arguments.small):
            print(json.dumps(row), file=file, flush=True)
            print(row, flush=True)
            has_failed |= not row.get("passed", True)
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
