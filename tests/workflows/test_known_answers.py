"""Each file and column of docs/outputs.md, against a plain computation from the inputs."""

from itertools import combinations

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_mutual_info_score

from tests.layouts import MOTION, write_volume
from tests.octants import BRIEF, OCTANTS, SHAPE, WARD, Study, means
from tests.support import plain_response


@pytest.fixture(scope="module", params=[(2.0, (3, 3, 3)), (0.8, (-2, 3, 4))], ids=str)
def own(request, tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("own"), *request.param, n_volumes=200).add().add(run=2)
    return study.run("participant", "--n-parcels", 8, "--contrast", "a", "--fd-thresh", 1)


KEPT = np.arange(200) != 50


def test_the_parcels_and_their_table(own):
    labels, table = own.map("*_dseg"), own.table("*_dseg.tsv")
    assert len(set(zip(labels, OCTANTS.ravel(), strict=True))) == 8
    assert list(table["index"]) == list(range(1, 9))
    assert set(table.n_nodes) == {48}
    positions = nib.affines.apply_affine(own.affine, np.argwhere(OCTANTS))
    np.testing.assert_allclose(table[["x", "y", "z"]], means(positions, labels), atol=1e-3)
    samples, mates = own.map("*stat-ensemble_statmap"), labels[:, None] == labels
    together = np.mean(samples[:, None] == samples, axis=2)
    stability = (np.sum(together * mates, axis=1) - 1) / 47
    assert stability.mean() > 0.95
    np.testing.assert_allclose(own.map("*desc-stability_probseg"), stability, atol=1e-5)
    np.testing.assert_allclose(table.stability, means(stability, labels), atol=1e-5)
    np.testing.assert_allclose(own.map("*desc-agreement_probseg"), 1)


def test_time_series_and_connectivity(own):
    expected = means(own.cleaned(run=2, kept=KEPT), own.map("*_dseg"))
    series = own.table("*run-2*stat-mean_timeseries.tsv").to_numpy()
    assert np.isnan(series[~KEPT]).all()
    np.testing.assert_allclose(series[KEPT].T, expected, atol=2e-3)
    matrix = own.table("*run-2*pearsoncorrelation_relmat.tsv")
    np.testing.assert_allclose(matrix, np.corrcoef(expected), atol=1e-3)
    lower, middle, upper = (
        own.table(f"*run-2*stat-posterior{end}_timeseries.tsv").to_numpy()[KEPT].T
        for end in ("lower", "", "upper")
    )
    np.testing.assert_allclose(middle, (lower + upper) / 2, atol=1e-4)
    assert np.all(np.diag(np.corrcoef(middle, expected)[:8, 8:]) > 0.9)


def test_the_chains_tables(own):
    trace, (row,) = own.table("*trace_metrics.tsv"), own.table("*convergence*.tsv").itertuples()
    assert set(trace.n_parcels) == {8}
    assert (row.n_chains, row.n_sweeps) == (trace.chain.max(), trace.sweep.max())
    assert len(trace) == row.n_chains * row.n_sweeps
    last = own.map("*stat-ensemble_statmap").T[3::4]
    between = np.mean([adjusted_mutual_info_score(*pair) for pair in combinations(last, 2)])
    assert (row.between_chain_ami, row.converged) == (pytest.approx(between, abs=1e-5), True)


def test_the_evaluation(own):
    row, labels = own.table("*evaluation_metrics.tsv").iloc[0], OCTANTS.ravel()
    first, second = np.nonzero(~np.eye(len(labels), dtype=bool))
    steps = np.abs(np.argwhere(OCTANTS)[first] - np.argwhere(OCTANTS)[second])
    pairs = pd.DataFrame({"first": first, "bin": steps @ [100, 10, 1]})
    pairs["within"], scores = labels[first] == labels[second], []
    near = np.linalg.norm(steps * own.sizes, axis=1) <= 20

    def dcbc(keys):
        cells = pairs[near].groupby([*keys, "within"]).r.agg(["mean", "size"]).unstack().dropna()
        weights = cells["size"].prod(axis=1) / cells["size"].sum(axis=1)
        return np.average(cells["mean"][True] - cells["mean"][False], weights=weights)

    for data in (own.cleaned(run=run, kept=KEPT) for run in (1, 2)):
        pairs["r"] = np.corrcoef(data)[first, second]
        blocks = [np.corrcoef(data[labels == k]) for k in range(1, 9)]
        scores.append(
            {
                "dcbc": dcbc(["bin"]),
                "local_dcbc": dcbc(["first", "bin"]),
                "explained_variance": np.mean(means(data, labels) ** 2),
                "mean_correlation": pairs.r[pairs.within].mean(),
                "first_component_share": np.mean([np.linalg.eigvalsh(b)[-1] / 48 for b in blocks]),
            }
        )
    expected = pd.DataFrame(scores).mean().to_dict()
    expected |= dict.fromkeys(("ami", "nmi", "adjusted_rand", "matched_dice"), 1)
    expected |= dict.fromkeys(("smallest_size", "median_size", "largest_size"), 48)
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-3)
    table = own.table("*evaluation_metrics.tsv")[1:]
    for name in ("dcbc", "local_dcbc"):
        np.testing.assert_allclose(table[f"{name}_lead"], row[name] - table[name], atol=1e-5)
        assert row[f"{name}_low"] < row[name] < row[f"{name}_high"]


