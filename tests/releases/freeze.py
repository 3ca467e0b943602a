"""Freeze what a release writes and offers, as an archive that every later release is tested on.

Run it with that release on the path:

    PYTHONPATH=RELEASE python -P tests/releases/freeze.py tests/releases/VERSION.tar.xz
"""

import contextlib
import dataclasses
import inspect
import json
import pathlib
import shutil
import subprocess
import sys
import tarfile
import tempfile

import numpy as np
from sklearn.feature_extraction.image import grid_to_graph

import bidsapp
from bidsapp import cli
from bidsapp.cli.parser import build_parser
from bidsapp.simulate.study import write_study

INPUT = "study/derivatives/fmriprep"
ATLAS = (
    "results/tpl-MNI152NLin2009cAsym/func/"
    "tpl-MNI152NLin2009cAsym_task-objects_atlas-consensus_seg-caesar_dseg.nii.gz"
)
LEARNED_ATLAS = ATLAS.replace("consensus", "hierarchical")
FIRST = ["--participant-label", "01"]
BRIEF = [*FIRST, "--no-glm", "--no-split-half"]
OTHER_METHODS = ("ddcrp", "connectivity", "vmf-mrf", "vmf", "gmm-gp")
FINISHED = {
    "participant": [
        *("participant", "--contrast", "faces - houses"),
        *("--seed-region", "2,2,2", "--posterior-arm"),
    ],
    "consensus": ["group", "--method", "caesar"],
    "joint": ["group", "--group-method", "joint", "--n-parcels", "4"],
    "adapted": ["participant", *FIRST, "--atlas", ATLAS, "--no-glm"],
    "options": [
        "participant",
        *BRIEF,
        "--method",
        "ddcrp",
        "--n-parcels",
        "3",
        "--option",
        "alpha=2",
        "--n-sweeps",
        "8",
    ],
    **{name: ["participant", *BRIEF, "--method", name] for name in (*OTHER_METHODS, "ward")},
    "hierarchical": ["group", "--method", "caesar", "--group-method", "hierarchical"],
}
# These have an output folder of their own, where the group level finds nothing else.
WITH_ATLASES = {
    "learned": ["participant", "--atlas", LEARNED_ATLAS, "--no-glm", "--no-split-half"],
    "fixed": [
        *("participant", *FIRST, "--atlas", ATLAS, "--fixed-atlas", "--no-split-half"),
        *("--contrast", "faces", "--hrf-model", "glover+derivative"),
        *("--correction", "fdr", "--two-sided"),
    ],
    "majority": ["group"],
}
# A second study, of patients and controls, which has an output folder of its own too.
COHORT = "cohort/derivatives/fmriprep"
COMPARED = {
    "adapted": ["participant", "--atlas", LEARNED_ATLAS, "--contrast", "d=faces - houses"],
    "comparison": ["group", "--compare", "diagnosis", "--covariate", "age"],
}
KILLED = {
    "caesar": ["participant", *BRIEF],
    "adapted": ["participant", *BRIEF, "--atlas", ATLAS],
    **{name: [*FINISHED[name], "--n-sweeps", "20"] for name in OTHER_METHODS},
    "hierarchical": [*FINISHED["hierarchical"], "--no-split-half"],
}
# The command, saving after every round and killed once its first checkpoint is in place.
_KILL = """
import itertools, os, pathlib, sys, time
from bidsapp.cli import main
time.monotonic = itertools.count(step=5).__next__
replace = pathlib.Path.replace
def fatal(self, target):
    replace(self, target)
    if str(target).endswith(".npz"):
        os.kill(os.getpid(), 9)
pathlib.Path.replace = fatal
main(sys.argv[1:])
"""


def arguments(function):
    return [
        [name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for name, one in inspect.signature(function).parameters.items()
    ]


def public_callables():
    classes = bidsapp.Parcellation, bidsapp.Parcellator, bidsapp.GroupAtlas, bidsapp.Study
    methods = {
        f"{kind.__name__}.{name}": member
        for kind in classes
        for name, member in vars(kind).items()
        if inspect.isfunction(member) and not name.startswith("_")
    }
    return {name: getattr(bidsapp, name) for name in bidsapp.__all__ if name[0] != "_"} | methods


def interface():
    data, adjacency = example()
    methods = build_parser()._option_string_actions["--method"].choices
    fits = {name: bidsapp.parcellate(data, adjacency, name, t_r=2.0) for name in methods}
    fits["individual"] = bidsapp.parcellate(data, adjacency, atlas=fits["ward"].labels)
    return {
        "callables": {name: arguments(one) for name, one in public_callables().items()},
        "fields": [field.name for field in dataclasses.fields(bidsapp.Parcellation)],
        "atlas_fields": [field.name for field in dataclasses.fields(bidsapp.GroupAtlas)],
        "flags": {
            flag: {"nargs": action.nargs, "choices": list(action.choices or [])}
            for flag, action in build_parser()._option_string_actions.items()
        },
        "fits": {
            name: {
                "settings": fit.settings,
                **{key: list(getattr(fit, key)) for key in ("traces", "node_maps", "tables")},
            }
            for name, fit in fits.items()
        },
    }


def example():
    rng = np.random.default_rng(0)
    signals = rng.standard_normal((3, 20))[np.arange(48) // 16]
    return signals + 0.5 * rng.standard_normal((48, 20)), grid_to_graph(12, 4)


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


def main(archive):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_study(pathlib.Path("study"), 3, 2, (6, 7, 4), n_parcels=4, n_volumes=50)
        for words in FINISHED.values():
            assert cli.main([INPUT, "results", *words]) == 0
        for words in WITH_ATLASES.values():
            assert cli.main([INPUT, "atlases", *words]) == 0
        write_study(pathlib.Path("cohort"), 6, 1, (6, 7, 4), 4, n_volumes=80, n_patients=3)
        for words in COMPARED.values():
            assert cli.main([COHORT, "compared", *words]) == 0
        assert cli.main([INPUT, "killed/hierarchical", "participant", *BRIEF[2:]]) == 0
        for name, words in KILLED.items():
            command = [sys.executable, "-P", "-c", _KILL, INPUT, f"killed/{name}", *words]
            assert subprocess.run(command).returncode == -9
        # Logs name the machine, and every run renders the pages anew.
        for path in [*pathlib.Path().rglob("logs"), *pathlib.Path().rglob("locks")]:
            shutil.rmtree(path)
        for path in pathlib.Path().rglob("*.html"):
            path.unlink()
        commands = {
            "finished": FINISHED,
            "with_atlases": WITH_ATLASES,
            "compared": COMPARED,
            "killed": KILLED,
        }
        frozen = {"input": INPUT, "cohort": COHORT, **commands, **interface()}
        pathlib.Path("release.json").write_text(json.dumps(frozen, indent=1))
        with tarfile.open(archive, "w:xz") as tar:
            for path in sorted(pathlib.Path().iterdir()):
                tar.add(path, filter=anonymous)


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]).resolve())
