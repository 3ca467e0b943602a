"""The output folder `out` that the examples of `load_results` and `Study` read."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

_READS_OUTPUTS = Path(__file__).parent / "bidsapp" / "results" / "study.py"
# Looking for examples imports every module, and these are scripts.
collect_ignore = ["tests/releases/freeze.py", "tests/shipping/every_method.py"]


@pytest.fixture(scope="session")
def example_folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Return a folder whose `out` has the results of eight people, under an atlas of 6 parcels."""
    from bidsapp.cli import main
    from bidsapp.simulate.study import write_study

    folder = tmp_path_factory.mktemp("examples")
    study = write_study(folder / "study", 8, 1, (8, 8, 6), 6, n_patients=4)
    # The file's name gives the results theirs: seg-fixedTruth.
    atlas = folder / "truth.nii.gz"
    affine = nib.load(next(study.derivatives.rglob("*_mask.nii.gz"))).affine
    nib.save(nib.Nifti1Image(study.atlas.astype(np.int16), affine), atlas)

    arguments = [str(study.derivatives), str(folder / "out"), "participant"]
    arguments += ["--atlas", str(atlas), "--fixed-atlas", "--contrast", "faces - houses"]
    arguments += ["--no-split-half", "--outputs", "essential"]
    assert main(arguments) == 0
    return folder


@pytest.fixture(autouse=True)
def in_example_folder(request: pytest.FixtureRequest) -> None:
    """Run the doctests that read `out` beside it. No other test pays for making it."""
    if isinstance(request.node, pytest.DoctestItem) and request.node.path == _READS_OUTPUTS:
        folder = request.getfixturevalue("example_folder")
        request.getfixturevalue("monkeypatch").chdir(folder)
