import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import assert_valid_bids

pytestmark = pytest.mark.shipping
ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_away_from_the_checkout(source, study, tmp_path):
    def call(*words):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            words, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    requirement, tools = f"git+{ROOT.as_uri()}", tmp_path / "venv/bin"
    if source == "wheel":
        call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir=.", ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "venv", "venv")
    call(tools / "pip", "install", "--quiet", "--no-compile", requirement)
    if source == "wheel":
        scores = re.findall(r"sub-\d+ .* AMI ([\d.]+)", call(tools / "bayesparc-demo"))
        assert min(map(float, scores)) > 0.85
        out = tmp_path / "demo/results"
    else:
        call(tools / "bayesparc", study.derivatives, out := tmp_path / "out", "participant")
    assert "DecompressionStream" in (out / "sub-01.html").read_text()
    assert_valid_bids(out)
