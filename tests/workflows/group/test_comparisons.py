import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bidsapp
from tests.octants import BRIEF, OCTANTS, WARD, Study, means
from tests.support import assert_valid_bids

ABOVE, N = np.triu_indices(8, 1), 10
DIAGNOSIS, AGE = ["control"] * 5 + ["patient"] * 5, [31, 45, 28, 52, 39, 41, 33, 58, 47, 36]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Patients move more, respond half as much, have an edge more and a larger first parcel."""
    study, larger = Study(tmp_path_factory.mktemp("cohort")), OCTANTS.copy()
    for number in range(N):
        larger[4, :4, :3], patient = 5, number >= 5
        larger[4, : 3 * patient + number % 2, :3] = 1
        differences = {"gain": 1 - patient / 2, "edge": 1 * patient, "fd": 0.1 + patient / 5}
        differences["fd"] += number / 200
        study.add(f"{number + 1:02d}", labels=larger, **differences)
    study.run("participant", "--atlas", study.atlas(), "--contrast", "a", "--outputs", "essential")
    return study.people(diagnosis=DIAGNOSIS, age=AGE).run(
        "group", "--compare", "diagnosis", "--compare", "age", "--covariate", "age"
    )


@pytest.fixture
def copy(cohort, tmp_path):
    return Study(
        shutil.copytree(
            cohort.root, tmp_path / "copy", ignore=lambda _, names: ["tpl-MNI152NLin2009cAsym"]
        )
    )


def each(study, pattern):
    return [study.table(f"sub-{n + 1:02d}*{pattern}") for n in range(N)]


def edges(study):
    return np.arctanh([one.to_numpy()[ABOVE] for one in each(study, "connectome_relmat.tsv")])


def least_squares(values, *columns):
    """Return the effect and t of the first column."""
    matrix = np.c_[*columns, np.ones(len(values))]
    estimates, squares = np.linalg.lstsq(matrix, values)[:2]
    variance = squares / (len(values) - matrix.shape[1]) * np.linalg.inv(matrix.T @ matrix)[0, 0]
    return np.array([estimates[0], estimates[0] / np.sqrt(variance)]).T


def test_edges_sizes_and_effects_are_those_of_least_squares(cohort):
    measures = {
        "edges": edges(cohort),
        "sizes": np.array([one.share for one in each(cohort, "dseg.tsv")]),
        "parceleffects": np.array([one.percent for one in each(cohort, "parceleffects*.tsv")]),
    }
    for (stat, values), row in zip(measures.items(), (27, 0, 0), strict=True):
        table = cohort.table(f"*contrast-diagnosis_stat-{stat}_metrics.tsv")
        varying = np.ptp(values, axis=0) > 0
        expected = least_squares(values[:, varying], np.arange(N) >= 5, AGE)
        np.testing.assert_allclose(table[["effect", "t"]][varying], expected, rtol=1e-3, atol=1e-4)
        assert table.t[~varying].isna().all()
        assert table.p_fwe[row] < 0.05
        assert set(table.difference[varying]) == {"patient - control"}
    assert table.effect[0] == pytest.approx(-1, abs=0.25)
    table = cohort.table("*contrast-diagnosis_stat-edges_metrics.tsv")
    assert table.iloc[table.p_fwe.idxmin(), :2].tolist() == ["parcel007", "parcel008"]
    slopes = cohort.table("*contrast-age_stat-edges_metrics.tsv")[["effect", "t"]]
    np.testing.assert_allclose(slopes, least_squares(edges(cohort), AGE), rtol=1e-3, atol=1e-5)


def test_the_tables_p_values_are_corrected(cohort):
    table = cohort.table("*contrast-age_stat-edges_metrics.tsv")
    np.testing.assert_allclose(table.p_fdr, stats.false_discovery_control(table.p), rtol=1e-4)
    # Correlated edges are fewer tests than 28 independent ones, but far more than one.
    assert (table.p_fwe > 1 - (1 - table.p) ** 7 - 0.01).all()
    assert (table.p_fwe < 1 - (1 - table.p) ** 28 + 0.1).all()


def test_maps_are_compared_too(cohort):
    own = [cohort.map(f"sub-{n + 1:02d}*stat-percent_desc-voxel_statmap") for n in range(N)]
    expected = least_squares(np.array(own), np.arange(N) >= 5, AGE)[:, 0]
    found = cohort.map("*contrast-diagnosisOnA_stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert (
        cohort.map("*diagnosisOnA_stat-z_desc-smoothed_statmap")[OCTANTS.ravel() == 1].mean() < -3
    )


def test_the_page_leads_with_the_difference_and_warns_of_motion(cohort):
    page = (cohort.out / "group.html").read_text()
    assert (
        page.index("these differ") < page.index("share the 8 parcels") < page.index("sub-01.html")
    )
    assert ">Contrast: a. Difference: patient - control. Unit: percent." in page
    assert "The groups differ in motion" in cohort.notes("*contrast-diagnosis_stat-summary")
    assert "differ in" not in cohort.notes("*contrast-age_stat-summary")
    balance = cohort.table("*diagnosis_stat-balance*.tsv").query("measure == 'mean_fd'")
    expected = (118 * np.array([0.11, 0.335]) + 2) / 119
    np.testing.assert_allclose(balance["mean"], expected, rtol=1e-4)
    assert_valid_bids(cohort.out)


def test_the_groups_connectome_motion_and_effects(cohort):
    z, fd = edges(cohort), 0.1 + (np.arange(N) >= 5) / 5 + np.arange(N) / 200
    mean = cohort.table("tpl*stat-connectome_relmat.tsv").to_numpy()[ABOVE]
    np.testing.assert_allclose(mean, np.tanh(z.mean(axis=0)), atol=1e-4)
    qc_fc = stats.pearsonr(z, fd[:, None])
    np.testing.assert_allclose(cohort.table("*qcfc*.tsv").to_numpy()[ABOVE], qc_fc[0], atol=1e-4)
    row = cohort.table("*stat-motion_metrics.tsv").iloc[0]
    assert row.median_absolute == pytest.approx(np.median(np.abs(qc_fc[0])), abs=1e-4)
    assert row.share_significant == pytest.approx(np.mean(qc_fc[1] < 0.05), abs=1e-4)
    centres = cohort.table("tpl*dseg.tsv")[["x", "y", "z"]].to_numpy()
    lengths = np.linalg.norm(centres[ABOVE[0]] - centres[ABOVE[1]], axis=1)
    assert row.distance_dependence == pytest.approx(stats.spearmanr(lengths, qc_fc[0])[0], abs=0.1)
    shares = cohort.table("*parcelshares*.tsv").iloc[:, 1:]
    np.testing.assert_allclose(shares, [one.share for one in each(cohort, "dseg.tsv")])
    own = each(cohort, "parceleffects*.tsv")
    t = stats.ttest_1samp([one.percent for one in own], 0).statistic
    np.testing.assert_allclose(cohort.table("*meaneffects*.tsv").t, t, rtol=1e-3)
    found = cohort.table("*sensitivity*.tsv").set_index("unit")
    maps = [cohort.map(f"sub-{n + 1:02d}*stat-effect_desc-voxel_statmap") for n in range(N)]
    labels = cohort.map("tpl*_dseg") - 1
    for unit, t in (
        ("node", stats.ttest_1samp(maps, 0).statistic),
        ("atlas", stats.ttest_1samp([one.atlas_effect for one in own], 0).statistic[labels]),
        ("individual", stats.ttest_1samp([one.effect for one in own], 0).statistic[labels]),
    ):
        expected = np.mean(np.abs(t) > 4), np.abs(t).mean()
        assert tuple(found.loc[unit, ["share_strong", "mean_t"]]) == pytest.approx(expected, 1e-3)


def edge_iccs(study, desc):
    """Return ICC(2,1) of each edge, by a two-way analysis of variance of people and halves."""
    halves = np.array(each(study, f"stat-halves_desc-{desc}_relmat.tsv"))
    values = np.arctanh([halves[:, *ABOVE], halves[:, *ABOVE[::-1]]])
    people, sessions = 2 * values.mean(0).var(0, ddof=1), N * values.mean(1).var(0, ddof=1)
    error = np.var(values[0] - values[1], axis=0, ddof=1) / 2
    return (people - error) / (people + error + 2 * (sessions - error) / N)


def test_the_groups_retest(cohort):
    icc = edge_iccs(cohort, "atlas")
    low, found, high = (
        cohort.table(f"*stat-{stat}_relmat.tsv").to_numpy()[ABOVE]
        for stat in ("icclow", "icc", "icchigh")
    )
    np.testing.assert_allclose(found, icc, atol=1e-3)
    assert np.all((low < found) & (found < high))
    labels = np.array([cohort.map(f"sub-{n + 1:02d}*stat-halves_statmap") for n in range(N)])
    alike = np.mean(labels[:, None, :, 0] == labels[:, :, 1], axis=2)
    row, of_atlas = cohort.table("tpl*stat-retest*.tsv").itertuples()
    assert of_atlas.edge_icc == pytest.approx(icc.mean(), abs=1e-3)
    own_icc = edge_iccs(cohort, "individual").mean()
    expected = np.diag(alike).mean(), alike[~np.eye(N, dtype=bool)].mean(), own_icc
    assert (row.within, row.between, row.edge_icc) == pytest.approx(expected, abs=1e-3)
    assert cohort.table("tpl*dseg.tsv").size_icc[0] > 0.95


def test_a_spreadsheets_table_gives_the_same_answer_without_those_it_lacks(copy, cohort):
    rows = [
        f"{n + 1};{one} ;{age},0" for n, (one, age) in enumerate(zip(DIAGNOSIS, AGE, strict=True))
    ]
    rows[0], rows[9] = "1;control;NA", "99;patient;50"
    table = copy.root / "people.csv"
    table.write_text("\r\n".join(["Participant ID;Diagnosis;Age", *rows]), "utf-16")
    copy.run("group", "--compare", "diagnosis", "--covariate", "age", "--participants-file", table)
    notes = copy.notes("*contrast-diagnosis_stat-summary")
    assert "does not list sub-10" in notes
    assert "age is missing: sub-01" in notes
    expected = least_squares(edges(cohort)[1:9], np.arange(1, 9) >= 5, AGE[1:9])
    np.testing.assert_allclose(copy.table("*stat-edges*.tsv").t, expected[:, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("columns", "flags", "said"),
    [
        ({"diagnosis": ["Control", *DIAGNOSIS[1:]]}, (), "differ only by case or spaces"),
        ({"diagnosis": ["control.", *DIAGNOSIS[1:]]}, (), "or by a full stop"),
        ({"diagnosis": ["con trol", *DIAGNOSIS[1:]]}, (), "differ only by case or spaces"),
        ({"code": [1] * 5 + [2] * 5}, ("--covariate", "code"), "code duplicates diagnosis"),
        ({}, ("--covariate", "Diagnosis"), "duplicates the tested column"),
        ({}, ("--covariate", "aeg"), "Did you mean 'age'?"),
        ({"age": ["3l", *AGE[1:]]}, ("--covariate", "age"), "column age: '3l' of sub-01 is not"),
        ({"diagnosis": ["control"] * 9 + ["patient"]}, (), "each group needs two"),
    ],
)
def test_tables_that_cannot_be_trusted(columns, flags, said, copy, run):
    copy.people(**{"diagnosis": DIAGNOSIS, "age": AGE} | columns)
    words = copy.root / "prep", copy.out, "group", "--compare", "diagnosis", "--dry-run"
    assert said in run(*words, *flags, code=2 if "tested" in said or "mean" in said else 65)
    copy.people(diagnosis=DIAGNOSIS, age=AGE)
    assert "patient - control in 10" in run(*words, "--covariate", "age")


def test_several_groups_and_built_in_columns(copy):
    copy.people(site=[1, 1, 1, 2, 2, 3, 3, 3, 3, 4])
    levels = {"site": {"Levels": dict(zip("1234", "wxyz", strict=True))}}
    (copy.root / "prep/participants.json").write_text(json.dumps(levels))
    copy.run("group", "--compare", "site", "mean_fd")
    row = copy.table("*contrast-site_stat-edges*.tsv").iloc[-1]
    assert row.difference in ("3 - 1", "3 - 2")
    assert ">Difference</th>" in (copy.out / "group.html").read_text()
    assert "sub-10 was left out: nobody else" in copy.notes("*contrast-site_stat-summary")
    assert copy.table("*contrast-meanFd_stat-edges*.tsv").t.idxmax() == 27


def test_three_steps_are_written_and_named_on_the_page(cohort):
    overall = cohort.table("*diagnosis_stat-overall*.tsv")
    assert overall.measure.tolist() == ["connectome", "sizes", "parceleffects", "topography"]
    assert overall.p_fwe.max() < 0.05 < cohort.table("*-age_stat-overall*.tsv").p.min()
    table = cohort.table("*diagnosis_stat-edges*.tsv")
    pairs = cohort.table("*diagnosis_stat-networkpairs*.tsv")
    ends = np.sort(table[["network", "other_network"]].to_numpy(str), axis=1)
    by_person = pd.DataFrame(edges(cohort).T).groupby(list(ends.T)).mean().to_numpy().T
    expected = least_squares(by_person, np.arange(N) >= 5, AGE)
    np.testing.assert_allclose(pairs[["effect", "t"]], expected, rtol=1e-3, atol=1e-4)
    stored = cohort.table("*diagnosis_stat-networkmeans*.tsv").set_index("participant_id")
    np.testing.assert_allclose(stored, by_person, atol=1e-4)
    centres = np.mean([one[["x", "y", "z"]] for one in each(cohort, "dseg.tsv")], axis=0)
    np.testing.assert_allclose(table[["x", "y", "z"]], centres[ABOVE[0]], atol=0.01)
    np.testing.assert_allclose(table.other_z, centres[ABOVE[1], 2], atol=0.01)
    page = (cohort.out / "group.html").read_text()
    steps = "1. Is there a difference at all?", "2. In which networks?", "3. At which edges?"
    assert sorted(steps, key=page.index) == list(steps)
    best = table.iloc[27]
    assert f"parcel007 with parcel008 ({best.effect:+.2g}, 95% CI {best.ci_low:+.2g} to" in page
    for words in ("one of 2 questions", "p ≤ 0.025", "blind to what", "age was read as a number"):
        assert words in page
    assert "age ≤" not in page
    for name in ("networkpairs", "networkpeople", "edgepeople", "gathering"):
        assert len(list(cohort.out.rglob(f"*contrast-*_{name}.png"))) == 2


def test_named_models_stand_side_by_side(copy, cohort, run):
    copy.run("group", "--compare", "plain=diagnosis", "--reference", "Patient")
    copy.run("group", "--compare", "adjusted=diagnosis", "both=diagnosis:age", "--covariate", "age")
    z, patient, age = edges(cohort), np.arange(N) >= 5, np.array(AGE)
    for name, columns in (
        ("plain", [~patient]),
        ("adjusted", [patient, age]),
        ("both", [patient * age, patient, age]),
    ):
        table = copy.table(f"*contrast-{name}_stat-edges*.tsv")[["effect", "t"]]
        np.testing.assert_allclose(table, least_squares(z, *columns), rtol=1e-3, atol=1e-4)
    own = [cohort.map(f"sub-{n + 1:02d}*stat-percent_desc-voxel_statmap") for n in range(N)]
    found = copy.map("*contrast-bothOnA_stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(found, least_squares(np.array(own), *columns)[:, 0], atol=1e-4)
    command = copy.root / "prep", copy.out, "group", "--dry-run", "--compare"
    assert "its own name" in run(*command, "a=diagnosis", "a=age", code=2)
    assert "are: control, patient" in run(*command, "diagnosis", "--reference", "sick", code=2)
    assert "different columns" in run(*command, "age:age", code=2)


def test_the_flags_that_warnings_name_mend_them(copy, cohort, run):
    families = [1, 1, 2, 3, 4, 5, 5, 6, 7, 999]
    site = [1, 2, 7, 1, 2, 7, 1, 2, 7, 1]
    copy.people(diagnosis=DIAGNOSIS, family_id=families, exclude=[0] * 8 + [1, None], site=site)
    command = copy.root / "prep", copy.out, "group", "--compare", "diagnosis", "--covariate", "site"
    advice = re.findall(r"add (--\w+) (\w+)\.", run(*command, "--dry-run"))
    flags = dict(advice)
    assert flags == {"--family": "family_id", "--exclude": "exclude", "--categorical": "site"}
    printed = run(*command, *np.ravel(list(flags.items())))
    assert "in 9 participants from 7 families" in printed
    assert not re.findall("add --(family|exclude|categorical)", printed)
    kept = np.arange(N) != 8
    columns = np.c_[np.arange(N) >= 5, np.equal.outer(site, [2, 7])][kept]
    table = copy.table("*stat-edges*.tsv")
    np.testing.assert_allclose(
        table.t, least_squares(edges(cohort)[kept], columns)[:, 1], atol=1e-3
    )
    people = pd.read_csv(copy.root / "prep/participants.tsv", sep="\t")[kept]
    options = {"covariates": "site", "categorical": "site", "family": "family_id"}
    found = bidsapp.compare(edges(cohort)[kept], people, "diagnosis", **options)
    np.testing.assert_allclose(table.robust_t, found.table.robust_t, atol=1e-3)


def test_maps_of_three_groups_say_which_pair_differs(copy):
    copy.people(arm=["a", "b", "a", "b", "a", "c", "c", "c", "c", "c"])
    copy.run("group", "--compare", "arm", "--reference", "c", "--correction", "fdr", "--alpha", 0.2)
    pair = copy.map("*armOnA_stat-pair_desc-voxel_statmap").astype(int)
    sidecar = copy.sidecar("*armOnA_stat-pair_desc-voxel_statmap")
    pairs = sidecar["Comparison-arm"]["Contrasts"]["armOnA"]["Pairs"]
    assert pairs == {"1": "a - c", "2": "b - c"}
    own = np.array([copy.map(f"sub-{n + 1:02d}*stat-percent_desc-voxel_statmap") for n in range(N)])
    differences = np.array([own[0:5:2].mean(axis=0), own[1:5:2].mean(axis=0)]) - own[5:].mean(
        axis=0
    )
    effect = copy.map("*armOnA_stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(effect, np.choose(pair - 1, differences), atol=1e-4)
    clusters = copy.table("*armOnA_stat-clusters*.tsv")
    assert len(clusters)
    assert set(clusters.difference) <= set(pairs.values())


def test_a_treatments_effect_is_the_interaction_with_session(tmp_path):
    study = Study(tmp_path, n_volumes=60)
    for number in range(1, 9):
        study.add(f"0{number}", session="pre")
        study.add(f"0{number}", session="post", edge=2 * (number > 4))
    study.people(arm=["placebo"] * 4 + ["treated"] * 4, dose=[0, 1, 2, 3, 4, 5, 6, 7.5])
    flags = "participant", *BRIEF, "--atlas", study.atlas(), "--fixed-atlas", "--session-label"
    study.run(*flags, "pre").run(*flags, "post")
    study.run("group", "--compare", "arm:session", "session:dose", "--session-label", "pre", "post")
    pre, post = (
        np.arctanh(
            [
                study.table(f"sub-0{n}_ses-{ses}*connectome_relmat.tsv").to_numpy()[ABOVE]
                for n in range(1, 9)
            ]
        )
        for ses in ("pre", "post")
    )
    table = study.table("*contrast-armSession_stat-edges*.tsv")
    expected = least_squares(post - pre, np.arange(8) >= 4)
    np.testing.assert_allclose(table[["effect", "t"]], expected, rtol=1e-3, atol=1e-3)
    assert table.difference[27] == "(treated - placebo) × (ses-post - ses-pre)"
    np.testing.assert_allclose(table["mean_treated ses-post"], post[4:].mean(axis=0), atol=1e-4)
    slopes = least_squares(post - pre, [0, 1, 2, 3, 4, 5, 6, 7.5])[:, 0]
    np.testing.assert_allclose(
        study.table("*sessionDose_stat-edges*.tsv").effect, slopes, atol=1e-4
    )


def test_an_atlas_of_networks_is_not_clustered_again(tmp_path):
    study, names = Study(tmp_path, n_volumes=60), ["Cont", "Default", "Limbic", "Vis"]
    for number in range(1, 7):
        study.add(f"0{number}")
    atlas = study.people(group=list("aaabbb")).atlas((OCTANTS + 1) // 2)
    rows = [f"{number}\t{name}\n" for number, name in enumerate(names, 1)]
    atlas.with_suffix(".tsv").write_text("".join(["index\tname\n", *rows]))
    study.run("participant", *BRIEF, "--atlas", atlas, "--fixed-atlas")
    study.run("group", "--compare", "group")
    pairs, table = (study.table(f"*stat-{stat}_*.tsv") for stat in ("networkpairs", "edges"))
    assert pairs.network.tolist() == table.parcel.tolist()
    np.testing.assert_allclose(pairs.effect, table.effect, atol=1e-5)


def test_one_scan_under_two_labels_is_named(tmp_path, run):
    study = Study(tmp_path, n_volumes=60)
    for number in range(1, 7):
        study.add(f"0{number}")
    shutil.copy(study.file("sub-02*bold.nii.gz"), study.file("sub-05*bold.nii.gz"))
    study.people(group=list("aaabbb"))
    study.run("participant", *BRIEF, "--atlas", study.atlas(), "--fixed-atlas")
    printed = run(study.root / "prep", study.out, "group", "--compare", "group", "--dry-run")
    assert "same scan under two labels: sub-02 and sub-05." in printed


def test_subgroups_share_a_folder(copy, run):
    command = copy.root / "prep", copy.out, "group", "--participant-label"
    run(*command, "01", "02")
    assert "another --atlas-name" in run(*command, "06", "07", code=73)
    run(*command, "06", "07", "--atlas-name", "patients")
    first, second = (
        copy.table(f"*atlas-{name}*connectome_relmat.tsv") for name in ("majority", "patients")
    )
    assert first.iloc[6, 7] < 0.3 < second.iloc[6, 7]


@pytest.mark.parametrize("apart", [False, True])
def test_two_sessions_get_a_paired_test(apart, tmp_path):
    study, found = Study(tmp_path, n_volumes=60), []
    for session, edge in (("pre", 0), ("post", 1)):
        for name in ("01", "02", "03", "04", "05")[: 5 - edge]:
            study.add(name, session=session, edge=edge)
        own = [means(study.cleaned(f"0{n}"), OCTANTS.ravel()) for n in range(1, 5)]
        found.append([np.arctanh(np.corrcoef(one)[ABOVE]) for one in own])
    for chosen in (["pre"], ["post"]) if apart else (["pre", "post"],):
        flags = "--atlas", study.atlas(), "--fixed-atlas", "--session-label", *chosen
        study.run("participant", *BRIEF, *flags)
    study.run("group", "--compare", "session", "--session-label", "pre", "post")
    table, expected = (
        study.table("*contrast-session_stat-edges*.tsv"),
        stats.ttest_rel(*found[::-1]),
    )
    np.testing.assert_allclose(table[["t", "p"]], np.transpose(expected), rtol=0.02, atol=0.01)
    assert "Only one session has sub-05" in study.notes("*contrast-session_stat-summary")
    for session in ("pre", "post") if apart else ():
        study.run("group", "--session-label", session, "--atlas-name", "ours")
    assert len(list(study.out.rglob("*atlas-oursSesPost*connectome*.tsv"))) == apart


def test_a_paired_test_is_adjusted_for_the_change_in_motion(tmp_path):
    study, changes = Study(tmp_path, n_volumes=60), np.array([0, 0.1, 0.3, 0.2, 0.4, 0.15])
    for number, change in enumerate(changes, 1):
        study.add(f"0{number}", session="pre", fd=0.1)
        study.add(f"0{number}", session="post", fd=0.1 + change, edge=4 * change)
    flags = "participant", *BRIEF, "--atlas", study.atlas(), "--fixed-atlas", "--session-label"
    study.run(*flags, "pre").run(*flags, "post")
    paired = "group", "--compare", "session", "--session-label", "pre", "post"
    study.run(*paired, "--covariate", "mean_fd")
    pre, post = (
        np.arctanh(
            [
                study.table(f"sub-0{n}_ses-{ses}*connectome_relmat.tsv").iloc[6, 7]
                for n in range(1, 7)
            ]
        )
        for ses in ("pre", "post")
    )
    expected = stats.linregress(changes, post - pre)
    row = study.table("*contrast-session_stat-edges*.tsv").iloc[-1]
    assert row.effect == pytest.approx(expected.intercept, abs=1e-4)
    assert row.t == pytest.approx(expected.intercept / expected.intercept_stderr, abs=1e-3)
    assert abs(row.effect - np.mean(post - pre)) > 0.3


def test_unlike_amounts_are_warned_of_and_own_parcels_refused(tmp_path, run):
    study = Study(tmp_path, n_volumes=60)
    for number in range(1, 7):
        study.add(f"0{number}")
    study.people(group=["a"] * 3 + ["b"] * 3)
    study.run("participant", *BRIEF, *WARD, "--participant-label", "01")
    command = study.root / "prep", study.out, "group", "--compare", "group"
    assert "with an --atlas" in run(*command, code=2)
    fixed = "participant", *BRIEF, "--atlas", study.atlas(), "--fixed-atlas", "--participant-label"
    study.run(*fixed, "01", "02", "03").run(*fixed, "04", "05", "06", "--max-time", 80)
    printed = run(*command)
    assert "differ in amount of data (n_volumes of a: 60; b: 40" in printed
    assert "were kept (the defaults in sub-01, sub-02, sub-03; --max-time 80 in sub-04" in printed


@pytest.mark.parametrize("shared", [False, True])
def test_a_misplaced_participant_is_flagged(shared, tmp_path):
    study = Study(tmp_path, n_volumes=100)
    for number in range(1, 7):
        labels = np.roll(OCTANTS, (2, 2, 1), (0, 1, 2))[::-1] if number == 3 else OCTANTS
        study.add(f"0{number}", labels=labels, edge=3)
    flags = ("--atlas", study.atlas(), "--fixed-atlas") if shared else WARD
    study.run("participant", *BRIEF, *flags).run("group", "--no-split-half")
    assert "of sub-03 disagree with everyone else's" in study.notes("tpl*")
    rows = pd.Series((study.out / "group.html").read_text().split("<tr>"))
    assert rows[rows.str.contains(">outlier<")].str.extract(r"(sub-\d+)")[0].tolist() == ["sub-03"]
