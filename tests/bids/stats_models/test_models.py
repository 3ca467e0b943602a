"""Models of the kinds that are published, and faults that users of FitLins have reported."""

import inspect

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bidsapp.bids.inputs.events import read_events
from bidsapp.bids.stats_models import gaps
from bidsapp.bids.stats_models.formulas import design_matrix
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.bids.stats_models.nodes import Node
from bidsapp.bids.stats_models.regressors import model_events
from bidsapp.config import GlmConfig
from bidsapp.errors import DataError
from tests.bids.stats_models.nodes import BOTH, CONVOLVE, FACTOR, node, saved, step, t_contrast
from tests.layouts import MOTION
from tests.octants import OCTANTS, WARD, Study
from tests.support import table_of


def regressors(folder, run, table, times):
    pd.DataFrame(table).to_csv(path := folder / "events.tsv", sep="\t", index=False, na_rep="n/a")
    model = StatsModel.read(saved(folder, run))
    return model_events(model, path, None, times, times[1] - times[0]).events.regressors(times)


@given(
    st.lists(
        st.tuples(st.floats(-8, 70), st.sampled_from([0, 0.05, 0.5, 3, 20]), st.floats(1, 9)),
        min_size=3,
        max_size=3,
    ),
    st.sampled_from([0, 0.37, 1, 5]),
    st.sampled_from([0.72, 2]),
    st.sampled_from(["spm", "glover+derivative", "spm+derivative+dispersion"]),
    st.sampled_from(["Convolve", "HRF", "both", "implicit", "dense", "renamed"]),
)
def test_a_model_and_our_flags_give_the_same_regressors(
    tmp_path_factory, rows, start, t_r, response, how
):
    folder, times = tmp_path_factory.mktemp("model"), start + t_r * np.arange(120)
    table = pd.DataFrame(rows, columns=["onset", "duration", "gain"]).round(3)
    table = table.assign(trial_type=list("aba"), gain=table.gain + np.array([0, 10, 20]))
    x, (name, *extras) = [*BOTH, "gain"], response.split("+")
    convolve = {"Name": "Convolve", "Input": x, "Model": name} | {k.title(): True for k in extras}
    steps = [FACTOR] * (how != "implicit") + [{"Name": "Demean", "Input": "gain"}]
    if how == "renamed":
        steps += [
            {"Name": "Rename", "Input": a, "Output": b} for a, b in (("gain", "g"), ("g", "gain"))
        ]
    steps += [{"Name": "ToDense", "Input": x}] * (how == "dense") + [convolve] * (how != "HRF")
    hrf = {"HRF": {"Variables": x, "Model": response}} if how in ("HRF", "both") else {}
    theirs = regressors(folder, node("Run", [f"{one}*" for one in x], steps, hrf), table, times)
    settings = GlmConfig(modulators=("gain",), response=response)
    ours = read_events(folder / "events.tsv", 120 * t_r, settings).events.regressors(times)
    assert {name.removeprefix("trial_type.") for name in theirs} == ours.keys()
    for name, column in theirs.items():
        np.testing.assert_allclose(column, ours[name.removeprefix("trial_type.")], atol=1e-8)


@pytest.mark.parametrize(
    ("steps", "x", "expected"),
    [
        ([], "hit", [1, 0, 1, 0]),
        ([{"Name": "Factor", "Input": "hit"}], "hit.False", [0, 1, 0, 0]),
        ([{"Name": "Factor", "Input": "mixed"}], "mixed.2", [0, 1, 0, 1]),
        ([{"Name": "factor", "Input": "level"}], "level.2", [0, 0, 1, 1]),
        ([{"Name": "AND", "Input": ["mixed==2", "level == 2"], "Output": "x"}], "x", [0, 0, 0, 1]),
        ([{"Name": "Or", "Input": ["mixed.go", "mixed.lost"], "output": ["x"]}], "x", [1, 0, 0, 0]),
        (
            [{"Name": "Threshold", "Input": "level", "Binarize": True, "Output": "x"}],
            "x",
            [1, 0, 1, 1],
        ),
        (
            [{"Name": "Scale", "Input": "level", "Description": "z"}],
            "level",
            [-2, 0, 1, 1] / np.sqrt(3),
        ),
    ],
)
def test_transformations(steps, x, expected, tmp_path):
    table = {"onset": [0, 10, 20, 30], "duration": 10, "hit": [True, False, True, None]}
    table |= {"mixed": ["go", 2, None, 2], "level": [1, None, 2, 2]}
    found = regressors(tmp_path, node("Run", [x], steps), table, np.arange(20) * 2.0)
    np.testing.assert_allclose(found[x][::5], expected)


