import argparse
import contextlib
import json
import os
import pty
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from bidsapp import __version__
from bidsapp.cli.boutiques import descriptor
from bidsapp.cli.configure import parse
from bidsapp.cli.parser import build_parser
from bidsapp.models.registry import ADAPTATION, METHODS
from tests.support import COMMAND, QUICK

ROOT = Path(__file__).parents[2]


def test_help_loads_no_scientific_library():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bidsapp", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--n-parcels" in process.stdout
    assert "numpy" not in process.stderr


def test_the_default_analysis_spares_the_slowest_imports(study, tmp_path):
    words = ["-X", "importtime", "-m", "bidsapp", study.derivatives, tmp_path / "out"]
    process = subprocess.run(
        [sys.executable, *words, "participant", "--participant-label=01"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "bidsapp.glm.response" in loaded
    # A package that is loaded lazily shows only by its submodules.
    assert not [name for name in loaded if re.match(r"(nilearn|sklearn|scipy\.stats)\b", name)]


def test_aliases_options_and_negative_values():
    words = (
        "in out participant --participant_label sub-01 02 --n_cpus 3 --seed-region -5,-49,40 "
        "--contrast -a"
    )
    config, _ = parse([*words.split(), "--option", "calibrate=False", "--option", "alpha=1e-3"])
    assert (config.selection.participants, config.n_procs) == (("01", "02"), 3)
    assert (config.glm.seed_regions, config.glm.contrasts) == (((-5, -49, 40),), ("-a",))
    assert config.model.options == {"calibrate": False, "alpha": 0.001}


@pytest.mark.parametrize(
    "flags",
    [
        "--n-parcels 0",
        "--n-parcels 1e9",
        "--fd-thresh nan",
        "--seed-region 1,2",
        "--option alpha",
        "--option alpha=-1",
        "--option beta_s=3",
        "--method ward --posterior-arm",
        "--atlas a.nii --n-parcels 3",
        "--no-glm --contrast a",
    ],
)
def test_usage_errors(flags, run):
    assert "error" in run("in", "out", "participant", *flags.split(), code=2)


def test_a_terminal_gets_bars_and_a_batch_job_plain_lines(study, tmp_path):
    command = [*COMMAND, study.derivatives, tmp_path / "out", "participant", *QUICK, "--overwrite"]
    plain = subprocess.run(command, capture_output=True, check=True).stderr
    assert all(re.match(rb"[-\d]+ [:\d]+ [A-Z]+ ", line) for line in plain.splitlines())
    ours, theirs = pty.openpty()
    process = subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    shown = b""
    os.close(theirs)
    with contextlib.suppress(OSError):
        while block := os.read(ours, 4096):
            shown += block
    assert process.wait() == 0
    assert "━".encode() in shown


def test_the_boutiques_descriptor_is_current_valid_and_makes_our_commands(tmp_path):
    bosh, path = Path(sys.executable).with_name("bosh"), ROOT / "containers/boutiques.json"
    assert json.loads(path.read_text()) == descriptor(), "run `make boutiques`"
    environment = os.environ | {"HOME": str(tmp_path)}
    assert (
        subprocess.run(
            [bosh, "validate", path], capture_output=True, env=environment
        ).stdout.strip()
        == b"OK"
    )
    given = {
        "fmriprep_dir": "in",
        "output_dir": "out",
        "analysis_level": "participant",
        "contrast": ["a - b", "c"],
        "n_parcels": 9,
        "mask": "gm",
        "name_by": "Yeo7",
    }
    printed = subprocess.run(
        [bosh, "exec", "simulate", path, "-i", json.dumps(given)],
        capture_output=True,
        text=True,
        env=environment,
    ).stdout
    config, _ = parse(shlex.split(printed.strip().splitlines()[-1])[1:])
    assert (config.glm.contrasts, config.model.n_parcels) == (("a - b", "c"), 9)
    assert (config.grey_matter, config.name_by) == (True, "Yeo7")
    types = {one["id"]: one["type"] for one in descriptor()["inputs"]}
    assert [types[name] for name in ("atlas", "mask", "mesh")] == ["String", "String", "File"]


def test_versions_agree_and_the_lock_names_no_host():
    for name in ("Dockerfile", "singularity.def", "CITATION.cff", "CHANGES.md"):
        assert __version__ in (ROOT / name).read_text(), name
    lines = (ROOT / "containers/requirements.lock").read_text().splitlines()
    assert all(re.fullmatch(r"#.*|[\w.-]+==[\w.]+", line) and "://" not in line for line in lines)


def test_the_manual_names_every_flag_and_option():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    flags = [
        next(flag for flag in action.option_strings if flag[:2] == "--")
        for action in build_parser()._actions[4:]
        if action.help != argparse.SUPPRESS
    ]
    options = [
        f"`{one.name}`"
        for method in [*METHODS.values(), ADAPTATION]
        for one in fields(method.options)
    ]
    assert [name for name in flags + options if name not in manual] == []


def test_the_manuals_python_examples_run():
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)
    names = {}
    exec("\n".join(examples), names)
    assert names["fit"].connectivity.shape == (3, 3)


def test_every_docstrings_examples_run_with_the_tests(pytestconfig):
    with_examples = {path for path in ROOT.glob("bidsapp/**/*.py") if b">>>" in path.read_bytes()}
    assert with_examples <= {ROOT / name for name in pytestconfig.getini("testpaths")}
    assert pytestconfig.getoption("doctestmodules")


def test_habitual_flags_pass_and_idle_ones_are_named():
    words = "in out participant --skip_bids_validator --notrack --omp-nthreads 2 --mem 8G"
    config, _ = parse([*words.split(), "--work_dir", "work", "--dummy-scans", "auto"])
    assert (config.mem_mb, config.cleaning.dummy_scans, config.warnings) == (8192, None, ())
    config, _ = parse(["in", "out", "group", "--option", "bogus=3", "--contrast", "nothing - here"])
    assert config.warnings[0].startswith("--contrast, --option: no effect")


def test_the_help_of_mem_names_the_flag_that_it_stands_for():
    (action,) = (one for one in build_parser()._actions if "--mem" in one.option_strings)
    assert "--mem-mb" in action.help
