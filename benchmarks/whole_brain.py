"""235,375 voxels × 300 volumes, 500 true parcels with a signal share of 0.1, on two threads."""

import json
import tempfile
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_mni152_brain_mask
from nilearn.regions import Parcellations
from sklearn.cluster import KMeans

from benchmarks.harness import Row, isolated, timed
from bidsapp import cli, parcellate
from bidsapp.evaluation.agreement import agreement
from bidsapp.graph.adjacency import Graph, lattice
from bidsapp.graph.labels import random_parcels, spread_labels
from bidsapp.models.atlas.consensus import build_consensus, thin
from bidsapp.simulate.parcels import parcel_series

N_PARCELS, N_VOLUMES, T_R = 500, 300, 2.0


def _brain() -> tuple[nib.Nifti1Image, np.ndarray, Graph, np.ndarray]:
    mask = load_mni152_brain_mask(resolution=2)
    inside = mask.get_fdata() > 0
    graph = lattice(inside.shape, np.flatnonzero(inside))
    return mask, inside, graph, random_parcels(graph, N_PARCELS, np.random.default_rng(0))


def _image(mask: nib.Nifti1Image, inside: np.ndarray, data: np.ndarray) -> nib.Nifti1Image:
    volumes = np.zeros((*inside.shape, data.shape[1]), np.float32, order="F")
    volumes[inside] = data
    image = nib.Nifti1Image(volumes, mask.affine)
    image.header.set_zooms((2, 2, 2, T_R))
    return image


def _fit_one(name: str) -> Row:
    mask, inside, graph, truth = _brain()
    data = parcel_series(truth, N_VOLUMES, np.random.default_rng(1), 0.1, T_R)
    if name == "float32 product with 500 means":
        return {"seconds": timed(np.matmul, data, data[:N_PARCELS].T, repeats=3)[0]}
    if name.startswith("nilearn"):
        peer = Parcellations(
            name.split()[1].lower(),
            N_PARCELS,
            mask=mask,
            smoothing_fwhm=None,
            standardize=None,
            verbose=0,
        )
        seconds, _ = timed(peer.fit, _image(mask, inside, data))
        labels = np.asarray(peer.labels_img_.dataobj)[inside]
    elif name == "scikit-learn k-means":
        seconds, labels = timed(
            KMeans(N_PARCELS, n_init=1, max_iter=30, random_state=0).fit_predict, data
        )
    else:
        method, n_parcels = name.split(",")[0], None if "inferred" in name else N_PARCELS
        parcellate(data[:500], lattice((500,)).matrix(), method, t_r=T_R)
        seconds, result = timed(
            parcellate, data, graph.matrix(), method, n_parcels=n_parcels, t_r=T_R, n_jobs=2
        )
        labels = result.labels
    return {
        "seconds": seconds,
        "parcels": len(np.unique(labels)),
        "AMI": agreement(truth, labels)["ami"],
    }


@cache
def _measured(name: str) -> Row:
    return isolated(_fit_one, name)


def _beside_ward(name: str, row: Row) -> Row:
    return {"": name, "× nilearn Ward": row["seconds"] / _measured("nilearn Ward")["seconds"]} | row


def fit() -> list[Row]:
    """one whole-brain fit"""
    ours = ("caesar", "caesar, K inferred", "ward")
    peers = (
        "nilearn Ward",
        "nilearn ReNA",
        "scikit-learn k-means",
        "float32 product with 500 means",
    )
    return [_beside_ward(name, _measured(name)) for name in ours + peers]


def _write_dataset(root: Path) -> Row:
    mask, inside, _, truth = _brain()
    rng, stem = np.random.default_rng(1), root / "sub-01/func/sub-01_task-blocks"
    stem.parent.mkdir(parents=True)
    data = 1000 + 10 * parcel_series(truth, N_VOLUMES, rng, 0.1, T_R)
    _image(mask, inside, data).to_filename(
        f"{stem}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"
    )
    mask.to_filename(f"{stem}_space-MNI152NLin2009cAsym_desc-brain_mask.nii.gz")
    Path(f"{stem}_bold.json").write_text(json.dumps({"RepetitionTime": T_R}))
    motion = "\t".join(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
    np.savetxt(
        f"{stem}_desc-confounds_timeseries.tsv",
        rng.standard_normal((N_VOLUMES, 6)),
        delimiter="\t",
        header=motion,
        comments="",
    )
    blocks = "".join(f"{onset}\t15\t{'ab'[onset // 30 % 2]}\n" for onset in range(10, 580, 30))
    Path(f"{stem}_events.tsv").write_text("onset\tduration\ttrial_type\n" + blocks)
    return {}


def _run_command(arguments: list[str]) -> Row:
    from bidsapp.workflows import participant

    drawing, illustrate = [], participant.illustrate

    def timed_illustrate(*parts: object) -> object:
        seconds, paths = timed(illustrate, *parts)
        drawing.append(seconds)
        return paths

    participant.illustrate = timed_illustrate
    seconds, code = timed(cli.main, arguments)
    assert code == 0
    return {"seconds": seconds, "of which figures": drawing[0]}


def command() -> list[Row]:
    """the participant command, from .nii.gz to report"""
    with tempfile.TemporaryDirectory() as folder:
        isolated(_write_dataset, Path(folder, "in"))
        common = [
            f"{folder}/in",
            f"{folder}/out",
            "participant",
            "--n-parcels",
            "500",
            "--nprocs",
            "2",
            "--overwrite",
        ]
        cases = {"no task": ["--no-glm"], "task, with reliability": ["--contrast", "a - b"]}
        return [
            _beside_ward(name, isolated(_run_command, common + flags))
            for name, flags in cases.items()
        ]


def varied_ensembles(graph: Graph, truth: np.ndarray, n_participants: int) -> list[np.ndarray]:
    """Regrow the parcels from random subsets of their nodes, so that every boundary differs."""
    rng, ensembles = np.random.default_rng(2), []
    n_samples = len(thin(np.empty((16, 0)), n_participants))
    for _ in range(n_participants):
        own = np.where(rng.random(len(truth)) < 0.02, truth, -1)
        samples = [
            spread_labels(graph, np.where(rng.random(len(truth)) < 0.9, own, -1))
            for _ in range(n_samples)
        ]
        ensembles.append(np.array(samples))
    return ensembles


def _consensus() -> Row:
    _, _, graph, truth = _brain()
    build_consensus([np.arange(100)[None] // 10], lattice((100,)))
    seconds, atlas = timed(build_consensus, varied_ensembles(graph, truth, 100), graph)
    return {
        "seconds": seconds,
        "parcels": int(atlas.labels.max() + 1),
        "AMI": agreement(truth, atlas.labels)["ami"],
    }


def consensus() -> list[Row]:
    """group consensus at whole-brain size"""
    return [_beside_ward("100 participants", isolated(_consensus))]