@pytest.mark.parametrize(
    ("steps", "x", "expected"),
    [
        ([step("Filter", "rt", By="kind", Query="kind == 'go'")], "rt", [0, 0, 6, 2]),
        ([step("Split", "rt", By="kind")], "rt.kind[go]", [0, 0, 6, 2]),
        ([step("Split", "gain", By="side")], "gain.side[left]", [0, 0, 3, 0]),
        ([step("Product", ["rt", "kind.go"], Output="x")], "x", [0, 0, 6, 2]),
        ([step("And", ["rt", "kind.go"], Output="x")], "x", [0, 0, 1, 1]),
        ([step("Sum", ["rt", "gain"], Output="x")], "x", [1, 6, 9, 6]),
        ([step("Demean", "rt")], "rt", [0, 0, 2, -2]),
        ([step("Scale", "rt", Rescale=False, ReplaceNa="before")], "rt", [-3, 1, 3, -1]),
        ([step("Assign", "rt", Target="kind.go", TargetAttr="duration")], "kind.go", [0, 0, 1, 1]),
        ([step("Lag", "rt", Order=0)], "rt", [0, 4, 4, 6]),
        ([step("Orthogonalize", "rt", Other="gain")], "rt", [0, 6, 9, 6]),
        ([step("Factor", "side", Constraint="drop_one")], "side.right", [0, 1, 0, 1]),
        ([step("Factor", "kin*")], "kind.go", [1, 0, 1, 1]),
        ([step("Sum", ["kind.*"], Output="x")], "x", [1, 1, 1, 1]),
        ([step("Product", ["rt", "gain"], Output="x", Dense=True)], "x", [0, 8, 18, 8]),
    ],
)
def test_a_missing_value_moves_no_other_to_the_wrong_event(steps, x, expected, tmp_path):
    table = {"onset": [0, 10, 20, 30], "duration": 10, "kind": ["go", "stop", "go", "go"]}
    table |= {"rt": [None, 4, 6, 2], "gain": [1, 2, 3, 4], "side": [None, "right", "left", "right"]}
    found = regressors(tmp_path, node("Run", [x], steps), table, np.arange(20) * 2.0)
    np.testing.assert_allclose(found[x][::5], expected, atol=1e-9)


def test_filters_that_would_pair_the_wrong_events_are_refused(tmp_path):
    table, times = {"onset": [0, 10, 20], "duration": 10, "rt": [1, 2, 3]}, np.arange(15) * 2.0
    table["gain"] = [6, 5, 4]
    steps = [
        step("Filter", "rt", Query="rt > 1"),
        step("Filter", "rt", By="gain", Query="gain > 4"),
    ]
    with pytest.raises(DataError, match="join conditions in one Query"):
        regressors(tmp_path, node("Run", ["rt"], steps), table, times)
    steps = [step("Filter", "rt", By="gain", Query="rt > 1 and gain > 4")]
    found = regressors(tmp_path, node("Run", ["rt"], steps), table, times)
    np.testing.assert_allclose(found["rt"][::5], [0, 2, 0])


def test_events_out_of_order_can_be_made_dense(tmp_path):
    table = {"onset": [20, 0], "duration": 10, "rt": [2, 3], "gain": [5, 7]}
    run = node("Run", ["x"], [step("Product", ["rt", "gain"], Output="x", Dense=True)])
    found = regressors(tmp_path, run, table, 1 + np.arange(20) * 2.0)
    np.testing.assert_allclose(found["x"][1::5], [21, 0, 10, 0], atol=1e-9)


