"""The command for an accelerator, tried on a CPU."""

import json
import subprocess
import sys

import jax
import pytest

from bench.device import __main__ as command
from bench.device import publish, source


def run(*arguments):
    program = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(program, cwd=source.ROOT, capture_output=True, text=True)


def test_the_stages_fit_in_eight_minutes():
    assert sum(command.STAGES.values()) < 8 * 60


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_it_refuses_a_cpu(tmp_path):
    result = run("bench.device", "--out", tmp_path)
    assert result.returncode
    assert "--allow-cpu" in result.stderr
    assert not (tmp_path / "results.json").exists()


@pytest.mark.slow
def test_a_trial_is_recorded_and_not_published(tmp_path):
    stages = ["answers", "sizes"]
    result = run("bench.device", "--out", tmp_path, "--allow-cpu", "--only", *stages)
    assert not result.returncode, (tmp_path / "stages.log").read_text()
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["source"] == source.digest(source.ROOT)
    page = publish.as_markdown(results, "abc1234")
    assert "abc1234 on " in page
    assert "| logistic, float32 |" in page
    assert "| plain loop |" in page
    assert "--allow-cpu" in run("bench.device.publish", tmp_path / "results.json").stderr


def test_a_stage_that_runs_out_of_time_is_stopped(tmp_path):
    stage = command.run_stage("answers", 0.1, tmp_path, True)
    assert stage["ending"] == "out of time"
    assert not stage["rows"]


def test_there_is_no_ratio_against_a_peer_that_failed():
    row = {"case": "a", "solver": "jaxcaa", "ms": 1.0, "evaluations": 5, "solved": 1.0}
    rows = [row, row | {"solver": "fair", "ms": 3.0}, row | {"ms": 50.0, "solved": 0.5}]
    stages = {
        "hardware": {"ending": "passed", "rows": [{"machine": "a card"}]},
        "sizes": {"ending": "out of time", "rows": rows},
    }
    page = publish.as_markdown({"stages": stages}, "abc1234")
    assert "3.00x" in page
    assert "50.00x" not in page
    assert "`sizes` did not pass" in page
