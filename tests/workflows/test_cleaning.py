"""Resting-state cleaning, and XCP-D's outputs."""

import json
import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.signal import clean

from bidsapp.images.cleaning import Band, CleanRun
from bidsapp.simulate.parcels import noise_field
from bidsapp.workflows.participant.load import load
from tests.bids.inputs.plans import planned
from tests.layouts import write_volume
from tests.octants import BRIEF, OCTANTS, SPACE, WARD, Study
from tests.support import table_of

BAND = Band(0.01, 0.08)


def row_correlations(first, second):
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(first, second, strict=True)])


def test_scrubbing_drops_volumes_by_motion_by_dvars_and_in_short_stretches(tmp_path):
    study = Study(tmp_path).add()
    table = table_of(path := study.file("*confounds*.tsv"))
    table[["white_matter", "csf"]] = study.rng.standard_normal((120, 2))
    table["std_dvars"] = 1.4
    table.loc[[20, 54], "std_dvars"] = 1.6
    table.to_csv(path, sep="\t", index=False)
    study.run("participant", *BRIEF, *WARD, "--denoise-strategy", "scrubbing")
    # The head moves in volume 50, which leaves only three volumes before the next one dropped.
    dropped = study.table("*stat-mean_timeseries.tsv").isna().all(axis=1)
    assert np.flatnonzero(dropped).tolist() == [20, 50, 51, 52, 53, 54]


@pytest.mark.parametrize(("t_r", "censored", "least"), [(2, 0, 0.9), (0.8, 0, 0.9), (2, 0.1, 0.85)])
def test_band_passed_series_agree_with_nilearns(t_r, censored, least, rng):
    data, confounds = noise_field((50,), 400, rng, 0.5), rng.standard_normal((400, 6))
    kept = np.flatnonzero(rng.random(400) >= censored)
    settings = {"low_pass": 0.08, "high_pass": 0.01, "t_r": t_r, "standardize": None}
    theirs = clean(data.T.astype(float), confounds=confounds, sample_mask=kept, **settings).T
    run = CleanRun.of(data[:, kept], confounds[kept], kept, 400, t_r, BAND)
    assert np.median(row_correlations(run.data, theirs)) > least
    assert np.abs(run.data @ confounds[kept]).max() < 1e-3
    n_free = len(kept) - run.nuisance.shape[1]
    assert n_free == pytest.approx(2 * 400 * t_r * 0.07 - 6, abs=2 + 100 * censored)


def test_the_band_keeps_its_frequencies_and_no_others(rng):
    times, kept = np.arange(300) * 2.0, np.flatnonzero(rng.random(300) > 0.08)
    slow, inside, fast = np.sin(2 * np.pi * np.outer([0.002, 0.04, 0.17], times) + 1)
    data = (5 * slow + inside + fast)[None, kept]
    run = CleanRun.of(data, np.empty((len(kept), 0)), kept, 300, 2.0, BAND)
    assert row_correlations(run.data, [inside[kept]]) > 0.95


def with_tissues(study, rng):
    path = study.file("*confounds*.tsv")
    table = table_of(path)
    table[["white_matter", "csf", "global_signal"]] = rng.standard_normal((len(table), 3))
    table.to_csv(path, sep="\t", index=False)
    return table.drop(columns="framewise_displacement").to_numpy()


def test_36p_with_a_band_and_censoring_is_one_projection(tmp_path, rng):
    study = Study(tmp_path, n_volumes=300).add()
    base, kept = with_tissues(study, rng), np.arange(300) != 50
    flags = "--denoise-strategy", "36p", "--band-pass", 0.01, 0.1, "--fd-thresh", 1
    study.run("participant", *BRIEF, *WARD, *flags)
    series = study.table("*mean_timeseries.tsv").to_numpy()[kept]
    both = np.c_[base, np.diff(base, axis=0, prepend=base[:1])]
    assert np.abs(np.corrcoef(series.T, np.c_[both, both**2][kept].T)[:8, 8:]).max() < 1e-4
    power = np.abs(np.fft.rfft(np.insert(series, 50, 0, axis=0), axis=0)) ** 2
    assert power[np.fft.rfftfreq(300, 2) > 0.11].sum() < 0.02 * power.sum()
    sidecar = study.sidecar("*mean_timeseries")
    assert (len(sidecar["Confounds"]), sidecar["DegreesOfFreedom"]) == (36, 120 - 12 - 36)


@pytest.mark.parametrize("in_table", [False, True])
def test_the_global_signal_is_the_tables_or_else_the_masks(in_table, tmp_path, rng):
    study = Study(tmp_path).add()
    signal = with_tissues(study, rng)[:, -1] if in_table else study.bold["01", 1].mean((0, 1, 2))
    study.run("participant", *BRIEF, *WARD, "--denoise-strategy", "none", "--global-signal")
    series = study.table("*mean_timeseries.tsv")
    assert series.corrwith(pd.Series(signal)).abs().max() < 1e-3


