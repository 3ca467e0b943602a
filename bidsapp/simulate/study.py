"""A small task study with known parcels, written as a BIDS dataset with fMRIPrep derivatives."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.parcels import displaced, haemodynamic_response, noise_field, parcel_series

SPACE = "MNI152NLin2009cAsym"
_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_BLOCK_SECONDS, _CYCLE_SECONDS = 16, 28


@dataclass(frozen=True)
class Study:
    """Where the study is, and its true labels from 1 as volumes: the group's and each one's own."""

    raw: Path
    derivatives: Path
    atlas: np.ndarray
    parcels: dict[str, np.ndarray]


def _write(path: Path, content: str | dict | np.ndarray, t_r: float = 0) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        affine = np.diag([4.0, 4.0, 4.0, 1.0])
        affine[:3, 3] = -2.0 * (np.array(content.shape[:3]) - 1)
        image = nib.Nifti1Image(content, affine)
        image.header.set_zooms((4, 4, 4, t_r)[: content.ndim])
        image.to_filename(path)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))


def _table(columns: tuple[str, ...], rows: list | np.ndarray) -> str:
    return "".join("\t".join(map(str, row)) + "\n" for row in [columns, *rows])


def _blocks(n_volumes: int, t_r: float) -> tuple[list[tuple], np.ndarray]:
    """Alternate `faces` and `houses`; return the events, and the response to each condition."""
    events, boxcars = [], np.zeros((2, 10 * n_volumes))
    for block, onset in enumerate(range(8, int(n_volumes * t_r) - _BLOCK_SECONDS, _CYCLE_SECONDS)):
        events.append((onset, _BLOCK_SECONDS, ("faces", "houses")[block % 2]))
        boxcars[block % 2, int(10 * onset / t_r) : int(10 * (onset + _BLOCK_SECONDS) / t_r)] = 1
    response = haemodynamic_response(t_r / 10)
    return events, np.array([np.convolve(one, response)[: len(one) : 10] for one in boxcars])


def write_study(
    root: Path,
    n_participants: int = 6,
    n_runs: int = 2,
    shape: tuple[int, int, int] = (18, 22, 14),
    n_parcels: int = 20,
    n_volumes: int = 120,
    t_r: float = 2.0,
    seed: int = 0,
) -> Study:
    """Simulate an ellipsoid brain. Parcels 1 and 2 respond to faces, 3 and 4 to houses."""
    rng, derivatives = np.random.default_rng(seed), root / "derivatives" / "fmriprep"
    axes = np.meshgrid(*((np.arange(n) - (n - 1) / 2) / (n / 2) for n in shape), indexing="ij")
    mask = np.sum(np.square(axes), axis=0) <= 1
    graph = lattice(shape, np.flatnonzero(mask))
    atlas = random_parcels(graph, n_parcels, rng)
    events, responses = _blocks(n_volumes, t_r)

    def as_volume(values: np.ndarray) -> np.ndarray:
        volume = np.zeros((*shape, *values.shape[1:]), values.dtype)
        volume[mask] = values
        return volume

    description = {"Name": "Simulated study", "BIDSVersion": "1.11.1"}
    _write(root / "dataset_description.json", description)
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "bayesparc-demo"}]}
    _write(derivatives / "dataset_description.json", description | made_by)
    _write(root / "task-objects_events.tsv", _table(("onset", "duration", "trial_type"), events))
    truth = {}
    for subject in (f"{number:02d}" for number in range(1, n_participants + 1)):
        labels = displaced(graph, atlas, 1, rng)
        truth[subject] = as_volume(labels + 1)
        (root / f"sub-{subject}").mkdir(exist_ok=True)
        for run in range(1, n_runs + 1):
            noise = noise_field(shape, n_volumes, rng, autocorrelation=0.2)[mask.ravel()]
            data = parcel_series(labels, n_volumes, rng, 0.12, t_r, noise)
            data[labels < 4] += 0.6 * responses[labels[labels < 4] // 2]
            motion = (
                0.02 * rng.standard_normal((n_volumes, 6)).cumsum(axis=0) * np.repeat([1, 0.01], 3)
            )
            data += rng.standard_normal((len(data), 6)) @ motion.T
            stem = derivatives / f"sub-{subject}/func/sub-{subject}_task-objects_run-{run}"
            _write(Path(f"{stem}_desc-confounds_timeseries.tsv"), _table(_MOTION, motion.round(6)))
            stem = Path(f"{stem}_space-{SPACE}")
            _write(Path(f"{stem}_desc-preproc_bold.nii.gz"), as_volume(1000 + 10 * data), t_r)
            _write(Path(f"{stem}_desc-preproc_bold.json"), {"RepetitionTime": t_r})
            _write(Path(f"{stem}_desc-brain_mask.nii.gz"), mask.astype(np.uint8))
    return Study(root, derivatives, as_volume(atlas + 1), truth)
