from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import signal, stats

from bidsapp import parcellate
from bidsapp.glm.autocorrelation import _corrected
from bidsapp.glm.design import Design, Events
from bidsapp.glm.maps import Glm, Seed, group_map
from bidsapp.glm.model import fit_run, second_level
from bidsapp.glm.reliability import ACTIVE_SHARES, dice, effect_prediction, paired_test, top_share
from bidsapp.glm.thresholds import Thresholding
from bidsapp.graph.labels import random_parcels
from bidsapp.images.cleaning import HIGH_PASS, Band, CleanRun, nuisance_basis
from bidsapp.simulate.parcels import noise_field, parcel_series, patchy_noise
from tests.support import volume_geometry

CONTRASTS = {"difference": {"a": 1, "b": -1}, "a": {"a": 1}}


def blocks(seconds):
    onsets = np.arange(10, seconds - 20, 30.0)
    return Events(onsets, np.full(len(onsets), 15.0), ["ab"[n % 2] for n in range(len(onsets))])


def plain_noise(shape, n_volumes, rng):
    return noise_field(shape, n_volumes, rng, 0.5, 0.7)


def z_beside_motion(data, t_r, rng):
    """Clean `data` of six drifting confounds, and return z for the difference of two blocks."""
    n_volumes = data.shape[1]
    volumes = np.arange(n_volumes)
    motion = rng.standard_normal((n_volumes, 6)).cumsum(0)
    run = CleanRun.of(data, motion, volumes, n_volumes, t_r, HIGH_PASS)
    design = Design(blocks(n_volumes * t_r).regressors(t_r * volumes), run.nuisance, volumes, t_r)
    return fit_run(run.data, design, CONTRASTS).effects["difference"].z


def error_rates(noise, t_r, n_volumes, censored=0, n_runs=120, seeded=False):
    """Parcellate noise, fit every arm to the same data, and return each one's SD of z and errors.

    Four conditions in blocks, and both tails of each, make eight families from one run.
    """
    shape, found = (18, 18, 1), {}
    geometry, timing = volume_geometry(shape), blocks(n_volumes * t_r)
    distances = np.linalg.norm(geometry.positions - [21, 21, 0], axis=1)
    seeds = {"seed": Seed(distances <= 6, distances <= 12)} if seeded else {}
    contrasts = {} if seeded else {name: {name: 1} for name in "abcd"}
    for rng in map(np.random.default_rng, range(n_runs)):
        events = replace(
            timing, conditions=rng.permutation(np.resize([*"abcd"], len(timing.onsets)))
        )
        kept = np.flatnonzero(rng.random(n_volumes) >= censored)
        motion = rng.standard_normal((n_volumes, 6)).cumsum(0)[kept]
        run = CleanRun.of(
            noise(shape, n_volumes, rng)[:, kept], motion, kept, n_volumes, t_r, HIGH_PASS
        )
        fit = parcellate(
            run.data, geometry.graph.matrix(), n_parcels=16, frame_times=run.times, n_chains=2
        )
        design = Design(events.regressors(np.arange(n_volumes) * t_r), run.nuisance, kept, t_r)
        glm = Glm([run], [design], contrasts, seeds)
        for by_arm in glm.fit(fit, geometry.smoother, 6, posterior=not seeded).maps.values():
            for name, one in by_arm.items():
                z = one.z[(distances > 12) | (not seeded)]
                errors = np.mean([z.max() > one.threshold, z.min() < -one.threshold])
                found.setdefault(name, []).append((np.mean(z**2), errors))
    return {name: np.mean(values, axis=0) ** [0.5, 1] for name, values in found.items()}


@pytest.mark.parametrize("conditions", [(patchy_noise, 2.0, 130, 0.1), (plain_noise, 0.8, 200)])
def test_every_arm_holds_its_error_rate(conditions):
    found = error_rates(*conditions)
    assert len(found) == 6
    for name, (spread, errors) in found.items():
        assert 0.95 < spread < 1.05, name
        assert 0.03 <= errors <= 0.07, name


def test_a_block_design_is_calibrated_in_slow_and_in_fast_noise_alike(rng):
    """Its one frequency lies at the slow end of a band, where slow noise is above the mean."""
    volumes, z = np.arange(120), []
    nuisance = nuisance_basis(HIGH_PASS.regressors(volumes, 2.0))
    design = Design(blocks(240).regressors(2.0 * volumes), nuisance, volumes, 2.0)
    for _ in range(10):
        series = np.vstack([noise_field((60, 60), 120, rng, one, 0.4) for one in (0.7, 0.1, 0.1)])
        z.append(fit_run(series, design, CONTRASTS).effects["difference"].z)
    slow, fast, _ = np.mean(np.reshape(z, (10, 3, -1)) ** 2, axis=(0, 2))
    assert slow / fast < 1.09


