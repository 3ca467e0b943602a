"""`bayesparc-demo`: simulate a study of patients and controls, run it, and score the results."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp import cli
from bidsapp.cli import values

if TYPE_CHECKING:
    from bidsapp.simulate.study import Study

_MARKER = "derivatives/fmriprep/dataset_description.json"
_STEPS = (
    ["participant", "--mask", "gm", "--no-glm", "--no-split-half"],
    ["group", "--group-method", "hierarchical", "--no-split-half"],
    ["participant", "--mask", "gm", "--atlas", "hierarchical", "--contrast", "faces - houses"],
    ["group", "--compare", "diagnosis", "--covariate", "age"],
)
_N_PARCELS = 30


def _score(study: "Study", output: Path) -> None:
    import nibabel as nib
    import numpy as np
    import pandas as pd

    from bidsapp.evaluation.agreement import agreement

    print("\nRecovery of the true parcels (AMI: 1 is perfect, 0 is chance)")
    for name, truth in (("sub-01", study.parcels["01"]), ("tpl-*", study.atlas)):
        path = next(output.glob(f"{name}/func/*_seg-caesar_dseg.nii.gz"))
        labels = np.asarray(nib.load(path).dataobj)
        both = (truth > 0) & (labels > 0)
        score, name = agreement(truth[both], labels[both])["ami"], name.replace("tpl-*", "group")
        print(f"  {name:7} {labels.max():3} of {truth.max()} parcels, AMI {score:.3f}")

    def found_as(true_labels: range) -> str:
        best = (np.bincount(labels[study.atlas == label]).argmax() for label in true_labels)
        return ", ".join(sorted(f"parcel{label:03d}" for label in best))

    print("\nPatients against controls (family-wise p < 0.05)")
    for stat, words, true_labels in (
        ("edges", "a stronger edge between", range(_N_PARCELS - 1, _N_PARCELS + 1)),
        ("sizes", "no difference in size", range(0)),
        ("parceleffects", "a weaker response to faces in", range(1, _N_PARCELS // 10 + 1)),
    ):
        table = pd.read_csv(next(output.glob(f"tpl-*/func/*stat-{stat}_metrics.tsv")), sep="\t")
        rows = table[table.p_fwe < 0.05].filter(regex="parcel$").to_numpy()
        print(f"  Simulated: {words} {found_as(true_labels)}".rstrip())
        print(f"  Found:     {', '.join(' with '.join(row) for row in rows) or 'nothing'}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("bayesparc-demo", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default="demo", type=values.path, help="default: ./demo"
    )
    folder: Path = parser.parse_args(argv).folder

    from bidsapp.simulate.study import Head, write_study

    raw, output = folder / "study", folder / "results"
    try:
        if raw.exists() and not (
            (raw / _MARKER).is_file() and "bayesparc-demo" in (raw / _MARKER).read_text()
        ):
            raise FileExistsError(f"{raw} holds something else")
        print(f"Simulating six controls and six patients in {raw}", flush=True)
        study = write_study(raw, 12, 2, Head.template(6), _N_PARCELS, smoothness=0.6, n_patients=6)
    except OSError as error:
        print(f"bayesparc-demo: error: {error}. Give another folder.", file=sys.stderr)
        return 73
    for step in _STEPS:
        command = [str(study.derivatives), str(output), *step, "--overwrite"]
        print(f"\n$ bayesparc {shlex.join(command)}", flush=True)
        if code := cli.main(command):
            return code
    _score(study, output)
    print(f"\nResults: {output}\nOpen {output / 'group.html'} and {output / 'sub-01.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
