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
    import numpy as np

    from bidsapp.simulate.study import Study

_MARKER = "derivatives/fmriprep/dataset_description.json"
_STEPS = (
    ["participant", "--mask", "gm", "--no-glm", "--no-split-half"],
    ["group", "--group-method", "hierarchical", "--no-split-half"],
    ["participant", "--mask", "gm", "--atlas", "hierarchical", "--contrast", "faces - houses"],
    ["group", "--compare", "diagnosis", "--covariate", "age"],
)
_N_PARCELS = 30
_ATLAS = "tpl-*/func/*_seg-caesar_dseg.nii.gz"
# How `write_study` makes patients differ: the table that should show it, and the true labels.
_DIFFERENCES = (
    ("edges", "a stronger edge between", (29, 30)),
    ("sizes", "no difference in size", ()),
    ("parceleffects", "a weaker response to faces in", (1, 2, 3)),
)


def _print_recovery(name: str, truth: "np.ndarray", path: Path) -> None:
    """Compare the parcels in the image at `path` with the `truth`, a 3D array of labels."""
    import nibabel as nib
    import numpy as np

    from bidsapp.evaluation.agreement import agreement

    labels = np.asarray(nib.load(path).dataobj)
    in_both = (truth > 0) & (labels > 0)
    score = agreement(truth[in_both], labels[in_both])["ami"]
    print(f"  {name:7} {labels.max():3} of {truth.max()} parcels, AMI {score:.3f}")


def _print_findings(study: "Study", output: Path) -> None:
    """Set each simulated difference beside what the comparison found."""
    import nibabel as nib
    import numpy as np
    import pandas as pd

    atlas = np.asarray(nib.load(next(output.glob(_ATLAS))).dataobj)
    for stat, simulated, true_labels in _DIFFERENCES:
        best_matches = [np.bincount(atlas[study.atlas == label]).argmax() for label in true_labels]
        names = sorted(f"parcel{label:03d}" for label in best_matches)
        print(f"  Simulated: {simulated} {', '.join(names)}".rstrip())

        path = next(output.glob(f"tpl-*/func/*stat-{stat}_metrics.tsv"))
        table = pd.read_csv(path, sep="\t")
        significant = table[table.p_fwe < 0.05].filter(regex="parcel$")
        findings = [" with ".join(parcels) for parcels in significant.to_numpy()]
        print(f"  Found:     {', '.join(findings) or 'nothing'}")


def _simulate(raw: Path) -> "Study":
    """Write the study to the folder `raw`, unless that holds anything but an earlier demo."""
    from bidsapp.simulate.study import Head, write_study

    marker = raw / _MARKER
    is_of_demo = marker.is_file() and "bayesparc-demo" in marker.read_text()
    if raw.exists() and not is_of_demo:
        raise FileExistsError(f"{raw} holds something else")
    print(f"Simulating six controls and six patients in {raw}", flush=True)
    return write_study(
        raw,
        n_participants=12,
        n_runs=2,
        shape=Head.template(voxel_mm=6),
        n_parcels=_N_PARCELS,
        smoothness=0.6,
        n_patients=6,
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("bayesparc-demo", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default="demo", type=values.path, help="default: ./demo"
    )
    folder: Path = parser.parse_args(argv).folder
    output = folder / "results"
    try:
        study = _simulate(folder / "study")
    except OSError as error:
        print(f"bayesparc-demo: error: {error}. Give another folder.", file=sys.stderr)
        return 73
    for step in _STEPS:
        command = [str(study.derivatives), str(output), *step, "--overwrite"]
        print(f"\n$ bayesparc {shlex.join(command)}", flush=True)
        if code := cli.main(command):
            return code

    print("\nRecovery of the true parcels (AMI: 1 is perfect, 0 is chance)")
    own_parcels = next(output.glob("sub-01/func/*_seg-caesar_dseg.nii.gz"))
    _print_recovery("sub-01", study.parcels["01"], own_parcels)
    _print_recovery("group", study.atlas, next(output.glob(_ATLAS)))
    print("\nPatients against controls (family-wise p < 0.05)")
    _print_findings(study, output)
    print(f"\nResults: {output}\nOpen {output / 'group.html'} and {output / 'sub-01.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