def test_the_glms_maps_and_tables(own):
    design, effects = own.table("*run-1*design_timeseries.tsv"), []
    response = plain_response(own.onsets[::2], 8, own.times)
    np.testing.assert_allclose(design.a[KEPT], response[KEPT], atol=5e-3)
    np.testing.assert_allclose(design[MOTION][KEPT], own.motion["01", 1][KEPT], atol=1e-4)
    for run in (1, 2):
        matrix = np.c_[design[["a", "b"]][KEPT], own.nuisance(("01", run), KEPT)]
        effects.append(np.linalg.lstsq(matrix, own.cleaned(run=run, kept=KEPT).T)[0][0])
    effect, active = np.mean(effects, axis=0), OCTANTS.ravel() == 1
    np.testing.assert_allclose(own.map("*stat-effect_desc-voxel_statmap"), effect, atol=0.1)
    by_parcel = means(effect, OCTANTS.ravel())[OCTANTS.ravel() - 1]
    np.testing.assert_allclose(own.map("*stat-effect_desc-parcel_statmap"), by_parcel, atol=0.1)

    z, kept = (own.map(f"*stat-{stat}_desc-voxel_statmap") for stat in ("z", "zfwe"))
    threshold = own.sidecar("*stat-z_desc-voxel_statmap")["Arms"]["voxel"]["Threshold"]
    np.testing.assert_array_equal(kept, z * (z > threshold))
    cluster = own.table("*clusters_metrics.tsv").query("arm == 'voxel'").iloc[0]
    peak = nib.affines.apply_affine(own.affine, np.unravel_index(z.argmax(), SHAPE))
    assert list(cluster[["x", "y", "z", "peak_z", "n_nodes"]]) == pytest.approx(
        [*peak, z.max(), 48], rel=1e-4
    )
    assert cluster.parcel == f"parcel{own.map('*_dseg')[active][0]:03d}"

    prediction = own.table("*effectprediction*.tsv").dropna(subset="contrast").set_index("arm")
    scores = prediction.effect_prediction
    assert scores.voxel == pytest.approx(np.corrcoef(effects)[0, 1], abs=0.02)
    for column, rivals in (("smoothing", r"mm$"), ("shrunk_smoothing", "shrunk"), ("voxel", "vox")):
        leads = scores - scores.filter(regex=rivals).max()
        np.testing.assert_allclose(prediction[f"lead_over_{column}"], leads, atol=1e-5)
    dice = own.table("*dice_metrics.tsv").query("arm == 'parcel' and data == 'all'")
    top = dice[dice.active_share == 0.1].iloc[0]
    assert (top.dice, top.chance) == pytest.approx((1, 1 / 8))


