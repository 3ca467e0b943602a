"""What users stored with a release opens whole."""

import json
import re
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import bidsapp
from bidsapp.models.core.options import Number
from bidsapp.models.registry import ADAPTATION, METHODS
from tests.releases.freeze import ATLAS, FINISHED, KILLED, LEARNED_ATLAS
from tests.support import assert_valid_bids, follow_advice, one, snapshot, table_of, values_of


def without_pages(files):
    return {name: content for name, content in files.items() if not name.endswith(".html")}


def test_the_same_commands_find_their_results_finished_and_render_them(stored, release, run):
    before = snapshot(stored / "results")
    for words in release["finished"].values():
        assert "0 made" in run(release["input"], "results", *words)
    assert without_pages(snapshot(stored / "results")) == before
    n_atlases = sum(words[0] == "group" for words in release["finished"].values())
    for name, n_results in (("sub-01", 9), ("sub-02", 1), ("group", n_atlases)):
        page = (stored / f"results/{name}.html").read_text()
        assert page.count("<section") == n_results
        assert "Methods, to paste into a paper" in page
        assert "data:image/png" in page


def test_results_in_atlases_are_found_finished(stored, release, run):
    if "with_atlases" not in release:
        pytest.skip("this release's archive has none")
    before = snapshot(stored / "atlases")
    for words in release["with_atlases"].values():
        assert "0 made" in run(release["input"], "atlases", *words)
    assert without_pages(snapshot(stored / "atlases")) == before


def test_a_comparison_is_found_finished_and_leads_its_page(stored, release, run):
    if "compared" not in release:
        pytest.skip("this release compared nobody")
    before = snapshot(stored / "compared")
    for words in release["compared"].values():
        assert "0 made" in run(release["cohort"], "compared", *words)
    assert without_pages(snapshot(stored / "compared")) == before
    page = (stored / "compared/group.html").read_text()
    assert page.index("patient - control") < page.index("6 participants share")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("participant", ["--option", "alpha=3"], "alpha was 1.0 and is now 3"),
        ("participant", ["--n-sweeps", "7"], r"n_sweeps was (20|null) and is now 7"),
        ("participant", ["--dummy-scans", "2"], "dummy_scans was null and is now 2"),
        ("participant", ["--mask", ATLAS], "dseg.nii.gz changed"),
        ("options", slice(-2), "n_sweeps was 8"),
    ],
)
def test_another_command_is_still_refused(name, change, message, stored, release, run):
    words = release["finished"][name]
    words = words[change] if isinstance(change, slice) else words + change
    assert re.search(message, run(release["input"], "results", *words, code=73))


def test_the_group_combines_old_and_new_results(stored, release, run):
    command, out = (release["input"], "results"), stored / "results"
    old_atlas = values_of(stored / ATLAS)
    run(*command, *FINISHED["participant"], "--participant-label", "03", "--overwrite")
    run(*command, "group", "--method", "caesar", "--n-parcels", "4", "--atlas-name", "Mixed")
    sidecar = json.loads(one(out, "*atlas-Mixed*_dseg.json").read_text())
    assert sidecar["Participants"] == ["01", "02", "03"]
    atlas = values_of(one(out, "*atlas-Mixed*_dseg.nii.gz"))
    assert adjusted_rand_score(atlas[atlas > 0], old_atlas[atlas > 0]) > 0.4
    assert set(
        table_of(one(out, "*atlas-Mixed*pairedtest*.tsv")).query("arm == 'parcel'").n_participants
    ) == {3}
    assert one(out, "*atlas-Mixed*facesMinusHouses_stat-z_desc-ensemble*.gz")
    assert_valid_bids(out)


@pytest.fixture
def compared(stored, release):
    """The start of a command on the study of patients, and the flags that its people had."""
    if "compared" not in release:
        pytest.skip("this release compared nobody")
    return (release["cohort"], "compared"), release["compared"]


