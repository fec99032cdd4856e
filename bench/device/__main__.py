"""Run every stage, and write DIR/results.json and the logs.

Each stage has a process of its own, so that one that hangs or crashes loses no other. This process
never touches the device, which it would otherwise hold.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bench.device.source import ROOT, digest

# Seconds that each stage is sure to get. It also gets what earlier ones have left over.
STAGES = {
    "hardware": 15,
    "answers": 75,
    "tests": 130,
    "sizes": 50,
    "sweeps": 55,
    "subproblems": 25,
    "features": 50,
    "optimisations": 75,
}


def run_stage(name: str, seconds: float, out: Path, small: bool) -> dict[str, Any]:
    """How the stage ended, and the rows that it had written by then."""
    start = time.monotonic()
    log_name = "tests.log" if name == "tests" else "stages.log"
    with tempfile.NamedTemporaryFile("r") as rows, open(out / log_name, "a") as log:
        print(f"== {name}", file=log, flush=True)
        command = [sys.executable, "-m", "bench.device.stage", name, rows.name, str(seconds)]
        process = subprocess.Popen(
            command + ["--small"] * small,
            cwd=ROOT,
            env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            ending = "failed" if process.wait(seconds) else "passed"
        except subprocess.TimeoutExpired:
            ending = "out of time"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        found = [json.loads(line) for line in rows if line.endswith("\n")]
    return {"ending": ending, "seconds": round(time.monotonic() - start), "rows": found}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--allow-cpu", action="store_true", help="run anywhere, at small sizes")
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    waiting = {name: STAGES[name] for name in STAGES if name in ("hardware", *arguments.only)}
    deadline = time.monotonic() + sum(STAGES.values())
    stages: dict[str, Any] = {}
    results = {"source": digest(ROOT), "small": arguments.allow_cpu, "stages": stages}
    for name in list(waiting):
        del waiting[name]
        seconds = deadline - time.monotonic() - sum(waiting.values())
        stages[name] = run_stage(name, seconds, arguments.out, arguments.allow_cpu)
        if name == "hardware":
            require_a_device(stages[name], arguments.allow_cpu, arguments.out)
        (arguments.out / "results.json").write_text(json.dumps(results, indent=1))
        print(f"{name}: {stages[name]['ending']} after {stages[name]['seconds']} s", flush=True)
    sys.exit(any(stage["ending"] != "passed" for stage in stages.values()))


def require_a_device(stage: dict[str, Any], allow_cpu: bool, out: Path) -> None:
    if not stage["rows"]:
        sys.exit(f"JAX could not start. See {out / 'stages.log'}.")
    if stage["rows"][0]["platform"] == "cpu" and not allow_cpu:
        sys.exit("JAX finds no accelerator. To try this command on a CPU, pass --allow-cpu.")


if __name__ == "__main__":
    main()
