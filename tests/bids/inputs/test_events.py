import json

import numpy as np
import pytest
from scipy import stats

from bidsapp.bids.inputs.events import read_events
from bidsapp.bids.inputs.timing import infer_start_time
from bidsapp.config import GlmConfig
from tests.support import DATA, needs_data, one, table_of, values_of

BRIEF = (
    "--participant-label",
    "01",
    "--method",
    "ward",
    "--n-parcels",
    "4",
    "--no-split-half",
    "--overwrite",
)


@pytest.fixture
def read(tmp_path):
    def read(*rows, **settings):
        (tmp_path / "events.tsv").write_text("".join(row.replace(" ", "\t") + "\n" for row in rows))
        return read_events(tmp_path / "events.tsv", 100, GlmConfig(**settings))

    return read


@needs_data
def test_every_public_table_is_read():
    paths = sorted(DATA.glob("events/**/*_events.tsv"))
    assert len(paths) > 19
    for path in paths:
        events, notes, *_ = read_events(path, 1000, GlmConfig())
        assert "at once" not in " ".join(notes), path
        assert np.isfinite([events.onsets, events.durations]).all(), path
    faces, gambles = (
        next(path for path in paths if name in path.parts) for name in ("ds000117", "ds005")
    )
    assert read_events(faces, 1000, GlmConfig(condition_column="stim_type")).events.names == {
        "FAMOUS",
        "UNFAMILIAR",
        "SCRAMBLED",
    }
    assert {"gain", "loss"} < read_events(
        gambles, 1000, GlmConfig(modulators=("gain", "loss"))
    ).events.names


def test_oddities_do_no_harm_and_are_mentioned(read):
    events, notes, untimed, _ = read(
        "onset duration trial_type x X",
        "1 2 1 a b",
        "5 2 1.0 ? ?",
        "9 n/a Go",
        "12 1 go",
        "15 1 Go",
        "soon ? n/a",
    )
    assert (events.conditions, untimed) == (["1", "1", "go", "Go"], {"Go"})
    assert "no onset or duration" in notes[0]
    assert "differ only in case" in notes[-1]
    assert "(kind)" in read("onset duration kind", "1 2 a", "5 2 b").notes[0]


def test_modulators_are_centred_and_modulation_scales(read):
    rows = "onset duration trial_type gain", "1 2 a 1", "5 2 a 3", "9 2 b 8", "12 2 a n/a"
    events = read(*rows, modulators=("a:gain",), response="glover+derivative").events
    assert events.amplitudes.tolist() == [1, 1, 1, 1, -1, 1]
    assert {"a:gain", "a_derivative"} < events.regressors(np.arange(50.0)).keys()
    assert read("onset duration modulation", "1 2 -1", "5 2 2").events.amplitudes.tolist() == [
        -1,
        2,
    ]


def test_ordinary_mistakes_get_a_word(read):
    onsets = range(5, 95, 6)
    for rows in ([f"{t} 50 a" for t in onsets], [f"2 {t} a" for t in onsets]):
        assert "go on at once" in " ".join(read("onset duration trial_type", *rows).notes)
    nested = [f"{t} {length} a" for t in onsets for length in (1, 2, 5)]
    assert not read("onset duration trial_type", *nested).notes
    rows = "onset duration trial_type rt modulation", "1 2 go 1 n/a", "5 2 go 2 3"
    notes = " ".join(read(*rows, modulators=("og:rt",)).notes)
    assert "no condition 'og', only go" in notes
    assert "without a value count as 1" in notes


@pytest.mark.parametrize(
    ("version", "sidecar", "start"),
    [
        ("20.1.1", {"SliceTiming": [0, 1.5, 0.5]}, 0.75),
        ("20.2.4", {"SliceTiming": [0, 1.5]}, 0),
        ("20.1.1", {"SliceTiming": [0, 1], "SliceTimingCorrected": False}, 0),
    ],
)
def test_old_fmripreps_start_at_the_middle_slice(version, sidecar, start, tmp_path):
    (tmp_path / "dataset_description.json").write_text(
        json.dumps({"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]})
    )
    (tmp_path / "bold.json").write_text(json.dumps(sidecar))
    found, note = infer_start_time(tmp_path, [tmp_path / "bold.json"], 2.0)
    assert (found, bool(note)) == (start, bool(start))


def test_a_fault_in_the_events_names_the_way_past_it(study, tmp_path, run):
    (study.raw / "task-objects_events.tsv").write_text("onset\tduration\nsoon\t2\n")
    command = study.derivatives, tmp_path / "out", "participant", *BRIEF
    assert "--no-glm" in run(*command, code=65)
    run(*command, "--no-glm")


@pytest.mark.parametrize("convolved_by", ["Transformations", "HRF"])
def test_a_stats_model_gives_the_map_of_the_same_flags(convolved_by, study, tmp_path, run):
    names, path = ["trial_type.faces", "trial_type.houses"], tmp_path / "model.json"
    steps, design = [{"Name": "Factor", "Input": ["trial_type"]}], {"Type": "glm", "X": [*names, 1]}
    if convolved_by == "HRF":
        design["HRF"] = {"Variables": names, "Model": "spm"}
    else:
        steps.append({"Name": "Convolve", "Input": names, "Model": "spm"})
    first = {
        "Level": "Run",
        "Name": "run",
        "GroupBy": ["run", "subject"],
        "Model": design,
        "Transformations": {"Transformer": "pybids-transforms-v1", "Instructions": steps},
        "Contrasts": [{"Name": "mine", "ConditionList": names, "Weights": [1, -1], "Test": "t"}],
    }
    later = [
        {"Level": level, "Name": level, "GroupBy": ["contrast"], "Model": {"Type": kind, "X": [1]}}
        for level, kind in (("Subject", "meta"), ("Dataset", "glm"))
    ]
    command, maps, percents = (study.derivatives, tmp_path / "out", "participant", *BRIEF), [], []
    path.write_text(
        json.dumps({"Name": "test", "Input": {"task": ["objects"]}, "Nodes": [first, *later]})
    )
    for flags in (
        ["--model", path],
        [
            "--contrast",
            "mine=faces - houses",
            "--correction",
            "fdr",
            "--two-sided",
            "--alpha",
            "0.3",
        ],
    ):
        run(*command, *flags)
        maps.append(values_of(one(tmp_path / "out", "*mine_stat-z_desc-voxel*.gz")))
        percents.append(values_of(one(tmp_path / "out", "*mine_stat-percent_desc-voxel*.gz")))
    np.testing.assert_allclose(*maps, atol=1e-3)
    np.testing.assert_allclose(*percents, atol=1e-3)
    kept = values_of(one(tmp_path / "out", "*mine_stat-zfdr_desc-voxel*.gz"))[study.atlas > 0]
    p_values = 2 * stats.norm.sf(np.abs(maps[1][study.atlas > 0]))
    np.testing.assert_array_equal(kept != 0, stats.false_discovery_control(p_values) <= 0.3)
    assert kept.min() < 0
    assert list(table_of(one(tmp_path / "out", "*run-1*design*.tsv")))[:3] == [
        "faces",
        "houses",
        "trans_x",
    ]
    first["Contrasts"][0]["Test"] = "F"
    path.write_text(json.dumps({"Nodes": [first]}))
    assert "Test F in node 'run' (mine) is not supported" in run(*command, "--model", path, code=65)
