import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import signal, stats

from bidsapp import parcellate
from bidsapp.glm import arms
from bidsapp.glm.design import Design, Events
from bidsapp.glm.model import fit_run, second_level
from bidsapp.glm.reliability import dice, paired_test, top_share
from bidsapp.images.cleaning import CleanRun, drift_regressors, nuisance_basis
from bidsapp.images.nifti import NiftiGrid
from bidsapp.simulate.parcels import noise_field

CONTRASTS = {"difference": {"a": 1, "b": -1}, "a": {"a": 1}}


def blocks(seconds):
    onsets = np.arange(10, seconds - 20, 30.0)
    return Events(onsets, np.full(len(onsets), 15.0), ["ab"[n % 2] for n in range(len(onsets))])


@pytest.mark.parametrize(
    ("t_r", "n_volumes", "autocorrelation", "censored"),
    [(2.5, 120, 0, 0), (2.5, 120, 0.4, 0.15), (0.8, 260, 0, 0), (0.8, 260, 0.7, 0)],
)
def test_every_arm_is_calibrated_on_null_data(t_r, n_volumes, autocorrelation, censored):
    import nibabel as nib

    shape, sites = (15, 15, 1), np.arange(225)
    grid = NiftiGrid.of_image(nib.Nifti1Image(np.zeros(shape), np.diag([3, 3, 3, 1.0])), None)
    regressors, found = blocks(n_volumes * t_r).regressors(np.arange(n_volumes) * t_r), {}
    for rng in map(np.random.default_rng, range(40)):
        kept = np.flatnonzero(rng.random(n_volumes) >= censored)
        nuisance = np.c_[
            drift_regressors(n_volumes, t_r), rng.standard_normal((n_volumes, 6)).cumsum(0)
        ]
        noise = noise_field(shape, n_volumes, rng, autocorrelation)
        run = CleanRun.of(noise[:, kept], nuisance[kept], kept, n_volumes, t_r)
        fit = parcellate(run.data, grid.graph(sites).matrix(), n_parcels=20, frame_times=run.times)
        for name, arm in arms.arms_of(fit, grid.smoother(sites, 6), posterior=True).items():
            design = Design(regressors, run.nuisance, kept, t_r)
            found.setdefault(name, []).extend(
                arms.fit_arm(arm, [run], [design], CONTRASTS, {}).values()
            )
    for name, maps in found.items():
        assert 0.9 < np.std([one.z for one in maps]) < 1.1, name
        # 160 one-sided families at 5%: 17 or more errors have a chance of 0.3%.
        errors = sum(
            int(one.z.max() > one.threshold) + int(one.z.min() < -one.threshold) for one in maps
        )
        assert errors < 17, name


@pytest.mark.parametrize("band", [0.1, (0.01, 0.08)])
def test_filtered_data_stay_calibrated(band, rng):
    sections = signal.butter(
        4, band, "bandpass" if np.ndim(band) else "lowpass", fs=1 / 1.4, output="sos"
    )
    series = signal.sosfiltfilt(sections, rng.standard_normal((3000, 500)))[:, 100:400].astype(
        np.float32
    )
    task, constant = blocks(420).regressors(np.arange(300) * 1.4), np.full((300, 1), 300**-0.5)
    for regressors in (task, {"a": series[0]}):
        design = Design(regressors, constant, np.arange(300), 1.4)
        assert 0.9 < fit_run(series[1:], design, CONTRASTS)["a"].z.std() < 1.1
        alone = [fit_run(row[None], design, CONTRASTS)["a"].z[0] for row in series[1:401]]
        assert 0.85 < np.std(alone) < 1.15


def test_effects_and_z_agree_with_nilearn(rng):
    events, times = blocks(400), np.arange(200) * 2.0
    table = pd.DataFrame(
        {"onset": events.onsets, "duration": events.durations, "trial_type": events.conditions}
    )
    matrix = make_first_level_design_matrix(times, table, "spm", drift_model=None).to_numpy()
    series = (rng.standard_normal((300, 3)) @ matrix.T + rng.standard_normal((300, 200))).astype(
        np.float32
    )
    theirs = compute_contrast(*run_glm(series.T, matrix, "ols"), np.array([1.0, -1, 0]))
    design = Design(
        events.regressors(times), nuisance_basis(np.empty((200, 0))), np.arange(200), 2.0
    )
    ours = fit_run(series, design, CONTRASTS)["difference"]
    np.testing.assert_allclose(ours.size, theirs.effect_size().ravel(), atol=0.02)
    modest = np.abs(ours.z) < 7
    np.testing.assert_allclose(ours.z[modest], theirs.z_score()[modest], atol=0.1, rtol=0.05)


def test_only_estimable_contrasts_are_fitted():
    regressors, constant = blocks(200).regressors(np.arange(100) * 2.0), np.full((100, 1), 0.1)
    design = Design(regressors | {"twin": regressors["a"]}, constant, np.arange(100), 2.0)
    assert design.vector({"b": 1}) is not None
    assert design.vector({"a": 1, "twin": 1}) is not None
    assert design.vector({"a": 1, "twin": -1}) is None
    assert design.vector({"absent": 1}) is None
    assert Design(regressors, constant[:18], np.arange(18), 2.0).vector({"b": 1}) is None


def test_second_level_and_paired_tests_are_scipys(rng):
    effects = rng.standard_normal((7, 30)) + 0.5
    effects[0, :5] = np.nan
    expected = stats.norm.isf(
        stats.ttest_1samp(effects, 0, nan_policy="omit", alternative="greater").pvalue
    )
    np.testing.assert_allclose(second_level(list(effects)).z, expected, atol=1e-5)
    assert paired_test(effects[1], effects[2])["p_value"] == pytest.approx(
        stats.ttest_rel(*effects[1:3]).pvalue
    )


def test_dice_shares_ties_evenly():
    z = np.array([5.0, 2, 2, 2, 2, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(top_share(z, 0.3), [1, 0.5, 0.5, 0.5, 0.5, 0, 0, 0, 0, 0])
    assert dice(z > 1, z > 3) == pytest.approx(2 / 6)
    assert dice(z > 9, z > 9) == 0
