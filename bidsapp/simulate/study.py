"""A small task study with known parcels, written as a BIDS dataset with fMRIPrep derivatives."""

import json
from collections.abc import Iterable, Sequence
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
_CONDITIONS = ("faces", "houses")
# A block starts every 28 s, from 8 s on, and lasts 16 s.
_FIRST_ONSET, _CYCLE_SECONDS, _BLOCK_SECONDS = 8, 28, 16
# Events are convolved at this many samples for each volume.
_OVERSAMPLING = 10
# The share of a grey voxel's variance that is its parcel's, and the noise's AR(1) coefficient.
_SIGNAL_SHARE = 0.12
_AUTOCORRELATION = 0.2
# These amplitudes are in SDs of a voxel. Patients respond less to faces.
_RESPONSE = 0.6
_PATIENTS_RESPONSE_TO_FACES = 0.2
_NETWORK_SIGNAL = 0.3
_EDGE_SIGNAL = 0.5
_N_NETWORKS = 3


@dataclass(frozen=True)
class Study:
    """A study on disk, and its truth.

    Attributes
    ----------
    raw, derivatives
        The folders of the BIDS dataset, and of fMRIPrep's output in it.
    atlas : 3D array
        The group's true labels, from 1.
    parcels
        By participant's label, the same with their own boundaries.
    """

    raw: Path
    derivatives: Path
    atlas: np.ndarray
    parcels: dict[str, np.ndarray]


@dataclass(frozen=True)
class Head:
    """3D flags for the `brain` and its `grey` matter, their affine, and anatomical `images`."""

    brain: np.ndarray
    grey: np.ndarray
    affine: np.ndarray
    images: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def ellipsoid(cls, shape: tuple[int, ...]) -> "Head":
        """Fill a box of this `shape`, in voxels of 4 mm, with an ellipsoid of grey matter."""
        radii = [(np.arange(size) - (size - 1) / 2) / (size / 2) for size in shape]
        mask = np.sum(np.square(np.meshgrid(*radii, indexing="ij")), axis=0) <= 1
        affine = nib.affines.from_matvec(4 * np.eye(3), -2.0 * (np.array(shape) - 1))
        return cls(mask, mask, affine)

    @classmethod
    def template(cls, voxel_mm: int) -> "Head":
        """Take the MNI152 template that comes with nilearn, at this resolution."""
        from nilearn import datasets

        template = datasets.load_mni152_gm_template(voxel_mm)
        brain = datasets.load_mni152_brain_mask(voxel_mm).get_fdata() > 0
        probability = template.get_fdata(dtype=np.float32)
        parts = ndimage.label(brain & (probability > 0.5))[0]
        grey = parts == np.bincount(parts[parts > 0]).argmax()
        # Coarse voxels leave islands of grey matter, and each would become a parcel of its own.
        probability[(parts > 0) & ~grey] = 0.5
        images = {
            "desc-preproc_T1w": datasets.load_mni152_template(2),
            "label-GM_probseg": nib.Nifti1Image(probability, template.affine),
        }
        return cls(brain, grey, template.affine, images)

    def image(self, values: np.ndarray, t_r: float = 0) -> Any:
        """Make an image from one value, or one row `t_r` seconds apart, for each brain voxel."""
        volume = np.zeros(self.brain.shape + values.shape[1:], values.dtype)
        volume[self.brain] = values
        image = nib.Nifti1Image(volume, self.affine)
        zooms = (*image.header.get_zooms()[:3], t_r)
        image.header.set_zooms(zooms[: volume.ndim])
        return image

    def label_volume(self, labels: np.ndarray) -> np.ndarray:
        """Turn `labels` from 0, one for each grey voxel, into a 3D array of labels from 1."""
        volume = np.zeros(self.grey.shape, labels.dtype)
        volume[self.grey] = labels + 1
        return volume


