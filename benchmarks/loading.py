"""Loading a stored study into Python."""

import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import bidsapp
from benchmarks.harness import Row, timed
from bidsapp import cli
from bidsapp.results.storage import ResultLocation, read_record
from bidsapp.simulate.study import write_study

_N_PEOPLE, _N_PARCELS = 300, 400


def _write_results(folder: Path) -> Path:
    """Run one participant under an atlas, and store that result again under every label."""
    study = write_study(folder / "study", 1, 1, (16, 18, 12), _N_PARCELS)
    affine = nib.load(next(study.derivatives.rglob("*mask.nii.gz"))).affine
    nib.Nifti1Image(study.atlas.astype(np.int16), affine).to_filename(folder / "atlas.nii")
    flags = "--atlas", folder / "atlas.nii", "--fixed-atlas", "--no-glm", "--no-split-half"
    words = study.derivatives, folder / "one", "participant", *flags, "--outputs", "essential"
    assert cli.main(list(map(str, words))) == 0
    original = next(folder.glob("one/sub-01/func/*record.json"))
    for number in range(_N_PEOPLE):
        name = f"sub-{number:03d}"
        renamed = original.read_text().replace("sub-01", name)
        (folder / "record.json").write_text(renamed)
        record = read_record(folder / "record.json")
        record = replace(record, entities={**record.entities, "sub": f"{number:03d}"})
        place = ResultLocation.of(folder / "all", record.entities)
        for file in record.files:
            place.stage(Path(file), (folder / "one" / file.replace(name, "sub-01")).read_bytes())
        place.commit(record, overwrite=False)
    return folder / "all"


def _with_pandas(root: Path) -> np.ndarray:
    paths = sorted(root.glob("sub-*/func/*_stat-connectome_relmat.tsv"))
    return np.array([pd.read_csv(path, sep="\t").to_numpy() for path in paths])


def loading() -> list[Row]:
    """the connectomes of 300 people × 400 parcels, from their files; best of 3"""
    with tempfile.TemporaryDirectory() as folder:
        root = _write_results(Path(folder))
        peer, theirs = timed(_with_pandas, root, repeats=3)
        seconds, ours = timed(lambda: bidsapp.load_results(root).connectomes, repeats=3)
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    return [
        {"": "pandas", "× pandas": 1.0, "seconds": peer},
        {"": "load_results", "× pandas": seconds / peer, "seconds": seconds},
    ]
