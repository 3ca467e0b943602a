"""The command's peak memory, beside what `--dry-run` announces."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.datasets import DATASETS, data_path
from benchmarks.harness import Row, peak_gb, timed
from bidsapp.simulate.study import write_study

# A process of its own, as the libraries that the benchmarks import would add to the peak.
_COMMAND = """
from bidsapp import cli
code = cli.main()
print(open("/proc/self/status").read())
raise SystemExit(code)
"""


def _run(*words: object) -> str:
    command = [sys.executable, "-c", _COMMAND, *map(str, words), "--nprocs=2"]
    return subprocess.check_output(command, text=True, stderr=subprocess.PIPE)


def _cost(*words: object) -> Row:
    announced = re.findall(r"about ([\d,]+) MB", _run(*words, "--dry-run"))
    estimate = max(int(number.replace(",", "")) for number in announced)
    seconds, status = timed(_run, *words)
    return {"seconds": seconds, "--dry-run GB": estimate / 2**10, "peak GB": peak_gb(status)}


def command_cost(root: Path, *flags: str) -> Row:
    with tempfile.TemporaryDirectory() as out:
        return _cost(root, out, "participant", *flags)


def estimates() -> list[Row]:
    """one participant's peak in GB, and the estimate of --dry-run as a multiple of it"""
    changes = {
        "the default": (),
        "no halves": ("--no-split-half",),
        "band-passed": ("--band-pass", "0.01", "0.1"),
    }
    rows = []
    for name, (folder, _, flags) in DATASETS.items():
        row = {"": name}
        for change, more in changes.items():
            cost = command_cost(data_path(folder), *flags, *more)
            row[change] = f"{cost['peak GB']:.2f}, × {cost['--dry-run GB'] / cost['peak GB']:.2f}"
        rows.append(row)
    return rows


def comparison_estimates() -> list[Row]:
    """--compare on 144 simulated people × 268 parcels, with a covariate and 5,000 draws"""
    n_people = 144
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = write_study(folder / "study", n_people, 1, (14, 16, 12), 268)
        affine = nib.load(next(study.derivatives.rglob("*mask.nii.gz"))).affine
        nib.Nifti1Image(study.atlas.astype(np.int16), affine).to_filename(folder / "atlas.nii")
        paths = study.derivatives, folder / "out"
        flags = "--atlas", folder / "atlas.nii", "--fixed-atlas", "--no-glm", "--no-split-half"
        _run(*paths, "participant", *flags, "--outputs=essential")
        people = pd.DataFrame({"participant_id": sorted(p.name for p in paths[1].glob("sub-*/"))})
        people["age"] = np.random.default_rng(0).uniform(20, 60, n_people)
        rows = []
        for n_groups in (2, 12):
            people["site"] = [f"site{number % n_groups}" for number in range(n_people)]
            people.to_csv(folder / "people.tsv", sep="\t", index=False)
            design = f"--compare=of{n_groups}=site", "--covariate=age"
            cost = _cost(*paths, "group", *design, "--participants-file", folder / "people.tsv")
            rows.append({"groups": n_groups} | {k: v for k, v in cost.items() if "GB" in k})
    return rows