@pytest.mark.parametrize(
    ("t_r", "durations"), [(0.7, (0, 0)), (2, (0, 1)), (3, (0.1, 4)), (1.3, (15, 1)), (2, (20, 20))]
)
def test_percent_is_the_peak_response_to_one_event(t_r, durations, tmp_path):
    study = Study(tmp_path, t_r, durations=durations, n_volumes=200).add(noise=0.05)
    contrasts = "--contrast=a", "--contrast=d=a - b", "--contrast=e=a - 2 * b"
    study.run("participant", *WARD, "--no-split-half", *contrasts)
    active = OCTANTS.ravel() == 1
    for name, expected in (("a", 2), ("d", 1), ("e", 0)):
        for arm in ("voxel", "parcel"):
            percent = study.map(f"*contrast-{name}_stat-percent_desc-{arm}_statmap")
            assert percent[active].mean() == pytest.approx(expected, abs=0.04)
    sidecar = study.sidecar("*contrast-d_stat-percent_desc-adaptive_statmap")
    events = sidecar["Contrasts"]["d"]["PercentReferenceEvent"]
    assert (events["a"]["Duration"], events["b"]["Duration"]) == durations
    assert "shrunk" in sidecar["Arms"]["adaptive"]["Description"]
    assert any("differ in length" in note for note in sidecar["Notes"]) == (
        max(durations) in (4, 15)
    )
    if max(durations) <= 1:
        assert abs(study.map("*contrast-e_stat-z_desc-parcel_statmap")[0]) < 4


@pytest.mark.parametrize("flags", [("--fixed-atlas",), ()])
@pytest.mark.parametrize("kind", ["labels", "finer", "probabilities", "beyond the view"])
def test_coverage_is_that_of_the_atlass_whole_parcel(kind, flags, tmp_path):
    mask, study, expected = OCTANTS > 1, Study(tmp_path), np.r_[4 / 48, np.ones(7)]
    mask[3, :4, 2] = True
    labels, affine = OCTANTS, study.affine.copy()
    if kind == "finer":
        labels, affine = OCTANTS.repeat(3, axis=2), affine @ np.diag([1, 1, 1 / 3, 1])
        affine[2, 3] -= 1
    elif kind == "probabilities":
        labels = 100 * np.eye(8)[OCTANTS - 1]
    elif kind == "beyond the view":
        labels, expected[4:] = np.pad(OCTANTS, [(0, 4), (0, 0), (0, 0)], "edge"), 0.5
    atlas = study.add(mask=mask).atlas(labels, affine)
    study.run("participant", "--atlas", atlas, "--no-glm", "--no-split-half", *flags)
    np.testing.assert_allclose(study.table("*coverage.tsv").coverage, expected, atol=1e-5)


def test_coverage_of_own_parcels_is_that_of_each_run(tmp_path):
    study = Study(tmp_path).add().add(run=2).add(run=3, mask=np.indices(SHAPE)[0] > 0)
    study.run("participant", *WARD, "--no-glm", "--no-split-half")
    assert sorted(study.table("*run-3*coverage.tsv").coverage) == [0.75] * 4 + [1] * 4


def test_held_out_scores_peak_at_the_true_number_of_parcels(tmp_path):
    scales = Study(tmp_path).add().run("participant", "--no-glm").table("*scales_metrics.tsv")
    assert list(scales.n_parcels) == [32, 16, 8, 4, 2]
    assert scales.n_parcels[scales.local_dcbc.idxmax()] == 8


@pytest.fixture(scope="module", params=[3, 7])
def group(request, tmp_path_factory):
    """The first participant's first octant has taken a slice of the fifth."""
    study, shifted = Study(tmp_path_factory.mktemp("group")), OCTANTS.copy()
    shifted[4, :4, :3] = 1
    study.truths = [shifted] + [OCTANTS] * (request.param - 1)
    for number, labels in enumerate(study.truths, 1):
        study.add(f"0{number}", labels=labels)
    study.run("participant", "--atlas", study.atlas(), "--contrast", "a").run("group")
    return study


def test_a_groups_sizes_and_connectivity(group):
    truths = np.reshape(group.truths, (len(group.truths), -1))
    sizes = group.table("*parcelsizes_metrics.tsv").set_index("participant_id")
    np.testing.assert_array_equal(sizes.iloc[:, :8], [np.bincount(one)[1:] for one in truths])
    variability = np.mean([a != b for a, b in combinations(truths, 2)], axis=0)
    np.testing.assert_allclose(group.map("tpl*desc-variability_probseg"), variability, atol=1e-6)
    table = group.table("tpl*_dseg.tsv")
    np.testing.assert_allclose(table.variability, means(variability, truths[1]), atol=1e-5)
    assert group.map("sub-01*desc-confidence_probseg").min() > 0.95
    series = [means(group.cleaned(f"0{n}"), labels) for n, labels in enumerate(truths, 1)]
    edges = np.triu_indices(8, 1)
    mean = np.tanh(np.mean([np.arctanh(np.corrcoef(one)[edges]) for one in series], axis=0))
    found = group.table("*meancorrelation_relmat.tsv").to_numpy()
    np.testing.assert_allclose(found[edges], mean, atol=1e-3)
    covariance = np.cov(np.hstack(series), bias=True)
    np.testing.assert_allclose(group.table("*covariance_relmat.tsv"), covariance, atol=1e-3)


