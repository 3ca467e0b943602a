import warnings

import nibabel as nib
import numpy as np
import pytest
from nilearn.surface import InMemoryMesh, PolyMesh, SurfaceImage

from bidsapp import Parcellator, group_atlas, parcellate
from bidsapp.errors import BayesparcError
from tests.layouts import write_volume
from tests.support import simulated


@pytest.mark.parametrize(
    ("bad", "remedy", "better"),
    [
        ("--glm-fwhm 0", "must be above 0", "--glm-fwhm 4"),
        ("--model m.json --contrast faces", "drop --contrast", "--contrast faces"),
        ("--fixed-atlas", "name it with --atlas", "--fixed-atlas --atlas ATLAS"),
        ("--atlas ATLAS --n-parcels 3", "drop --method, --n-parcels", "--atlas ATLAS"),
        (
            "--method ward --posterior-arm",
            "needs --method caesar",
            "--method caesar --posterior-arm",
        ),
        ("--atlas ATLAS --posterior-arm", "and no --atlas", "--posterior-arm"),
        (
            "--method connectivity --option precomputed=true",
            "drop that option",
            "--method connectivity",
        ),
        ("--option alhpa=2", "Its options are alpha", "--option alpha=2"),
        (
            "--option sampler=gibbs",
            "one of independent, population",
            "--option sampler=independent",
        ),
        ("--n-parcels 500", "148 nodes cannot make 500 parcels: ask for fewer", "--n-parcels 148"),
        (
            "--n-parcels 9 --min-parcel-size 50",
            "lower --n-parcels or --min-parcel-size",
            "--n-parcels 2 --min-parcel-size 50",
        ),
        (
            "--method ward --n-parcels 9 --min-parcel-size 16",
            "lower --n-parcels or --min-parcel-size",
            "--method ward --n-parcels 9 --min-parcel-size 5",
        ),
        ("--n-parcels 4 --option granularity=2", "or drop --n-parcels", "--option granularity=2"),
        (
            "--n-chains 2 --option preset=paper --option calibrate=true",
            "drop that option",
            "--n-chains 2 --option preset=paper",
        ),
        ("--method gmm-full", "use gmm-diagonal", "--method gmm-diagonal"),
    ],
)
def test_flags(trial, study, bad, remedy, better):
    atlas, trial.flags = trial.folder / "atlas.nii.gz", ["--no-split-half"]
    write_volume(atlas, study.atlas, affine=nib.load(trial.file("mask.nii.gz")).affine)
    bad, better = (
        [atlas if word == "ATLAS" else word for word in text.split()] for text in (bad, better)
    )
    # The mask has the nodes for these, and only Ward's tree shows that they cannot be cut so.
    shows_in_the_fit = "ward" in bad and "--min-parcel-size" in bad
    trial.refuses(remedy, *bad, needs_the_data=shows_in_the_fit)
    trial.accepts(*better)


def test_an_atlas_at_group_level(group):
    group.runs()
    group.refuses("Drop it here", "group", "--atlas", "atlas.nii.gz")
    group.runs("group")


def test_too_many_eigenvectors(trial, monkeypatch):
    for module in ("limits", "baselines.methods"):
        monkeypatch.setattr(f"bidsapp.models.{module}.MOST_EIGENVECTOR_VALUES", 500)
    trial.refuses("ask for fewer parcels, use a mask, or use ward", "--method", "ncut")
    trial.accepts("--method", "ncut", "--n-parcels", 3)
    trial.accepts("--method", "ward")
    trial.flags = ["--no-split-half", "--no-glm"]
    assert "ncut can make only 3" in trial.accepts("--method", "ncut")


DATA, GRAPH, TRUTH = simulated(shape=(6, 6), n_parcels=3, n_volumes=40)
ADJACENCY, CHANCES = GRAPH.matrix(), np.eye(3)[TRUTH]
HOLED = np.where(np.arange(36)[:, None] == 0, np.nan, DATA)
WITHOUT_FIRST = {"data": HOLED[1:], "adjacency": ADJACENCY[1:, 1:]}
MATRIX = {"method": "connectivity", "precomputed": True}