def test_old_and_new_results_of_one_atlas_and_cleaning_pool(compared, stored, run):
    command, steps = compared

    def each(column):
        paths = sorted(stored.glob("compared/sub-*/func/*stat-parceleffects_metrics.tsv"))
        return np.array([table_of(path)[column] for path in paths])

    before = each("atlas_percent")
    # The same weights, under another label.
    flags = [word.replace("d=faces - houses", "-houses + faces") for word in steps["adapted"]]
    run(*command, *flags, "--participant-label", "02", "05", "--overwrite")
    printed = run(*command, *steps["comparison"], "--overwrite")
    on_revisions = (
        "differ in the revision of the model that fitted them (revision 3 in sub-01, sub-03, "
        f"sub-04, sub-06; revision {ADAPTATION.revision} in sub-02, sub-05)"
    )
    assert on_revisions in printed
    assert "differ in the" not in printed.replace(on_revisions, "")
    # Another revision moves the boundaries, so only the effects in the atlas's own must stay.
    np.testing.assert_allclose(each("atlas_percent"), before, rtol=1e-3)
    people = table_of(one(stored / "compared", "tpl*stat-participants_metrics.tsv"))
    design = np.c_[people.diagnosis == "patient", people.age, np.ones(6)]
    expected = np.linalg.lstsq(design, each("percent"))[0][0]
    after = table_of(one(stored / "compared", "tpl*stat-parceleffects_metrics.tsv"))
    np.testing.assert_allclose(after.effect, expected, rtol=1e-3)
    assert set(after.task_contrast) == {"d"}


@pytest.mark.parametrize(
    ("change", "aspect"),
    [
        (["--global-signal"], "cleaning"),
        (["--mask", ATLAS], "the mask"),
        (["--atlas", ATLAS, "--atlas-name", "HierarchicalCaesar"], "the atlas"),
        (["--contrast", "d=houses - faces"], "the weights of contrast d"),
    ],
)
def test_old_and_new_results_that_differ_are_refused_and_mended(change, aspect, compared, run):
    command, steps = compared
    flags = steps["adapted"][:-2] if "--contrast" in change else steps["adapted"]
    run(*command, *flags, *change, "--participant-label", "02", "--overwrite")
    printed = run(*command, *steps["comparison"], "--overwrite", code=65)
    assert f"differ in {aspect}" in printed
    # That release kept only the name of an atlas outside the datasets.
    name = LEARNED_ATLAS.rpartition("/")[2]
    (words,) = follow_advice(printed.replace(f"--atlas {name}", f"--atlas {LEARNED_ATLAS}"))
    assert words[3:6] == ["--participant-label", "02", "--task-id"]
    run(*command, *steps["comparison"], "--overwrite")


def test_old_results_of_two_versions_of_a_learned_atlas_are_refused(compared, stored, run):
    command, steps = compared
    path = one(stored / "compared", "sub-03*record.json")
    record = json.loads(path.read_text())
    record["Inputs"][LEARNED_ATLAS.rpartition("/")[2].replace("dseg", "probseg")] = "0" * 64
    path.write_text(json.dumps(record))
    assert re.search("the atlas .* in sub-03", run(*command, *steps["comparison"], code=65))


@pytest.mark.filterwarnings("ignore:An earlier release")
def test_every_releases_results_load(stored, release):
    study = bidsapp.load_results(stored / "results")
    assert (study.seg, list(study.participants.index)) == ("individualConsensusCaesar", ["sub-01"])
    runs = [table_of(path) for path in stored.glob("results/sub-01/*/*individual*-mean_*.tsv")]
    matrices = list(stored.glob("results/sub-01/*/*individual*-connectome_desc-atlas_relmat.tsv"))
    expected = table_of(matrices[0]) if matrices else pd.concat(runs).corr()
    np.testing.assert_allclose(study.connectomes[0], expected, atol=1e-5)
    assert study.sizes.to_numpy().sum() == pytest.approx(1, abs=1e-5)
    own = bidsapp.load_results(stored / "results", seg="caesar")
    assert own.labels("03").shape == (6, 7, 4)
    if "compared" in release:
        study = bidsapp.load_results(stored / "compared")
        assert study.participants.diagnosis.tolist() == ["control"] * 3 + ["patient"] * 3
        assert study.effects["d"].shape == study.sizes.shape == (6, len(study.parcels))


def test_an_old_atlas_is_adapted_with_its_covariance(stored, release, run):
    run(release["input"], "new", *FINISHED["adapted"])
    atlas, own = values_of(stored / ATLAS), values_of(one(stored / "new", "*_dseg.nii.gz"))
    assert (own == atlas)[atlas > 0].mean() > 0.6
    sidecar = json.loads(one(stored / "new", "*_dseg.json").read_text())
    assert sidecar["Fitted"]["covariance"] == "the atlas's"