def test_the_slowest_noise_stays_calibrated_beside_slow_confounds(rng):
    """The fit moves power between bands, which hides how slow such noise is."""
    z = []
    for _ in range(30):
        data = np.vstack([noise_field((30, 30), 120, rng, one, 0.4) for one in (0.7, 0.1, 0.1)])
        z.append(z_beside_motion(data, 2.0, rng)[:900])
    assert np.std(z) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("coefficient", "tolerance"), [(0, 0.001), (0.5, 0.001), (0.9, 0.02)])
def test_the_bias_of_the_residuals_autocorrelation_is_undone(coefficient, tolerance):
    """The drift terms take out most of the slowest noise, so its correction converges slowly."""
    volumes = np.arange(100)
    lags = np.abs(np.subtract.outer(volumes, volumes))
    basis = nuisance_basis(HIGH_PASS.regressors(volumes, 2.0))
    projection = np.eye(100) - basis @ basis.T
    covariance = projection @ coefficient**lags @ projection
    expected_lags = np.array([np.trace(covariance, lag) for lag in range(3)])
    found = _corrected(expected_lags / expected_lags[0], lags, basis)
    assert found[1] == pytest.approx(coefficient, abs=tolerance)


def test_a_short_run_keeps_its_power(rng):
    regressors = blocks(120).regressors(2.0 * np.arange(60))
    z = []
    for _ in range(100):
        data = noise_field((20, 20), 60, rng, 0.3, 0.6)
        data[:200] += np.float32(regressors["a"] - regressors["b"])
        z.append(z_beside_motion(data, 2.0, rng))
    active, inactive = np.split(np.array(z), 2, axis=1)
    assert np.mean(active > 3.09) > 0.2
    assert np.mean(np.abs(inactive) > 3.09) == pytest.approx(0.002, abs=0.0007)


def test_copies_of_a_series_do_not_make_its_noise_better_known(rng):
    volumes, series = np.arange(120), patchy_noise((60, 60), 120, rng)[::301]
    design = Design(blocks(240).regressors(2.0 * volumes), np.full((120, 1), 0.1), volumes, 2.0)
    few, copied = (
        fit_run(np.repeat(series, n, axis=0), design, CONTRASTS).effects["a"] for n in (1, 30)
    )
    np.testing.assert_allclose(copied.dof[::30], few.dof, rtol=0.1)
    np.testing.assert_allclose(copied.z[::30], few.z, atol=0.03)


def test_seed_maps_hold_their_error_rate_far_from_the_seed():
    for name, (_, errors) in error_rates(plain_noise, 2.0, 100, n_runs=100, seeded=True).items():
        assert errors <= 0.07, name


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("alpha", [0.05, 0.01, 1e-4])
@pytest.mark.parametrize("n_participants", range(3, 15))
def test_a_huge_effect_is_found_in_any_group(n_participants, alpha, two_sided, rng):
    effects = rng.standard_normal((20, n_participants))
    effects[0] += 1e4
    assert group_map(effects, Thresholding(alpha, two_sided)).significant[0]


def test_a_part_of_a_run_keeps_its_task(rng):
    events = Events(np.arange(10.0, 470, 40), np.full(12, 20.0), ["a"] * 12)
    volumes = np.arange(600)
    regressors = events.regressors(0.8 * volumes)
    data = 0.8 * regressors["a"].astype(np.float32) + noise_field((15, 15), 600, rng, 0.3, 0.8)

    def mean_z(run):
        return (
            fit_run(run.data, Design(regressors, run.nuisance, run.volumes, 0.8), CONTRASTS)
            .effects["a"]
            .z.mean()
        )

    alone = CleanRun.of(
        data[:, :120].copy(), np.empty((120, 0)), volumes[:120], 600, 0.8, HIGH_PASS
    )
    part = (
        CleanRun.of(data, np.empty((600, 0)), volumes, 600, 0.8, HIGH_PASS)
        .part(slice(300))
        .part(slice(120))
    )
    assert mean_z(part) == pytest.approx(mean_z(alone), abs=0.01)
    assert mean_z(part) > 2


