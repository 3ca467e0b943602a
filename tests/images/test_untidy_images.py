"""Ordinary variations give the tidy dataset's result; faults get a message."""

import gzip
import json
import struct

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import smooth_img
from nilearn.signal import clean

from bidsapp.images.cleaning import CleanRun
from bidsapp.images.grid import LabelTable
from bidsapp.images.nifti import NiftiGrid
from tests.layouts import write_volume
from tests.support import QUICK, one, table_of, values_of


@pytest.fixture
def parcellated(study, tmp_path, run):
    def parcellated(*flags, code=0):
        arguments = "--participant-label", "01", "--overwrite", *(flags or QUICK)
        printed = run(study.derivatives, tmp_path / "out", "participant", *arguments, code=code)
        return printed, code or nib.as_closest_canonical(
            nib.load(one(tmp_path / "out", "*dseg.nii.gz"))
        ).get_fdata()

    return parcellated


def rewrite(study, pattern, change):
    for path in study.derivatives.glob(f"sub-01/func/*{pattern}.nii.gz"):
        image = nib.load(path)
        values = image.get_fdata()
        path.unlink()
        change(path, values, image.affine)


def scaled_integers(path, values, affine):
    image = nib.Nifti1Image(values, affine)
    image.set_data_dtype(np.int16)
    image.to_filename(path)


def two_gzip_members(path, values, affine):
    content = nib.Nifti1Image(values, affine, nib.Nifti1Header(endianness=">")).to_bytes()
    path.write_bytes(gzip.compress(content[:5000]) + gzip.compress(content[5000:]))


VARIATIONS = {
    "uncompressed": lambda path, values, affine: write_volume(
        path.with_suffix(""), values, 2, affine
    ),
    "nifti-2": lambda path, values, affine: write_volume(path, values, 2, affine, nib.Nifti2Image),
    "scaled integers": scaled_integers,
    "big-endian, two gzip members": two_gzip_members,
    "demeaned, tiny units": lambda path, values, affine: write_volume(
        path, 1e-12 * (values - values.mean(3, keepdims=True)), 2, affine
    ),
    "header in ms": lambda path, values, affine: write_volume(path, values, 2000, affine),
    "reoriented": lambda path, values, affine: (
        nib.Nifti1Image(values, affine).as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(path)
    ),
}


@pytest.mark.parametrize("variation", VARIATIONS)
def test_the_same_data_saved_another_way(variation, study, parcellated):
    _, expected = parcellated()
    rewrite(study, "run-1*bold", VARIATIONS[variation])
    printed, labels = parcellated()
    np.testing.assert_array_equal(labels, expected)
    assert "sidecar's 2 s was used" in printed or variation != "header in ms"


def test_nodes_without_data_are_dropped_and_counted(study, parcellated):
    def spoil(path, values, affine):
        values[3, 3, 1], values[3, 4, 1, 7], values[3, 3, 2, 0] = 5, np.nan, np.inf
        values[3, 4, 2] = 1000 + 1e-5 * np.arange(60) % 2e-5
        write_volume(path, values, 2, affine)

    rewrite(study, "bold", spoil)
    printed, labels = parcellated()
    assert "4 nodes were dropped" in printed
    assert np.count_nonzero(labels) == np.count_nonzero(study.atlas) - 4


def test_masks_combine_by_majority_and_uncovered_parcels_are_missing(study, parcellated, tmp_path):
    for path in study.derivatives.glob("sub-01/func/*run-2*"):
        path.with_name(path.name.replace("run-2", "run-3")).write_bytes(path.read_bytes())
    rewrite(
        study,
        "run-3*mask",
        lambda path, values, affine: write_volume(
            path, values * (np.arange(8) > 5)[:, None], 0, affine
        ),
    )
    printed, labels = parcellated("--method", "ward", "--n-parcels", "12")
    np.testing.assert_array_equal(labels > 0, study.atlas > 0)
    coverage = table_of(one(tmp_path / "out", "*run-3*coverage.tsv")).coverage
    assert (
        table_of(one(tmp_path / "out", "*run-3*mean_timeseries.tsv")).isna().all().tolist()
        == (coverage == 0).tolist()
    )
    assert "their columns are n/a" in printed


def test_a_mask_in_pieces_on_another_grid(study, parcellated, tmp_path):
    region = study.atlas > 0
    region[3] = False
    affine = nib.load(
        one(study.derivatives, "sub-01*run-1*mask.nii.gz")
    ).affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    write_volume(tmp_path / "grey.nii", np.kron(0.1 + 0.8 * region, np.ones((2, 2, 2))), 0, affine)
    printed, labels = parcellated("--mask", tmp_path / "grey.nii", "--n-parcels", "1", "--no-glm")
    np.testing.assert_array_equal(labels, region * np.where(np.arange(7) < 3, 1, 2)[:, None, None])
    assert "2 separate pieces" in printed
    write_volume(
        tmp_path / "grey.nii", np.ones((2, 2, 2)), 0, nib.affines.from_matvec(np.eye(3), [500] * 3)
    )
    assert "same space" in parcellated("--mask", tmp_path / "grey.nii", code=65)[0]