def test_least_and_most_time(tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add().add(run=2).add(run=3).add("02")
    command = study.root / "prep", study.out, "participant", *BRIEF, *WARD, "--fd-thresh", 1
    assert "lower --min-time" in run(*command, "--min-time", 400, code=18)
    assert "sub-02 task-a (118 s)" in run(*command, "--min-time", 120, "--max-time", 150)
    counts = [study.table(f"*run-{n}*mean_timeseries.tsv").count().iloc[0] for n in (1, 2)]
    assert counts == [37, 38]
    assert not list(study.out.rglob("*run-3*")) + list(study.out.glob("sub-02"))


def test_a_scan_of_exactly_the_least_time_is_kept_at_both_levels(tmp_path, run):
    """Three runs of 36.4 s add up to just under 109.2 s in floating point."""
    study = Study(tmp_path, t_r=0.7, n_volumes=52).add().add(run=2).add(run=3)
    command = study.root / "prep", study.out
    for level in (("participant", *BRIEF, *WARD), ("group", "--dry-run")):
        assert "lower --min-time" in run(*command, *level, "--min-time", 109.201, code=18)
        assert "Skipped" not in run(*command, *level, "--min-time", 109.2)


def test_notes_are_in_the_order_of_the_runs_whichever_is_cleaned_first(tmp_path, monkeypatch):
    def last_first(function, *items):
        return list(map(function, *(list(one)[::-1] for one in items)))[::-1]

    study = Study(tmp_path, n_volumes=60).add().add(run=2)
    for number in (1, 2):
        bold = study.bold["01", number]
        bold[..., -5:] = bold[..., -6:-5]
        write_volume(study.file(f"*run-{number}*bold.nii.gz"), bold, affine=study.affine)
    (job,) = planned(tmp_path / "prep", *BRIEF)
    monkeypatch.setattr("bidsapp.workflows.participant.load.map_threads", last_first)
    notes = []
    load(job.plan.scans, job.config, notes)
    assert re.findall(r"run-(\d)\S* are repeats", " ".join(notes)) == ["1", "2"]


def as_xcpd(study, cut, n_dummy=0):
    """Rewrite the first run as XCP-D would, with a spike in each outlier, and a raw dataset."""
    stem, raw = study.root / "prep/sub-01/func/sub-01_task-a_run-1", study.root / "raw"
    outliers, bold = np.isin(np.arange(120), [10, 11, 12, 30, 55, 56]), study.bold["01", 1]
    (raw / "sub-01/func").mkdir(parents=True)
    write_volume(raw / "sub-01/func" / f"{stem.name}_bold.nii.gz", bold)
    (study.root / "prep/task-a_bold.json").rename(raw / "task-a_bold.json")
    for path in study.root.glob("prep/sub-01/func/*desc-[pc]*"):
        path.unlink()
    bold, outliers = (bold + 500 * outliers)[..., n_dummy:], outliers[n_dummy:]
    path = f"{stem}_{SPACE}_desc-denoised_bold.nii.gz"
    write_volume(path, np.float32(bold[..., ~outliers] if cut else bold), affine=study.affine)
    columns = {"framewise_displacement": outliers.astype(int)}
    pd.DataFrame(columns).to_csv(f"{stem}_outliers.tsv", sep="\t", index=False)
    columns = {"framewise_displacement": 9.0, "framewise_displacement_filtered": 0.1 + outliers}
    pd.DataFrame(columns).to_csv(f"{stem}_motion.tsv", sep="\t", index=False)
    return "--bold-desc", "denoised", "--raw-dir", raw, *WARD, "--no-split-half"


@pytest.mark.parametrize(("cut", "n_dummy"), [(True, 0), (False, 0), (True, 4)])
def test_xcpds_outliers_are_gaps_and_events_stay_in_place(cut, n_dummy, tmp_path, run):
    study = Study(tmp_path).add(noise=0.1)
    command = study.root / "prep", study.out, "participant", *as_xcpd(study, cut, n_dummy)
    assert "add --denoise-strategy none" in run(*command, code=65)
    assert "taken from the raw dataset" in run(*command, "--denoise-strategy", "none")
    percent = study.map("*contrast-a_stat-percent_desc-voxel_statmap")
    assert percent[OCTANTS.ravel() == 1].mean() == pytest.approx(2, abs=0.05)
    (found,) = study.sidecar("*dseg")["Runs"]
    assert found["DroppedVolumes"] == [n - n_dummy for n in (10, 11, 12, 30, 55, 56)]
    assert found["MeanFramewiseDisplacement"] == pytest.approx(0.1 + 6 / (119 - n_dummy))


def test_xcpds_filter_counts_and_its_concatenation_does_not(tmp_path, run):
    study = Study(tmp_path).add()
    command = study.root / "prep", study.out, "participant", *as_xcpd(study, cut=True)
    band = {"High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.08}
    sidecar = {"RepetitionTime": 2, "SoftwareFilters": {"Bandpass filter": band}}
    bold = study.file("*denoised_bold.nii.gz")
    bold.with_suffix("").with_suffix(".json").write_text(json.dumps(sidecar))
    for path in list(bold.parent.iterdir()):
        path.with_name(path.name.replace("_run-1", "")).write_bytes(path.read_bytes())
    assert "is the concatenation" in run(*command, "--no-glm", "--denoise-strategy", "none")
    (found,) = study.sidecar("*dseg")["Runs"]
    assert found["DegreesOfFreedom"] == pytest.approx(2 * 240 * 0.07, abs=3)
    nib.load(bold).slicer[..., 1:].to_filename(bold)
    assert "as one run of XCP-D" in run(*command, "--denoise-strategy", "none", code=65)


def test_abcds_names_are_refused_for_what_they_are(tmp_path, run):
    (folder := tmp_path / "in/sub-01/func").mkdir(parents=True)
    (folder / "sub-01_task-rest_run-1_bold_timeseries.dtseries.nii").touch()
    assert "as ABCD-BIDS's are" in run(tmp_path / "in", tmp_path / "out", "participant", code=18)


def test_a_fault_of_every_run_is_one_line(tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add().add(run=2).add("02").add("02", 2)
    (tmp_path / "prep/task-a_bold.json").write_text('{"RepetitionTime": 1.5}')
    assert run(tmp_path / "prep", study.out, "participant", *BRIEF, *WARD).count("a TR of 2 s") == 1
    assert "same holds for sub-02_task-a_run-2" in study.notes("sub-02*")
