"""Run the examples, and record what they print."""

import subprocess
import sys

from bench import report


def main() -> None:
    lines = []
    for path in sorted(report.DOCS.parent.glob("examples/*.py")):
        printed = subprocess.run(
            [sys.executable, path], check=True, stdout=subprocess.PIPE, text=True
        )
        lines += [path.name, *(f"    {line}" for line in printed.stdout.splitlines())]
    report.publish("gallery", "\n".join(["```text", *lines, "```"]), peers=["pyblp", "pyscf"])


if __name__ == "__main__":
    main()