@pytest.mark.parametrize(
    ("bad", "remedy", "change"),
    [
        ({"data": DATA.T}, "need transposing", {"data": DATA}),
        ({"data": DATA[0]}, "two-dimensional", {"data": DATA}),
        ({"data": []}, "at least one array", {"data": [DATA]}),
        ({"data": [DATA, DATA[1:]]}, "the same nodes", {"data": [DATA, DATA]}),
        ({"data": DATA[:, :1]}, "at least two", {"data": DATA[:, :2]}),
        ({"data": 0 * DATA}, "nothing to parcellate", {"data": DATA}),
        ({"data": HOLED}, "drop those nodes", WITHOUT_FIRST),
        ({"data": [DATA] * 2, "t_r": [2]}, "one for each", {"t_r": [2, 2]}),
        ({"frame_times": np.arange(39)}, "for each volume", {"frame_times": np.arange(40)}),
        ({"n_jobs": 0}, "or -1", {"n_jobs": -1}),
        ({"method": "wards"}, "Choose from", {"method": "ward"}),
        ({"atlas": TRUTH, "n_parcels": 3}, "drop method and n_parcels", {"n_parcels": None}),
        ({"atlas": TRUTH - 1}, "whole number from 0", {"atlas": TRUTH}),
        (
            {"atlas": CHANCES * np.isfinite(HOLED[:, :1])},
            "Drop the nodes",
            WITHOUT_FIRST | {"atlas": CHANCES[1:]},
        ),
        ({"atlas_covariance": np.eye(3)}, "needs an atlas", {"atlas": TRUTH}),
        (
            {"atlas": TRUTH, "atlas_covariance": np.eye(2)},
            "a row for every label",
            {"atlas_covariance": np.eye(3)},
        ),
        (MATRIX, "nodes × nodes", {"data": np.corrcoef(DATA)}),
        (MATRIX | {"data": HOLED @ HOLED.T}, "fill them", {"data": np.nan_to_num(HOLED @ HOLED.T)}),
        ({"method": "gmm-full"}, "reduce them first", {"data": DATA[:, :5]}),
    ],
)
def test_parcellate(bad, remedy, change):
    arguments = {"data": DATA, "adjacency": ADJACENCY} | bad
    with pytest.raises(BayesparcError, match=remedy):
        parcellate(**arguments)
    assert len(parcellate(**arguments | change).labels) >= 35


def test_a_matrix_on_disk(tmp_path):
    path = tmp_path / "matrix.npy"
    with pytest.raises(BayesparcError, match="check the path"):
        parcellate(path, ADJACENCY, **MATRIX)
    np.savetxt(path, np.corrcoef(DATA))
    with pytest.raises(BayesparcError, match=r"numpy\.save"):
        parcellate(path, ADJACENCY, **MATRIX)
    np.save(path, np.loadtxt(path))
    assert len(parcellate(path, ADJACENCY, **MATRIX).labels) == 36


@pytest.mark.parametrize(
    ("bad", "remedy", "change"),
    [
        ({"participants": iter([DATA])}, "must be a list", {"participants": [DATA]}),
        ({"participants": [DATA.T]}, "nodes × volumes", {"participants": [DATA]}),
        (
            {"participants": [HOLED]},
            "drop those nodes",
            {"participants": [HOLED[1:]], "adjacency": ADJACENCY[1:, 1:]},
        ),
        ({"t_r": [2]}, "1 values for 2", {"t_r": [2, 2]}),
        ({"start": TRUTH, "n_parcels": 3}, "drop n_parcels", {"n_parcels": None}),
        ({"start": TRUTH + 1}, "renumber them", {"start": TRUTH}),
    ],
)
def test_group_atlas(bad, remedy, change):
    arguments = {"participants": [DATA, DATA], "adjacency": ADJACENCY, "n_passes": 1} | bad
    with pytest.raises(BayesparcError, match=remedy):
        group_atlas(**arguments)
    assert len(group_atlas(**arguments | change).labels) >= 35