def test_repeated_volumes_are_trimmed_and_hopeless_runs_skipped(study, parcellated, tmp_path):
    rewrite(
        study,
        "run-1*bold",
        lambda path, values, affine: write_volume(
            path, values[..., np.minimum(np.arange(60), 54)], 2, affine
        ),
    )
    path = one(study.derivatives, "sub-01*run-2*.tsv")
    table_of(path).assign(framewise_displacement=np.arange(60) % 8).to_csv(
        path, sep="\t", index=False
    )
    printed, _ = parcellated(*QUICK, "--fd-thresh", "0.5", "--dummy-scans", "2")
    assert "last 5 volumes" in printed
    assert "run-2_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz was skipped" in printed
    series = table_of(one(tmp_path / "out", "*timeseries.tsv"))
    assert np.flatnonzero(series.isna().all(axis=1)).tolist() == [0, 1, *range(55, 60)]
    assert "No usable run" in parcellated(*QUICK, "--dummy-scans", "58", code=65)[0]


def test_start_time_shifts_the_frames_and_absent_conditions_skip_runs(study, parcellated, tmp_path):
    def z_map():
        printed, _ = parcellated(
            "--method", "ward", "--no-split-half", "--contrast", "faces - houses"
        )
        return printed, values_of(one(tmp_path / "out", "*stat-z_desc-voxel*.gz"))

    path = study.raw / "task-objects_events.tsv"
    events = table_of(path)
    events.query("trial_type == 'faces'").to_csv(
        study.raw / "sub-01/sub-01_task-objects_run-02_events.tsv", sep="\t", index=False
    )
    printed, expected = z_map()
    assert "cannot be estimated in sub-01_task-objects_run-2" in printed
    events.assign(onset=events.onset + 1).to_csv(path, sep="\t", index=False)
    for sidecar in study.derivatives.glob("sub-01/func/*.json"):
        sidecar.write_text(json.dumps({"RepetitionTime": 2, "StartTime": 1}))
    np.testing.assert_allclose(z_map()[1], expected, atol=0.05)
    assert "'faces', 'houses'" in parcellated("--contrast", "faces - hoses", code=2)[0]
    path.unlink()
    (study.raw / "sub-01/sub-01_task-objects_run-02_events.tsv").unlink()
    assert "--raw-dir" in parcellated("--contrast", "faces", code=66)[0]


def with_dimensions(content, *dimensions):
    raw = gzip.decompress(content)
    return gzip.compress(raw[:42] + struct.pack("<4h", *dimensions) + raw[50:])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: content[:-8] + b"crc?" + content[-4:], "CRC"),
        (lambda content: content[:3000] + bytes(range(256)) + content[3256:], "cannot be read"),
        (lambda content: b"", "cannot be read"),
        (lambda content: b"<html>Not found</html>", "cannot be read"),
        (lambda content: with_dimensions(content, 30_000, 30_000, 30_000, 60), "the limits are"),
        (lambda content: with_dimensions(content, 500, 500, 500, 30_000), "cut short"),
        (lambda content: with_dimensions(content, 8, 7, 5, 60), "not on one grid"),
    ],
)
def test_damaged_images_are_named(damage, message, study, parcellated, tmp_path):
    path = one(study.derivatives, "sub-01*run-2*bold.nii.gz")
    path.write_bytes(damage(path.read_bytes()))
    printed, _ = parcellated(code=65)
    assert path.name in printed
    assert message in printed
    assert not (tmp_path / "out/sub-01").exists()


def test_labels_past_32767_stay_exact():
    grid = NiftiGrid.of_image(nib.Nifti1Image(np.zeros((40, 40, 40)), np.eye(4)), None)
    labels = np.arange(64_000)
    content = grid.encode_labels(labels, LabelTable(labels, [], np.empty(0)))[None]
    np.testing.assert_array_equal(
        nib.Nifti1Image.from_bytes(gzip.decompress(content)).dataobj.get_unscaled().ravel(), labels
    )


def test_cleaning_and_smoothing_are_nilearns(rng):
    values = 100 + rng.standard_normal((20, 50))
    confounds = rng.standard_normal((50, 3)) * [1, 1e-5, 1e4]
    theirs = clean(
        values.T, detrend=False, confounds=confounds, standardize="zscore_sample"
    ).T * np.sqrt(50 / 49)
    np.testing.assert_allclose(
        CleanRun.of(values, confounds, np.arange(50), 50, 2.0).data, theirs, atol=1e-6
    )
    image = nib.Nifti1Image(
        rng.standard_normal((15, 15, 15)).astype(np.float32), np.diag([2, 3, 4, 1])
    )
    ours = NiftiGrid.of_image(image, None).smoother(np.arange(15**3), 6)(
        image.get_fdata().reshape(-1, 1).copy()
    )
    middle = np.s_[5:10, 5:10, 5:10]
    np.testing.assert_allclose(
        ours.reshape(image.shape)[middle], smooth_img(image, 6).get_fdata()[middle], atol=2e-3
    )


def test_noise_scans_are_dropped_with_a_note(study, parcellated, tmp_path, rng):
    def spoil(path, values, affine):
        values[..., -3:] = np.abs(rng.normal(0, 7, values[..., -3:].shape))
        write_volume(path, values, 2, affine)

    rewrite(study, "bold", spoil)
    printed, labels = parcellated("--no-glm", "--no-split-half")
    assert "Volumes 58, 59, 60" in printed
    assert labels.max() == 5