def test_a_groups_glm(group):
    names = [f"sub-0{n + 1}" for n in range(len(group.truths))]
    effects = [group.map(f"{name}*stat-effect_desc-voxel_statmap") for name in names]
    expected = stats.norm.isf(stats.ttest_1samp(effects, 0, alternative="greater").pvalue)
    np.testing.assert_allclose(group.map("tpl*stat-z_desc-voxel_statmap"), expected, atol=1e-3)
    mean = group.map("tpl*stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(mean, np.mean(effects, axis=0), atol=1e-5)
    percent = group.map("tpl*stat-percent_desc-voxel_statmap")
    assert percent[OCTANTS.ravel() == 1].mean() == pytest.approx(2, abs=0.15)
    dice = group.table("tpl*dice_metrics.tsv").query("data == 'all' and active_share == 0.1")
    ours, theirs = (dice.dice[dice.arm == arm] for arm in ("parcel", "voxel"))
    paired = group.table("*pairedtest*.tsv").set_index(["data", "threshold", "arm", "reference"])
    row = paired.loc["all", "top", "parcel", "voxel"]
    assert (row.t, row.p_value) == pytest.approx(tuple(stats.ttest_rel(ours, theirs)), rel=1e-3)
    scores = [group.table(f"{name}*effectprediction*.tsv").effect_prediction[0] for name in names]
    row = group.table("tpl*effectprediction*.tsv").iloc[0]
    interval = stats.ttest_1samp(scores, 0).confidence_interval()
    assert (row.effect_prediction_low, row.effect_prediction_high) == pytest.approx(interval, 1e-3)


def test_a_learned_atlas(tmp_path):
    study = Study(tmp_path).add().add("02").add("03")
    study.run("participant", *WARD, "--no-split-half").run(
        "group", "--group-method", "hierarchical"
    )
    labels, table = study.map("tpl*_dseg"), study.table("tpl*_dseg.tsv")
    probabilities = study.map("tpl*seg-ward8_probseg")
    np.testing.assert_array_equal(probabilities.argmax(axis=1) + 1, labels)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=0.02)
    assert study.sidecar("tpl*seg-ward8_probseg")["LabelMap"] == list(table.name)
    series = [means(study.cleaned(name), labels) for name in ("01", "02", "03")]
    shared = np.mean([stats.pearsonr(a, b, axis=1)[0] for a, b in combinations(series, 2)], axis=0)
    np.testing.assert_allclose(table.between_participant_correlation, shared, atol=1e-3)
    np.testing.assert_allclose(table.consistency, 1)
    assert table.task_rank[labels[0] - 1] == 1


@pytest.mark.parametrize(("sizes", "width", "count"), [((3, 3, 3), 12, 6), ((2, 3, 4), 7.5, 22)])
def test_parcels_have_the_width_that_was_asked_for(sizes, width, count, tmp_path):
    study = Study(tmp_path, sizes=sizes).add().add("02")
    study.run("participant", "--parcel-size", width, "--no-glm", "--no-split-half").run("group")
    name = f"seg-caesar{width}mm".replace(".", "p")
    assert len(study.table(f"sub-01*{name}_dseg.tsv")) == count
    assert len(study.table(f"tpl*{name}_dseg.tsv")) == count


def test_a_file_that_joins_other_runs_is_left_out_whatever_its_desc(tmp_path):
    study = Study(tmp_path).add().add(run=2)
    path = study.file("*run-1*bold.nii.gz")
    joined = np.concatenate(list(study.bold.values()), axis=3)
    write_volume(path.with_name(path.name.replace("_run-1", "")), joined, study.t_r, study.affine)
    study.run("participant", *BRIEF, *WARD, "--denoise-strategy", "none")
    assert "is the concatenation" in study.notes("sub*")
    assert len(list(study.out.rglob("*stat-mean_timeseries.tsv"))) == 2


def test_one_note_names_the_contrasts_that_a_half_lacks(tmp_path):
    study = Study(tmp_path)
    study.onsets = study.onsets[:3]
    study.add().run("participant", *WARD)
    notes = study.notes("*")
    assert notes.count("No Dice for a, b from each half") == notes.count("from each half") == 1