def test_what_a_result_cannot_give():
    ward, process = (parcellate(DATA, ADJACENCY, method, t_r=2) for method in ("ward", "gmm-gp"))
    for ask, remedy in (
        (ward.credible_interval, "use caesar or gmm-gp"),
        (lambda: process.credible_interval(95), "between 0 and 1"),
        (lambda: ward.predictive_log_likelihood(DATA), "use vmf or a gmm method"),
        (lambda: process.predictive_log_likelihood([DATA] * 2), "1 arrays of 36 nodes"),
    ):
        with pytest.raises(BayesparcError, match=remedy):
            ask()
    assert np.less(*process.credible_interval(0.95)).all()
    assert np.isfinite(process.predictive_log_likelihood([DATA]))


def test_the_estimator(tmp_path):
    image = nib.Nifti1Image(DATA.reshape(6, 6, 1, 40), np.eye(4))
    mask, flat = (nib.Nifti1Image(np.ones(shape), np.eye(4)) for shape in ((6, 6, 1), image.shape))
    smaller = nib.Nifti1Image(np.isfinite(HOLED[:, 0]).reshape(6, 6, 1) * 1.0, np.eye(4))
    learned, estimator = (
        Parcellator("hierarchical", mask=smaller).fit([image] * 2),
        Parcellator(mask=mask),
    )
    for fit, remedy in (
        (lambda: estimator.fit([]), "pass one 4D"),
        (lambda: estimator.fit(tmp_path / "*.nii"), "check the path"),
        (lambda: estimator.fit(flat), "check the mask"),
        (lambda: estimator.fit([image] * 2, confounds=DATA[:1].T), "give one each"),
        (lambda: Parcellator(mask=mask, atlas=learned.atlas_).fit(image), "give the mask_img_"),
    ):
        with pytest.raises(BayesparcError, match=remedy):
            fit()
    image.to_filename(tmp_path / "a.nii")
    assert (
        estimator.fit(tmp_path / "*.nii").fit([image] * 2, confounds=[DATA[:1].T] * 2).n_elements_
    )
    assert Parcellator(mask=learned.mask_img_, atlas=learned.atlas_).fit(image).n_elements_


@pytest.mark.parametrize(
    ("bad", "remedy", "change"),
    [
        ({"method": "vmf", "max_parcels": 2}, "raise the option max_parcels", {"max_parcels": 20}),
        ({"method": "vmf", "max_parcels": 2}, "Set n_parcels", {"n_parcels": 2}),
        ({"method": "vmf-mrf", "initial_parcels": 2}, "initial_parcels", {"initial_parcels": 20}),
        ({"data": np.random.default_rng(0).random((36, 40))}, "Set n_parcels", {"n_parcels": 3}),
        ({"adjacency": 0 * ADJACENCY, "n_parcels": 3}, "more parcels", {"n_parcels": 36}),
    ],
)
def test_warnings(bad, remedy, change):
    arguments = {"data": DATA, "adjacency": ADJACENCY} | bad
    with pytest.warns(UserWarning, match=remedy):
        parcellate(**arguments)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{remedy}")
        parcellate(**arguments | change)


def test_the_estimator_on_another_mesh():
    def image(mesh):
        return SurfaceImage(mesh, {"left": np.resize(DATA, (mesh.n_vertices, 40))})

    def strip(n):
        faces = np.arange(n - 2)[:, None] + np.arange(3)
        return PolyMesh(
            left=InMemoryMesh(np.c_[np.arange(n), np.arange(n) % 2, np.zeros(n)], faces)
        )

    def labels(n):
        return SurfaceImage(strip(n), {"left": 1 + np.arange(n) * 3 // n})

    with pytest.raises(BayesparcError, match="resample them"):
        Parcellator(atlas=labels(72)).fit(image(strip(36)))
    assert Parcellator(atlas=labels(36)).fit(image(strip(36))).n_elements_ == 3
