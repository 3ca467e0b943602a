"""`bayesparc-demo`: simulate a small study, run both levels, and score them against the truth."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bidsapp import cli
from bidsapp.cli import values

_MARKER = "derivatives/fmriprep/dataset_description.json"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("bayesparc-demo", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default="demo", type=values.path, help="default: ./demo"
    )
    folder: Path = parser.parse_args(argv).folder

    import nibabel as nib
    import numpy as np

    from bidsapp.evaluation.agreement import agreement
    from bidsapp.simulate.study import Head, write_study

    raw, output = folder / "study", folder / "results"
    try:
        if raw.exists() and not (
            (raw / _MARKER).is_file() and "bayesparc-demo" in (raw / _MARKER).read_text()
        ):
            raise FileExistsError(f"{raw} holds something else")
        print(f"Simulating a study in {raw}", flush=True)
        study = write_study(raw, 5, shape=Head.template(4), n_parcels=80, smoothness=0.6)
    except OSError as error:
        print(f"bayesparc-demo: error: {error}. Give another folder.", file=sys.stderr)
        return 73
    command = [str(study.derivatives), str(output)]
    participant = ["participant", "--mask", "gm", "--contrast", "faces - houses"]
    for level in (participant, ["group", "--group-method", "hierarchical"]):
        if code := cli.main([*command, *level, "--overwrite"]):
            return code

    print("\nRecovery of the true parcels (AMI: 1 is perfect, 0 is chance)")
    truths = {f"sub-{subject}": truth for subject, truth in study.parcels.items()} | {
        "tpl-*": study.atlas
    }
    for name, truth in truths.items():
        labels = np.asarray(
            nib.load(next(output.glob(f"{name}/func/*_seg-caesar_dseg.nii.gz"))).dataobj
        )
        both = (truth > 0) & (labels > 0)
        score = agreement(truth[both], labels[both])["ami"]
        print(
            f"  {name.replace('tpl-*', 'group'):7} {labels.max():3} of {truth.max()} "
            f"parcels, AMI {score:.3f}"
        )
    print(
        "Each participant's boundaries were shifted from the group's, which limits the last score."
    )
    print(f"\nResults: {output}\nOpen {output / 'sub-01.html'} and {output / 'group.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
