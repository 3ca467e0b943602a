"""Each field of the specification is honoured, or refused by name.

test_models.py has the known answers for X, HRF, Transformations, Options and contrasts.
"""

import copy
import json

import numpy as np
import pytest

from bidsapp.bids.stats_models.departures import (
    at_participant_level,
    require_separate_runs,
    why_skipped,
)
from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.errors import DataError
from tests.bids.stats_models.nodes import BOTH, FACTOR, t_contrast
from tests.octants import WARD, Study

WHOLE = {
    "Name": "whole",
    "BIDSModelVersion": "1.0.0",
    "Description": "Every required field, and nothing that is not done as written.",
    "Input": {"task": ["a"]},
    "Nodes": [
        {
            "Level": "Run",
            "Name": "run",
            "GroupBy": ["run", "subject"],
            "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": [FACTOR]},
            "Model": {
                "Type": "glm",
                "X": [*BOTH, 1],
                "HRF": {"Variables": BOTH, "Model": "spm"},
                "Options": {"Aggregate": "none", "Mask": {"desc": ["brain"]}},
            },
            "Contrasts": [t_contrast("d", **{BOTH[0]: "1/2", BOTH[1]: -0.5}) | {"Test": "t"}],
            "DummyContrasts": {"Contrasts": BOTH[:1], "Test": "pass"},
        },
        {
            "Level": "Subject",
            "Name": "subject",
            "GroupBy": ["subject", "contrast"],
            "Model": {"Type": "meta", "X": [1]},
            "DummyContrasts": {"Test": "t"},
        },
        {
            "Level": "Dataset",
            "Name": "all",
            "GroupBy": ["contrast"],
            "Model": {"Type": "glm", "X": [1]},
            "DummyContrasts": {"Test": "t"},
        },
    ],
    "Edges": [
        {"Source": "run", "Destination": "subject"},
        {"Source": "subject", "Destination": "all"},
    ],
}


def saved(folder, changes):
    """Write WHOLE with other values at some paths, such as `Nodes.0.Level`; None removes one."""
    content = copy.deepcopy(WHOLE)
    for path, value in changes.items():
        *parents, last = path.split(".")
        place = content
        for key in parents:
            place = place[int(key) if key.isdigit() else key]
        place[last] = value
        if value is None:
            del place[last]
    (folder / "model.json").write_text(json.dumps(content))
    return folder / "model.json"


def test_a_whole_model_departs_in_nothing(tmp_path):
    model = StatsModel.read(saved(tmp_path, {}))
    assert not list(at_participant_level(model, n_runs=2, n_tasks=1))
    assert why_skipped(model, model.nodes[2], "a") is None
    assert model.run.contrasts()[0].weights == {BOTH[0]: 0.5, BOTH[1]: -0.5}


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("BIDSModelVersion", "2.0.0", "BIDSModelVersion 2.0.0"),
        ("Inputs", {"task": ["b"]}, "Inputs in the model.*'Input'"),
        ("Edges.1.Filters", {"task": ["b"]}, "Filters in an edge.*'Filter'"),
        ("Edges.1.Filter", ["d"], "a Filter that is no object"),
        ("Edges.1.Source", "subjects", "Source 'subjects'"),
        ("Edges.1.Destination", "group", "Destination 'group'"),
        ("Nodes.2.Level", "Group", "Level Group"),
        ("Nodes.2.Name", "run", "Name run for two nodes"),
        ("Nodes.2.Model.Type", "lmm", "Type lmm"),
        ("Nodes.2.Model.Formulas", "1 + age", "Formulas in node 'all'"),
        ("Nodes.0.Model.Type", "meta", "Type meta in node 'run'"),
        ("Nodes.0.Model.Formula", "1 + a", "Formula in node 'run'"),
        ("Nodes.0.Model.X", None, "Model.X of node 'run'"),
        ("Nodes.0.Model.VarianceComponents", [{}], "VarianceComponents"),
        ("Nodes.0.Transformations.Transformer", "bidspm", "Transformer bidspm"),
        ("Nodes.0.Model.HRF.Model", "fir", "Model.HRF"),
        ("Nodes.0.Model.HRF.Parameters", {"delay": 5}, "Model.HRF"),
        ("Nodes.0.Model.HRF.Variables", ["trail_type.a"], "'trail_type.a' in HRF.Variables"),
        ("Nodes.0.Model.Options.ReplaceVariables", {"a": "b"}, "ReplaceVariables"),
        ("Nodes.0.Model.Options.Aggregate", "pca", "Aggregate"),
        ("Nodes.0.Contrasts.0.Name", BOTH[0], "for two contrasts"),
        ("Nodes.0.Contrasts.0.ConditionList", [BOTH[0]] * 2, "without repeats"),
        ("Nodes.0.Contrasts.0.Weights", [[1, 0], [0, 1]], "one of its Weights"),
    ],
)
def test_what_refuses_the_model(path, value, named, tmp_path):
    with pytest.raises(DataError, match=named):
        StatsModel.read(saved(tmp_path, {path: value}))


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("Authors", ["us"], "Authors in the model was not used"),
        ("Nodes.0.Contrasts.0.Test", "F", "Test F in node 'run' (d)"),
        ("Nodes.0.Model.X", BOTH, "has no 1"),
        ("Nodes.0.Model.Options.Mask", {"label": ["GM"]}, "The Mask"),
        ("Nodes.2.Model.Software", {"SPM": {"a": 1}}, "Software settings"),
        ("Nodes.1.Model.Type", "glm", "Type glm of node 'subject'"),
        ("Nodes.1.Model.Formula", "1 + run", "node 'subject' was skipped"),
        ("Nodes.1.Model.Options", {"Aggregate": "mean"}, "node 'subject' was skipped"),
        ("Nodes.1.GroupBy", ["subject"], "node 'subject' was skipped"),
        ("Nodes.1.GroupBy", ["subject", "contrast", "session"], "not run for each session"),
        ("Edges.0.Filter", {"run": [1]}, "all runs were averaged"),
    ],
)
def test_what_the_participant_level_names(path, value, named, tmp_path):
    (remark,) = at_participant_level(StatsModel.read(saved(tmp_path, {path: value})), 2, 1)
    assert named in remark