def test_an_empty_variable_is_an_error_only_if_a_contrast_needs_it(tmp_path, run):
    study = Study(tmp_path, n_volumes=60).add()
    table = table_of(path := study.file("*events.tsv")).assign(distance=np.nan, turn=1)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    command = tmp_path / "prep", study.out, "participant", *WARD, "--dry-run", "--model"

    def model(turn):
        first = step("And", ["trial_type==a", f"turn=={turn}"], Output="first")
        steps = [first, step("Demean", "distance"), step("Convolve", ["first", "distance"])]
        x = ["first", "distance", "trail_type.*"]
        return saved(tmp_path, node("Run", x, steps, Contrasts=[t_contrast("one", first=1)]))

    assert "No event has 'turn==a'. Correct" in run(*command, model("a"), code=65)
    assert "names distance, trail_type.*, which these runs lack" in run(*command, model(1))


@pytest.mark.parametrize("name", gaps.STEPS)
def test_pybids_still_has_the_private_parts_that_are_overridden(name):
    """If this fails for a new pybids, mend gaps.py before raising the cap in pyproject.toml."""
    ours = gaps.STEPS[name]
    (theirs,) = ours.__bases__
    assert all(hasattr(theirs, key) for key in vars(ours) if not key.startswith("__"))
    assert "self._transform(" in inspect.getsource(theirs.transform)
    accepted = inspect.signature(theirs._transform).parameters
    passed_on = inspect.signature(ours._transform).parameters
    assert passed_on.keys() - {"options"} <= accepted.keys()
    assert "options" in passed_on or passed_on.keys() == accepted.keys()


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ({"X": [1, "group"], "Formula": "0 + C(group)"}, ["group.a", "group.b"]),
        ({"X": ["group", "age", 1]}, ["1", "group.b", "age"]),
        ({"Formula": "~ group * age"}, ["1", "group.b", "age", "group.b:age"]),
        ({"Formula": "group.a:age + group.b:age - 1"}, ["group.a:age", "group.b:age"]),
    ],
)
def test_formulas(model, names):
    table = pd.DataFrame({"group": list("aab"), "age": [2, 3, 5]})
    columns = design_matrix(Node(None, "", {"Model": model}), table, "")
    plain = {"1": [1, 1, 1], "group.a": [1, 1, 0], "group.b": [0, 0, 1], "age": [2, 3, 5]}
    assert {name: column.tolist() for name, column in columns.items()} == {
        name: np.prod([plain[part] for part in name.split(":")], axis=0).tolist() for name in names
    }


def percent(study, label):
    found = study.map(f"sub-01*contrast-{label}_stat-percent_desc-voxel_statmap")
    return found[OCTANTS.ravel() == 1].mean()


def test_a_run_node_with_motion_options_and_a_condition_that_one_run_lacks(tmp_path, run):
    study = Study(tmp_path).add(noise=0.1).add(run=2, noise=0.1)
    events = study.file("*run-2_events.tsv")
    events.write_text(events.read_text() + "200\t0\tmiss\nn/a\tn/a\tmiss\n")
    options = {"Description": "", "HighPassFilterCutoffHz": 0.005, "Mask": {"desc": ["brain"]}}
    x, extras = [*BOTH, "trial_type.miss"], {"Options": options, "Software": {"SPM": {}}}
    overall = {"Name": "any", "ConditionList": BOTH, "Weights": [[1, 0], [0, 1]], "Test": "F"}
    first = node("Run", [*x, *MOTION, "outlier*", 1], [FACTOR, CONVOLVE | {"Input": x}], extras)
    later = node("Subject", ["session", 1], Contrasts=[t_contrast("change", pre=-1, post=1)])
    model = saved(tmp_path, first | {"Contrasts": [overall]}, later, Description="")
    printed = run(tmp_path / "prep", study.out, "participant", *WARD, "--model", model)
    for said in ("Test F in node 'run' (any)", "'subject' was skipped", "No map was made of rot_x"):
        assert said in printed
    assert "1 rows of sub-01_task-a_run-2_events.tsv have no onset" in printed
    found = [percent(study, f"trialType{name}") for name in ("A", "B", "Miss")]
    assert found == pytest.approx([2, 1, 0], abs=0.1)
    assert study.sidecar("*dseg")["Settings"]["cleaning.band_pass"] == [0.005, None]