@pytest.mark.parametrize("name", KILLED)
def test_a_killed_fit_resumes(name, stored, release, run):
    if name not in release["killed"]:
        pytest.skip("this release did not offer it")
    out = stored / "killed" / name
    printed = run(release["input"], out, *release["killed"][name])
    assert "Resuming after round" in printed
    assert "afresh" not in printed
    assert not list(out.rglob("*.npz"))
    path = one(out, "tpl*_dseg.nii.gz" if name == "hierarchical" else "*_dseg.nii.gz")
    resumed = values_of(path)
    run(release["input"], out, *release["killed"][name], "--overwrite")
    whole = values_of(path)
    # Where the model has changed since, the chains go on under the new one.
    assert adjusted_rand_score(resumed[whole > 0], whole[whole > 0]) > 0.6


def test_new_defaults_options_and_models_keep_old_work_and_say_so(
    stored, release, run, monkeypatch
):
    @dataclass(frozen=True)
    class Later(METHODS["caesar"].options):
        alpha: Annotated[float, Number()] = 0.5
        novelty: bool = True

    command = release["input"], "results", *release["finished"]["participant"]
    run(release["input"], "today", *KILLED["caesar"])
    later = replace(METHODS["caesar"], options=Later, n_chains=5, revision=99)
    monkeypatch.setitem(METHODS, "caesar", later)
    for printed in (run(*command), run(release["input"], "today", *KILLED["caesar"])):
        assert "0 made" in printed
        assert re.search("earlier model of caesar and other defaults .*n_chains, alpha", printed)
    assert "novelty was null and is now false" in run(
        *command, "--option", "novelty=false", code=73
    )
    assert "An earlier model made the parcels of sub-01, sub-02, sub-03" in run(
        *command[:2], *release["finished"]["consensus"], "--overwrite"
    )
    assert "Resuming" in run(release["input"], "killed/caesar", *release["killed"]["caesar"])


def test_users_are_told_of_wrong_numbers_in_stored_results(stored, release, run):
    if "with_atlases" not in release or "compared" in release:
        pytest.skip("only release 0.2.0 wrote a wrong percent")
    command = release["input"], "atlases", *release["with_atlases"]["fixed"]
    said = run(*command), (stored / "atlases/sub-01.html").read_text()
    for text in (*said, run(*command[:2], "group", "--overwrite")):
        assert "percent signal change is wrong" in text
        assert "coverage is wrong" in text
    run(*command, "--overwrite")
    assert "is wrong" not in run(*command)


def test_a_comparison_may_have_the_label_of_the_groups_task_contrast(compared, stored, run):
    command, _ = compared
    assert list(stored.glob("compared/tpl*/func/*_contrast-d_*"))
    run(*command, "group", "--compare", "d=diagnosis", "--dry-run")


def test_users_are_told_to_make_a_stored_comparison_again(compared, stored, run):
    command, steps = compared
    page = stored / "compared/group.html"
    faults = "results were alike", "777 for a", "Levels for", "F beside female", "were too low in"
    lines = run(*command, *steps["comparison"]).splitlines()
    of_comparison = " ".join(line for line in lines if " contrast-diagnosis: " in line)
    for text in (of_comparison, page.read_text()):
        assert [text.count(fault) for fault in faults] == [1] * len(faults)
        assert "Add --overwrite to make it anew" in text
    assert "up to date, skipped" in of_comparison
    assert all(" contrast-diagnosis: " in line for line in lines if "777 for a" in line)
    run(*command, *steps["comparison"], "--overwrite")
    assert "777 for a" not in run(*command, *steps["comparison"]) + page.read_text()


def test_each_participant_is_named_with_their_own_faults(compared, stored, run):
    command, _ = compared
    for subject, version in (("02", "0.1.0"), ("03", "0.2.0"), ("05", "0.2.0")):
        path = one(stored / "compared", f"sub-{subject}*record.json")
        record = json.loads(path.read_text())
        record["Summary"]["version"] = version
        path.write_text(json.dumps(record))
    with pytest.warns(UserWarning, match="An earlier release") as caught:
        bidsapp.load_results(stored / "compared")
    printed = run(*command, "group", "--overwrite", "--dry-run")
    for messages in ([str(warning.message) for warning in caught], printed.splitlines()):
        first, second = (text for text in messages if "An earlier release made the" in text)
        assert "results of sub-02, such as" in first
        assert "results of sub-03, sub-05, such as" in second
        assert ["twice alpha" in text for text in (first, second)] == [False, True]