@dataclass(frozen=True)
class _Scanner:
    """What all the runs share. `responses` is conditions × volumes."""

    head: Head
    n_parcels: int
    responses: np.ndarray
    t_r: float
    smoothness: float
    has_networks: bool

    def run(
        self, labels: np.ndarray, is_patient: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return brain voxels × volumes for the grey voxels' `labels`, and volumes × 6 motion."""
        brain = self.head.brain
        is_grey = self.head.grey[brain]
        n_volumes = self.responses.shape[1]
        data = noise_field(brain.shape, n_volumes, rng, _AUTOCORRELATION, self.smoothness)
        data = data[brain.ravel()]
        series = parcel_series(labels, n_volumes, rng, _SIGNAL_SHARE, self.t_r, data[is_grey])

        n_responding = max(self.n_parcels // 10, 2)
        to_faces = _PATIENTS_RESPONSE_TO_FACES if is_patient else _RESPONSE
        responses = np.array([[to_faces], [_RESPONSE]]) * self.responses
        is_active = labels < len(_CONDITIONS) * n_responding
        series[is_active] += responses[labels[is_active] // n_responding]
        if self.has_networks:
            networks = bold_signals(_N_NETWORKS, n_volumes, self.t_r, rng)
            series += _NETWORK_SIGNAL * networks[labels % _N_NETWORKS]
            # Everyone's last two parcels get a further signal, so that only their edge differs.
            first, second = _EDGE_SIGNAL * rng.standard_normal((2, n_volumes))
            series[labels == self.n_parcels - 2] += first
            series[labels == self.n_parcels - 1] += first if is_patient else second
        data[is_grey] = series

        # A random walk in mm, and a hundredth of it in radians, leaks into every voxel.
        walk = 0.02 * rng.standard_normal((n_volumes, len(_MOTION))).cumsum(axis=0)
        motion = walk * np.repeat([1, 0.01], 3)
        data += rng.standard_normal((len(data), len(_MOTION))) @ motion.T
        return data, motion


def _write(path: Path, content: Any) -> None:
    """Write an image, text, or else JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, nib.Nifti1Image):
        path.write_bytes(igzip.compress(content.to_bytes(), mtime=0))
    elif isinstance(content, str):
        path.write_text(content)
    else:
        path.write_text(json.dumps(content))


def _table(columns: Sequence[str], rows: Iterable) -> str:
    lines = ["\t".join(map(str, row)) for row in [columns, *rows]]
    return "\n".join(lines) + "\n"


def _blocks(n_volumes: int, t_r: float) -> tuple[list[tuple], np.ndarray]:
    """Alternate the conditions; return the events' rows, and conditions × volumes responses."""
    events = []
    boxcars = np.zeros((len(_CONDITIONS), _OVERSAMPLING * n_volumes))
    onsets = range(_FIRST_ONSET, int(n_volumes * t_r) - _BLOCK_SECONDS, _CYCLE_SECONDS)
    for block, onset in enumerate(onsets):
        condition = block % len(_CONDITIONS)
        events.append((onset, _BLOCK_SECONDS, _CONDITIONS[condition]))
        start = int(_OVERSAMPLING * onset / t_r)
        stop = int(_OVERSAMPLING * (onset + _BLOCK_SECONDS) / t_r)
        boxcars[condition, start:stop] = 1
    kernel = haemodynamic_response(t_r / _OVERSAMPLING)
    responses = [np.convolve(boxcar, kernel)[: len(boxcar) : _OVERSAMPLING] for boxcar in boxcars]
    return events, np.array(responses)


def _write_run(stem: Path, head: Head, data: np.ndarray, motion: np.ndarray, t_r: float) -> None:
    _write(Path(f"{stem}_desc-confounds_timeseries.tsv"), _table(_MOTION, motion.round(6)))
    in_space = f"{stem}_space-{SPACE}"
    _write(Path(f"{in_space}_desc-preproc_bold.nii.gz"), head.image(1000 + 10 * data, t_r))
    _write(Path(f"{in_space}_desc-preproc_bold.json"), {"RepetitionTime": t_r})
    _write(Path(f"{in_space}_desc-brain_mask.nii.gz"), head.image(np.ones(len(data), np.uint8)))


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

    Parameters
    ----------
    root
        The folder of the BIDS dataset.
    n_participants, n_runs, n_parcels, n_volumes
        The study's size. Each participant's boundaries lie up to a voxel from the group's.
    shape
        A head, or the voxels of the box around an ellipsoid one.
    t_r
        The seconds between volumes.
    seed
        The seed of all that is random.
    smoothness
        The noise's smoothness, as an SD in voxels.
    n_patients
        With any, the parcels form three networks. In the patients, who come last, the response to
        faces is a third as large, and the last two parcels share a signal.
    """
    rng = np.random.default_rng(seed)
    derivatives = root / "derivatives" / "fmriprep"
    head = shape if isinstance(shape, Head) else Head.ellipsoid(shape)
    graph = lattice(head.grey.shape, np.flatnonzero(head.grey))
    atlas = random_parcels(graph, n_parcels, rng)
    events, responses = _blocks(n_volumes, t_r)
    scanner = _Scanner(head, n_parcels, responses, t_r, smoothness, has_networks=n_patients > 0)

    description = {"Name": "Simulated study", "BIDSVersion": "1.11.1"}
    _write(root / "dataset_description.json", description)
    made_by = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "bayesparc-demo"}]}
    _write(derivatives / "dataset_description.json", description | made_by)
    _write(root / "task-objects_events.tsv", _table(("onset", "duration", "trial_type"), events))

    people = []
    truth = {}
    for number in range(1, n_participants + 1):
        name = f"sub-{number:02d}"
        is_patient = number > n_participants - n_patients
        # Steps of 17 scatter the ages from 25 to 64 over both groups.
        age = 25 + number * 17 % 40
        people.append((name, "patient" if is_patient else "control", age))
        labels = displaced(graph, atlas, 1, rng)
        truth[name.removeprefix("sub-")] = head.label_volume(labels)
        (root / name).mkdir(exist_ok=True)
        for ending, image in head.images.items():
            _write(derivatives / f"{name}/anat/{name}_space-{SPACE}_{ending}.nii.gz", image)
        for run in range(1, n_runs + 1):
            data, motion = scanner.run(labels, is_patient, rng)
            stem = derivatives / f"{name}/func/{name}_task-objects_run-{run}"
            _write_run(stem, head, data, motion, t_r)
    if n_patients:
        _write(root / "participants.tsv", _table(("participant_id", "diagnosis", "age"), people))
    return Study(root, derivatives, head.label_volume(atlas), truth)