def test_the_obsolete_steps_and_conditions(tmp_path, run):
    study = Study(tmp_path).add(noise=0.1)
    contrast = {"Name": "d", "ConditionList": BOTH, "weights": [1, -1], "type": "T"}
    first = {"Level": "run", "Transformations": [FACTOR, CONVOLVE], "Model": {"X": BOTH}}
    first |= {"Contrasts": [contrast], "DummyContrasts": {"Conditions": BOTH[1:], "Type": "t"}}
    command = tmp_path / "prep", study.out, "participant", *WARD, "--no-split-half", "--model"
    run(*command, saved(tmp_path, Steps=[first, {"Level": "dataset", "DummyContrasts": ["d"]}]))
    assert [percent(study, "d"), percent(study, "trialTypeB")] == pytest.approx([1, 1], abs=0.1)
    assert not list(study.out.rglob("*trialTypeA*"))
    contrast["ConditionList"] = ["a", "b"]
    assert "'a', which is not in its Model.X" in run(*command, saved(tmp_path, first), code=65)


def test_dataset_nodes_run_as_comparisons(tmp_path, run):
    study, ages = Study(tmp_path, n_volumes=80), [20, 31, 45, 27, 52, 38, 33]
    for number in range(1, 8):
        study.add(f"0{number}", gain=1 + (number > 3))
    study.people(sex=list("MMMFFFF"), age=ages)
    steps = [{"Name": "Factor", "Input": "sex"}, {"Name": "Demean", "Input": "age", "Output": "dm"}]
    difference = t_contrast("fm", **{"sex.M": -1, "sex.F": 1})
    later = {
        "each": node(
            "Dataset", GroupBy=["contrast", "sex"], Contrasts=[t_contrast("neg", **{"1": -1})]
        ),
        "adjusted": node("Dataset", ["sex.M", "sex.F", "dm"], steps, Contrasts=[difference]),
        "across": node("Dataset", BOTH, Contrasts=[t_contrast("d", **dict.fromkeys(BOTH, 1))]),
    }
    edges = [
        {"Source": "subject", "Destination": k, "Filter": {"contrast": BOTH[:1]}} for k in later
    ]
    nodes = node("Run", BOTH, [FACTOR, CONVOLVE]), node("Subject")
    edges.append({"Source": "run", "Destination": "subject"})
    model = saved(tmp_path, *nodes, *(v | {"Name": k} for k, v in later.items()), Edges=edges)
    study.run("participant", *WARD, "--no-split-half", "--model", model, "--outputs", "essential")
    printed = run(tmp_path / "prep", study.out, "group", "--no-split-half", "--model", model)
    assert "node 'across' was skipped: it combines several contrasts" in printed
    own = np.array(
        [study.map(f"sub-0{n}*TypeA_stat-percent_desc-voxel_statmap") for n in range(1, 8)]
    )
    z = -stats.norm.isf(stats.ttest_1samp(own[3:], 0, alternative="greater").pvalue)
    np.testing.assert_allclose(
        study.map("*eachFNegOnTrialTypeA_stat-z_desc-voxel_statmap"), z, 0.02, 0.01
    )
    slope = np.linalg.lstsq(np.c_[np.arange(7) > 2, ages, np.ones(7)], own)[0][0]
    found = study.map("*adjustedFmOnTrialTypeA_stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(found, slope, atol=1e-4)
    assert not list(study.out.rglob("*OnTrialTypeB*"))
    study.people(sex=list("MMMFFFF"), age=ages, home=list("abcadef"), bad=[0] * 6 + [1])
    flags = "--model", model, "--family", "home", "--exclude", "bad", "--overwrite"
    printed = run(tmp_path / "prep", study.out, "group", "--no-split-half", *flags)
    assert "in 6 participants from 5 families" in printed
    slope = np.linalg.lstsq(np.c_[np.arange(7) > 2, ages, np.ones(7)][:6], own[:6])[0][0]
    found = study.map("*adjustedFmOnTrialTypeA_stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(found, slope, atol=1e-4)


def test_a_level_in_a_run_without_timed_events_is_absent(tmp_path):
    table = {"onset": [np.nan], "duration": [1], "trial_type": ["a"]}
    run = node("Run", BOTH, [CONVOLVE])
    found = regressors(tmp_path, run, table, np.arange(30) * 2.0)
    assert not any(values.any() for values in found.values())