def test_runs_and_tasks_that_the_model_would_treat_otherwise(tmp_path):
    model = StatsModel.read(saved(tmp_path, {"Nodes": WHOLE["Nodes"][::2], "Edges": None}))
    assert "no Subject node" in " ".join(at_participant_level(model, 2, 1))
    assert not list(at_participant_level(model, 1, 1))
    model = StatsModel.read(saved(tmp_path, {"Nodes.0.GroupBy": ["subject", "session"]}))
    assert "did not average the tasks" in " ".join(at_participant_level(model, 1, 2))
    require_separate_runs(model, [{"ses": "1"}, {"ses": "2"}])
    with pytest.raises(DataError, match="GroupBy of node 'run' joins several runs"):
        require_separate_runs(model, [{"ses": "1"}, {"ses": "1"}])


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("Nodes.2.Model.Type", "meta", "Type meta"),
        ("Nodes.2.Model.HRF", {"Variables": [], "Model": "spm"}, "Model.HRF"),
        ("Nodes.2.Model.Options", {"Mask": {"label": ["GM"]}}, "Model.Options"),
        ("Nodes.2.GroupBy", [], "combines several contrasts"),
        ("Nodes.2.GroupBy", ["contrast", "session"], "cannot go by session"),
        ("Nodes.2.DummyContrasts.Test", "F", "no t contrast"),
        ("Nodes.1.Model.X", [1, "run"], "builds on node 'subject'"),
        ("Edges.1.Filter", {"task": ["b"]}, "for task b, not for a"),
        ("Edges.0.Filter", {"task": ["b"]}, "for task b, not for a"),
        ("Edges.1.Filter", {"contrast": []}, "let no contrast through"),
        ("Edges.1.Filter", {"direction": ["AP"]}, "cannot go by direction"),
    ],
)
def test_what_skips_a_dataset_node(path, value, named, tmp_path):
    model = StatsModel.read(saved(tmp_path, {path: value}))
    assert named in why_skipped(model, model.nodes[2], "a")


def test_a_formula_alone_the_input_and_what_cleaning_adds(tmp_path, run):
    study, ages = Study(tmp_path, n_volumes=80), [20, 31, 45, 27, 52, 38]
    for number, age in enumerate(ages, 1):
        study.add(f"0{number}", gain=age / 30)
    study.people(age=ages)
    folders, quick = (tmp_path / "prep", study.out), ("--no-split-half", "--outputs", "essential")
    first = *folders, "participant", *WARD, *quick, "--model", saved(tmp_path, {})
    assert "The cleaning" not in run(*first, "--denoise-strategy", "none", "--dry-run")
    assert "The cleaning (motion) added a filter, rot_x" in run(*first)

    changes = {"Nodes.2.Model": {"Type": "glm", "Formula": "1 + age"}}
    changes["Input.subject"] = ["01", "02", "03", "04", "05"]
    changes["Edges.1.Filter"] = {"task": ["a"], "contrast": ["d"]}
    run(*folders, "group", *quick, "--model", saved(tmp_path, changes))
    own = [study.map(f"sub-0{n}*contrast-d_stat-percent_desc-voxel_statmap") for n in range(1, 6)]
    slope = np.linalg.lstsq(np.c_[ages[:5], np.ones(5)], np.array(own))[0][0]
    found = study.map("*allAgeOnD_stat-effect_desc-voxel_statmap")
    np.testing.assert_allclose(found, slope, atol=1e-5)

    changes |= {"Nodes.2.Name": "meta", "Edges.1.Destination": "meta", "Nodes.2.Model.Type": "meta"}
    printed = run(*folders, "group", *quick, "--model", saved(tmp_path, changes))
    assert "node 'meta' was skipped: Type meta" in printed
    assert not list(study.out.rglob("*contrast-meta*"))
