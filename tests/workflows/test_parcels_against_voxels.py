"""The answer to whether parcels make the GLM more reliable, and task effects by parcel."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bidsapp import parcellate
from bidsapp.glm.design import Design, Events
from bidsapp.glm.maps import Glm
from bidsapp.graph.adjacency import lattice
from bidsapp.images.cleaning import HIGH_PASS, CleanRun
from bidsapp.reports.activation import answer
from bidsapp.results.records.summaries import Reliability
from bidsapp.results.records.tables import Prediction, Versus
from bidsapp.simulate.parcels import noise_field
from tests.octants import OCTANTS, WARD, Study, means


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("versus"))
    for number in range(4):
        for run in (1, 2):
            study.add(f"{number + 1:02d}", run, noise=5 + number)
    return study.run("participant", *WARD, "--contrast=a", "--contrast=b - a").run("group")


def summary_of(path):
    return html.unescape(re.search('class="summary"><p>(.*?)</div>', path.read_text())[1])


def test_the_table_and_the_summary_set_parcels_against_voxels(study):
    table = study.table("sub-01*parcelversusvoxel*.tsv").set_index("measure")
    prediction = study.table("sub-01*effectprediction*.tsv").dropna(subset="contrast")
    dice = study.table("sub-01*stat-dice*.tsv").query("data == 'all'")
    for measure, rows, column in (
        ("effect_prediction", prediction, "effect_prediction"),
        ("dice_top", dice.query("threshold == 'top' and active_share == 0.1"), "dice"),
        ("dice_fwe", dice.query("threshold == 'fwe'"), "dice"),
    ):
        parcel, voxel = rows.groupby("arm")[column].mean()[["parcel", "voxel"]]
        row = table.loc[measure]
        np.testing.assert_allclose(row[:3], [parcel, voxel, parcel - voxel], atol=1e-5)
        assert row.difference_low <= row.difference <= row.difference_high
    summary, row = summary_of(study.out / "sub-01.html"), table.loc["effect_prediction"]
    assert f"at {row.parcel:.2f} in the parcel arm and {row.voxel:.2f} in the voxel arm" in summary
    assert f"{row.difference_low:+.3f} to {row.difference_high:+.3f}" in summary
    assert re.search("In the adaptive arm, .* peaks at", summary)


def test_the_group_gives_the_paired_interval_over_participants(study):
    own = pd.concat(study.table(f"sub-0{n}*parcelversusvoxel*.tsv") for n in range(1, 5))
    for row in study.table("tpl-*parcelversusvoxel*.tsv").itertuples():
        rows = own[own.measure == row.measure]
        expected = stats.ttest_rel(rows.parcel, rows.voxel).confidence_interval()
        assert (row.difference_low, row.difference_high) == pytest.approx(expected, abs=1e-4)
    assert "reliable in these 4 participants" in summary_of(study.out / "group.html")


@pytest.mark.parametrize(
    ("parcel", "start", "arm"),
    [(0.48, "Parcels make the GLM less", "voxel"), (0.8, "Parcels make the GLM more", "parcel"),
     (0.69, "There is no evidence", "parcel")],
)  # fmt: skip
def test_the_answer_follows_the_interval(parcel, start, arm):
    lead = parcel - 0.67
    rows = [
        Prediction(None, name, score, None, score - 0.1, score + 0.1)
        for name, score in (("voxel", 0.67), ("parcel", parcel))
    ]
    versus = [
        Versus("effect_prediction", parcel, 0.67, lead, lead - 0.05, lead + 0.05),
        Versus("dice_top", 0.7, 0.5, 0.2, 0.1, 0.3),
    ]
    first, dice, advice = answer(Reliability(prediction=rows, versus=versus))
    assert first.startswith(start)
    assert ("any blur raises Dice" in dice) == (parcel < 0.8)
    assert advice.startswith(f"Use the {arm} arm")


def test_nodes_of_the_opposite_sign_are_counted_unless_both_are_tested(tmp_path):
    quiet = Study(tmp_path).add().run("participant", *WARD, "--no-split-half", "--contrast=b - a")
    sidecar = quiet.sidecar("*stat-z_desc-voxel_statmap")
    threshold = sidecar["Contrasts"]["bMinusA"]["Thresholds"]["voxel"]
    n_hidden = np.sum(quiet.map("*stat-z_desc-voxel_statmap") < -threshold)
    words = f"{n_hidden} in the voxel arm of “b - a”. To see them, add --two-sided."
    assert n_hidden >= 40
    assert words in summary_of(quiet.out / "sub-01.html")
    assert words in quiet.notes("sub-01*")
    quiet.run("participant", *WARD, "--contrast=b - a", "--two-sided", "--overwrite")
    assert "opposite sign" not in (quiet.out / "sub-01.html").read_text()


def test_own_parcels_have_effects_with_errors_and_z(study):
    table = study.table("sub-01*parceleffects*.tsv").query("contrast == 'a'")
    labels = study.map("sub-01*_dseg")
    voxel, z = (
        study.map(f"sub-01*contrast-a_stat-{one}_statmap")
        for one in ("effect_desc-voxel", "z_desc-parcel")
    )
    np.testing.assert_allclose(table.effect, means(voxel, labels), atol=1e-5)
    np.testing.assert_allclose(table.z, means(z, labels), atol=0.3)
    np.testing.assert_allclose(table.effect / table.se, table.z, rtol=0.1)
    assert set(table.parcels) == {"own"}


def test_errors_in_the_other_halfs_parcels_are_those_of_all_the_data(tmp_path):
    study = Study(tmp_path).add().add(run=2)
    for flags in (["--fixed-atlas"], []):
        study.run("participant", "--atlas", study.atlas(OCTANTS), "--contrast=a", *flags)
    fixed, crossed = (study.table(f"*seg-{seg}*parceleffects*.tsv") for seg in ("fixed", "ind"))
    assert (set(fixed.parcels), set(crossed.parcels)) == ({"atlas"}, {"other half"})
    np.testing.assert_allclose(crossed[["se", "z"]], fixed[["se", "z"]], rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "t_r", "n_volumes", "autocorrelation"),
    [("caesar", 0.8, 240, 0.6), ("caesar", 2.0, 100, 0.3), ("gmm-gp", 2.0, 100, 0.3)],
)
def test_parcels_fitted_to_the_same_smooth_noise_pass_at_the_nominal_rate(
    method, t_r, n_volumes, autocorrelation, rng
):
    volumes, onsets = np.arange(n_volumes), np.arange(10, n_volumes * t_r - 20, 24.0)
    events = Events(onsets, np.full(len(onsets), 12.0), ["ab"[n % 2] for n in range(len(onsets))])
    z = []
    for _ in range(50):
        noise = noise_field((24, 24), n_volumes, rng, autocorrelation, 1.0)
        run = CleanRun.of(noise, np.empty((n_volumes, 0)), volumes, n_volumes, t_r, HIGH_PASS)
        fit = parcellate(run.data, lattice((24, 24)).matrix(), method, n_parcels=20, t_r=t_r)
        design = Design(events.regressors(volumes * t_r), run.nuisance, volumes, t_r)
        glm = Glm([run], [design], {"a": {"a": 1}, "c": {"a": 1, "b": -1}})
        z += [effect.z for effect in glm.by_parcel(fit.labels, 20).values()]
    assert 0.03 <= np.mean(np.abs(z) > 1.96) <= 0.07
