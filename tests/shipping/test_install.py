import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import assert_valid_bids, one, table_of

pytestmark = pytest.mark.shipping
ROOT = Path(__file__).parents[2]


def test_installed_copies_run_away_from_the_checkout(tmp_path):
    def call(*words):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            words, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    def check_demo(folder):
        printed = call(tools / "bayesparc-demo", folder)
        assert min(map(float, re.findall(r"parcels, AMI ([\d.]+)", printed))) > 0.85
        assert re.search(r"edge between (\w+), (\w+)\n +Found: +\1 with \2\n", printed)
        out = tmp_path / folder / "results"
        assert table_of(one(out, "tpl*seg-caesar_dseg.tsv")).n_nodes.min() > 20, "a speck"
        assert "DecompressionStream" in (out / "sub-01.html").read_text()
        assert_valid_bids(out)

    def installed():
        (package,) = tmp_path.glob("venv/lib/*/site-packages/bidsapp")
        return {path for path in package.rglob("*") if "__pycache__" not in path.parts}

    tools = tmp_path / "venv/bin"
    call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir=.", ROOT)
    call(sys.executable, "-m", "venv", "venv")
    call(tools / "pip", "install", "--quiet", "--no-compile", *tmp_path.glob("*.whl"))
    check_demo("from-wheel")

    from_the_wheel = installed()
    call(tools / "pip", "uninstall", "--quiet", "--yes", "bayesparc")
    call(tools / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
    assert installed() == from_the_wheel
    check_demo("from-git")