def test_partial_pooling_predicts_better_than_its_parts(rng):
    geometry, volumes = volume_geometry((24, 24, 1)), np.arange(120)
    truth = random_parcels(geometry.graph, 16, rng)
    regressors = blocks(240).regressors(2.0 * volumes)
    effect = 0.5 * rng.standard_normal(16)[truth] + 0.2 * noise_field((24, 24), 1, rng, 0, 1)[:, 0]
    data = parcel_series(truth, 120, rng, 0.05, noise=noise_field((24, 24), 120, rng, 0.2, 0.4))
    data += np.outer(effect, regressors["a"])
    run = CleanRun.of(1000 + 10 * data, np.empty((120, 0)), volumes, 120, 2.0)
    fit = parcellate(run.data, geometry.graph.matrix(), n_parcels=16, t_r=2.0)
    maps = (
        Glm([run], [Design(regressors, run.nuisance, volumes, 2.0)], CONTRASTS)
        .fit(fit, geometry.smoother, 6)
        .maps["a"]
    )
    scores = {arm: np.corrcoef(one.effect, effect)[0, 1] for arm, one in maps.items()}
    assert max(scores, key=scores.get) == "adaptive", scores
    assert np.polyfit(effect, maps["voxel"].percent, 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("two_sided", [False, True])
def test_sign_flips_hold_the_group_error_rate(two_sided, rng):
    test = Thresholding(two_sided=two_sided)
    errors = [
        group_map(noise_field((15, 15), 9, rng, 0, 1.5), test).significant.any() for _ in range(600)
    ]
    assert 0.03 <= np.mean(errors) <= 0.07


def test_the_false_discovery_rule_is_scipys(rng):
    z = np.r_[rng.standard_normal(900), 3 + rng.standard_normal(100)]
    expected = stats.false_discovery_control(stats.norm.sf(z)) <= 0.05
    np.testing.assert_array_equal(z > Thresholding().false_discovery(z), expected)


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
        assert 0.9 < fit_run(series[1:], design, CONTRASTS).effects["a"].z.std() < 1.1
        alone = [fit_run(row[None], design, CONTRASTS).effects["a"].z[0] for row in series[1:401]]
        assert 0.85 < np.std(alone) < 1.15


def test_slow_noise_stays_calibrated_after_a_low_pass_filter(rng):
    sections = signal.butter(4, 0.1, fs=1 / 1.4, output="sos")
    z = []
    for _ in range(10):
        noise = signal.sosfiltfilt(sections, noise_field((50, 50), 500, rng, 0.7, 0.8))
        z.append(z_beside_motion(np.float32(noise[:, 100:400]), 1.4, rng))
    assert np.std(z) == pytest.approx(1, abs=0.05)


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
    ours = fit_run(series, design, CONTRASTS).effects["difference"]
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


def test_a_parcel_map_agrees_with_itself_at_every_share():
    z = np.array([5.0, 2, 2, 2, 2, 0, 0, 0, 0, 0])
    np.testing.assert_array_equal(top_share(z, 0.3), z > 1)
    assert all(dice(top_share(z, share), top_share(z, share)) == 1 for share in ACTIVE_SHARES)
    assert dice(z > 1, z > 3) == pytest.approx(2 / 6)
    assert dice(z > 9, z > 9) == 0


def test_effect_prediction_is_a_correlation_without_each_block(rng):
    first, second = rng.standard_normal((2, 40)) + rng.standard_normal(40)
    blocks = np.arange(40) % 4 - 1
    expected = [
        np.corrcoef(first[kept], second[kept])[0, 1]
        for kept in ((blocks >= 0) & (blocks != n) for n in range(-1, 3))
    ]
    np.testing.assert_allclose(effect_prediction(first, second, blocks), expected)


@pytest.mark.parametrize(
    ("t_r", "n_volumes", "autocorrelation", "censored"), [(0.8, 400, 0.85, 0), (2.0, 240, 0.8, 0.1)]
)
def test_slow_noise_stays_calibrated_in_our_own_band(t_r, n_volumes, autocorrelation, censored):
    regressors, z = blocks(n_volumes * t_r).regressors(t_r * np.arange(n_volumes)), []
    for rng in map(np.random.default_rng, range(12)):
        kept = np.flatnonzero(rng.random(n_volumes) >= censored)
        data = noise_field((40, 40), n_volumes, rng, autocorrelation, 0.8)[:, kept]
        motion = rng.standard_normal((n_volumes, 6)).cumsum(0)[kept]
        run = CleanRun.of(data, motion, kept, n_volumes, t_r, Band(0.01, 0.08))
        design = Design(regressors, run.nuisance, kept, t_r)
        z.append(fit_run(run.data, design, {"both": {"a": 1, "b": 1}}).effects["both"].z)
    assert np.std(z) == pytest.approx(1, abs=0.04)
