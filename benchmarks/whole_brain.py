"""Whole brains on two threads: a real one, and a large simulation with a signal share of 0.1."""

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_mni152_brain_mask
from nilearn.regions import Parcellations

from benchmarks.datasets import DATASETS, data_path, real
from benchmarks.harness import Row, isolated, timed
from bidsapp import parcellate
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
    """one fit to 235,375 simulated voxels × 300 volumes, with 500 true parcels"""
    return [
        _beside_ward(name, _measured(name))
        for name in ("nilearn Ward", "caesar", "caesar, K inferred")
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
    """the votes of a group consensus at whole-brain size, before its refinement"""
    return [_beside_ward("100 participants", isolated(_consensus))]


def _forrest_ward() -> Row:
    root = data_path(DATASETS["forrest"][0])
    image, mask = (nib.load(next(root.rglob(f"*_{end}.nii.gz"))) for end in ("bold", "mask"))
    image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    peer = Parcellations("ward", 500, mask=mask, smoothing_fwhm=None, standardize=None, verbose=0)
    return {"seconds": timed(peer.fit, image)[0]}


def _forrest_fit() -> Row:
    one = real("forrest")
    # The first fit also loads the kernels.
    return {"seconds": timed(one.fit, one.data, n_parcels=500, repeats=2)[0]}


def _forrest_command() -> Row:
    name, n_parcels, flags = DATASETS["forrest"]
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "bidsapp", data_path(name), folder, "participant"]
        words += [flags[0], f"--n-parcels={n_parcels}"]
        return {
            "seconds": timed(subprocess.run, words, check=True, capture_output=True)[0],
            "output MB": sum(path.stat().st_size for path in Path(folder).rglob("*")) / 2**20,
        }


def forrest() -> list[Row]:
    """forrest, K=500: the fit, and the command with a contrast and both halves; best of 5"""
    data_path("forrest")
    # They take turns, so that a slow spell of the machine meets them all.
    turns = [
        (isolated(_forrest_ward), isolated(_forrest_fit), _forrest_command()) for _ in range(5)
    ]
    best = [min(rows, key=lambda row: row["seconds"]) for rows in zip(*turns, strict=True)]
    return [
        {"": name, "× nilearn Ward": row["seconds"] / best[0]["seconds"]} | row
        for name, row in zip(("nilearn Ward", "caesar", "the command"), best, strict=True)
    ]
