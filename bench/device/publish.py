"""Write a results.json into the manual, with its hardware and its commit."""

import argparse
import itertools
import json
import sys
from pathlib import Path
from typing import Any

from bench import report
from bench.device.measuring import Row
from bench.device.source import digest_of_commit, git

TIMINGS = {
    "sizes": "One solve",
    "sweeps": "Sweeps",
    "subproblems": "A sweep over C",
    "features": "Gradients, histories and optax",
    "optimisations": "Optimisations for a GPU",
}


def as_markdown(results: dict[str, Any], commit: str) -> str:
    stages = results["stages"]
    device, *bandwidth = stages["hardware"]["rows"]
    blocks = [f"Measured at commit {commit} on {device['machine']}."]
    blocks += [f"A copy of an array moves {row['GB/s']:,.0f} GB/s." for row in bandwidth]
    for name, stage in stages.items():
        if stage["ending"] != "passed":
            blocks.append(f"The stage `{name}` did not pass: {stage['ending']}.")
    if "answers" in stages:
        blocks += ["### Answers", _answers(stages["answers"]["rows"])]
    if "tests" in stages:
        counts = [(row["outcome"], row["tests"]) for row in stages["tests"]["rows"][:-1]]
        blocks += ["### Quick tests", report.table(["outcome", "tests"], counts)]
    for name, title in TIMINGS.items():
        if name in stages:
            blocks += [f"### {title}", _times(stages[name]["rows"])]
    return "\n\n".join(blocks)


def _answers(rows: list[Row]) -> str:
    lines = [
        [row["case"], row["evaluations"], f"{row['error']:.0e}", "yes" if row["passed"] else "no"]
        for row in rows
    ]
    return report.table(["problem", "evaluations", "error", "right"], lines)


def _times(rows: list[Row]) -> str:
    lines = []
    for case, group in itertools.groupby(rows, lambda row: row["case"]):
        first, *others = group
        if "error" in first:
            lines.append([case, "did not run", "", "", "", ""])
            continue
        for row in (first, *others):
            both_solve = row["solved"] == first["solved"] == 1
            ratio = f"{row['ms'] / first['ms']:.2f}x" if both_solve else "not all solved"
            figures = f"{row['solved']:.1%}", f"{row['evaluations']:,}", f"{row['ms']:,.2f}", ratio
            lines.append([case if row is first else "", row["solver"], *figures])
    return report.table(["work", "solver", "solved", "most steps", "ms", "over the first"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.device.publish", description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("--commit", default="HEAD", help="the one that was measured")
    arguments = parser.parse_args()
    results = json.loads(arguments.results.read_text())
    if results["small"]:
        sys.exit("These results are from a trial with --allow-cpu, and say nothing of a device.")
    if results["source"] != digest_of_commit(arguments.commit):
        sys.exit(f"{arguments.commit} is not the code that was measured. Pass --commit.")
    commit = git("rev-parse", "--short", arguments.commit).decode().strip()
    report.replace_block("device", f"\n\n{as_markdown(results, commit)}\n\n")


if __name__ == "__main__":
    main()
