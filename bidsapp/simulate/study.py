"""A small task study with known parcels, written as a BIDS dataset with fMRIPrep derivatives."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from scipy import ndimage

from bidsapp.graph.adjacency import lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.simulate.parcels import (
    bold_signals,
    displaced,
    haemodynamic_response,
    noise_field,
    parcel_series,
)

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


@dataclass(frozen=True)
class Head:
    """Flags for the `brain` and its `grey` matter, their affine, and any further images."""

    brain: np.ndarray
    grey: np.ndarray
    affine: np.ndarray
    images: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def ellipsoid(cls, shape: tuple[int, ...]) -> "Head":
        axes = np.meshgrid(*((np.arange(n) - (n - 1) / 2) / (n / 2) for n in shape), indexing="ij")
        mask = np.sum(np.square(axes), axis=0) <= 1
        return cls(mask, mask, nib.affines.from_matvec(4 * np.eye(3), -2.0 * (np.array(shape) - 1)))

    @classmethod
    def template(cls, voxel_mm: int) -> "Head":
        """Take the MNI152 template that comes with nilearn."""
        from nilearn import datasets

        probability = datasets.load_mni152_gm_template(voxel_mm)
        brain = datasets.load_mni152_brain_mask(voxel_mm).get_fdata() > 0
        piece = ndimage.label(brain & (probability.get_fdata() > 0.5))[0]
        grey = piece == np.bincount(piece[piece > 0]).argmax()
        images = {
            "desc-preproc_T1w": datasets.load_mni152_template(2),
            "label-GM_probseg": probability,
        }
        return cls(brain, grey, probability.affine, images)

    def image(self, values: np.ndarray, t_r: float = 0) -> Any:
        """Make an image from one value, or one row, for each voxel of the brain."""
        volume = np.zeros(self.brain.shape + values.shape[1:], values.dtype)
        volume[self.brain] = values
        image = nib.Nifti1Image(volume, self.affine)
        image.header.set_zooms((*image.header.get_zooms()[:3], t_r)[: volume.ndim])
        return image


def _write(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, nib.Nifti1Image):
        path.write_bytes(igzip.compress(content.to_bytes(), mtime=0))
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
    shape: tuple[int, int, int] | Head = (18, 22, 14),
    n_parcels: int = 20,
    n_volumes: int = 120,
    t_r: float = 2.0,
    seed: int = 0,
    smoothness: float = 0.0,
    n_patients: int = 0,
) -> Study:
    """Simulate parcels of grey matter; the first tenth (at least two) like faces, the next houses.

    `shape` is a head, or the size of an ellipsoid one. `smoothness` is the noise's, as an SD in
    voxels. With `n_patients`, the parcels form three networks. In the patients, who come last, the
    response to faces is a third as large, and the last two parcels share a signal.
    """
    rng, derivatives = np.random.default_rng(seed), root / "derivatives" / "fmriprep"
    head = shape if isinstance(shape, Head) else Head.ellipsoid(shape)
    graph, grey = lattice(head.grey.shape, np.flatnonzero(head.grey)), head.grey[head.brain]
    atlas = random_parcels(graph, n_parcels, rng)
    events, responses = _blocks(n_volumes, t_r)

    def as_volume(labels: np.ndarray) -> np.ndarray:
        volume = np.zeros(head.grey.shape, labels.dtype)
        volume[head.grey] = labels + 1
        return volume

    description = {"Name": "Simulated study", "BIDSVersion": "1.11.1"}
    _write(root / "dataset_description.json", description)
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "bayesparc-demo"}]}
    _write(derivatives / "dataset_description.json", description | made_by)
    _write(root / "task-objects_events.tsv", _table(("onset", "duration", "trial_type"), events))
    truth, n_responding = {}, max(n_parcels // 10, 2)
    diagnoses = ["control"] * (n_participants - n_patients) + ["patient"] * n_patients
    people = [(f"sub-{n:02d}", one, 25 + n * 17 % 40) for n, one in enumerate(diagnoses, 1)]
    if n_patients:
        _write(root / "participants.tsv", _table(("participant_id", "diagnosis", "age"), people))
    for name, diagnosis, _ in people:
        is_patient, subject = diagnosis == "patient", name.removeprefix("sub-")
        labels, gains = (
            displaced(graph, atlas, 1, rng),
            np.array([[0.2 if is_patient else 0.6], [0.6]]),
        )
        truth[subject] = as_volume(labels)
        (root / name).mkdir(exist_ok=True)
        for ending, image in head.images.items():
            _write(derivatives / f"{name}/anat/{name}_space-{SPACE}_{ending}.nii.gz", image)
        for run in range(1, n_runs + 1):
            data = noise_field(head.brain.shape, n_volumes, rng, 0.2, smoothness)[
                head.brain.ravel()
            ]
            series = parcel_series(labels, n_volumes, rng, 0.12, t_r, data[grey])
            active = labels < 2 * n_responding
            series[active] += (gains * responses)[labels[active] // n_responding]
            if n_patients:
                series += 0.3 * bold_signals(3, n_volumes, t_r, rng)[labels % 3]
            if is_patient:
                series[labels >= n_parcels - 2] += 0.4 * rng.standard_normal(n_volumes)
            data[grey] = series
            motion = (
                0.02 * rng.standard_normal((n_volumes, 6)).cumsum(axis=0) * np.repeat([1, 0.01], 3)
            )
            data += rng.standard_normal((len(data), 6)) @ motion.T
            stem = derivatives / f"{name}/func/{name}_task-objects_run-{run}"
            _write(Path(f"{stem}_desc-confounds_timeseries.tsv"), _table(_MOTION, motion.round(6)))
            stem = Path(f"{stem}_space-{SPACE}")
            _write(Path(f"{stem}_desc-preproc_bold.nii.gz"), head.image(1000 + 10 * data, t_r))
            _write(Path(f"{stem}_desc-preproc_bold.json"), {"RepetitionTime": t_r})
            _write(Path(f"{stem}_desc-brain_mask.nii.gz"), head.image(np.ones(len(data), np.uint8)))
    return Study(root, derivatives, as_volume(atlas), truth)
