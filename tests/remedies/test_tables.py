import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import pytest

from tests.support import table_of

EVENTS = "onset\tduration\ttrial_type\n8\t16\tfaces\n36\t16\thouses\n64\t16\tfaces\n"


def events(old, new):
    return EVENTS.replace(old, new)


@pytest.mark.parametrize(
    ("bad", "remedy", "mended"),
    [
        (events("8\t16", "8\t-1"), "n/a to leave the row out", events("8\t16", "8\tn/a")),
        (events("\t16\t", "000\t16000\t"), "Write times in seconds", EVENTS),
        (
            events("\n8", "\n08").replace("\n", "\n50", 3),
            "not from the start of the session",
            EVENTS,
        ),
        (events("\t16\t", "\t16000\t") + "92\t16000\thouses\n", "durations in seconds", EVENTS),
        ("onset\tduration\n8\t12\n36\t40\n64\t68\n92\t96\n", "Give lengths", EVENTS),
        (events("8\t", "soon\t"), "Write one, or n/a", events("8\t", "n/a\t")),
        (events("8\t", "8,500\t"), "with a decimal point", events("8\t", "8.500\t")),
        (events("onset", "start"), "first line must name the columns", EVENTS),
        (events("trial_type", "onset"), "rename or remove one", events("trial_type", "other")),
        ("My study\n" + EVENTS, "Put the names on the first line", EVENTS),
        (events("houses", '"houses'), "a quotation mark is never closed", EVENTS),
        ("", "needs a line of column names", EVENTS),
        (events("ou", "ä").encode("latin-1"), "Save it as UTF-8", events("ou", "ä")),
        (b"PK\3\4\0\0", "Save it as UTF-8 text", EVENTS),
        (EVENTS + "".join(f"9\t1\tc{n}\n" for n in range(2000)), "group them", EVENTS),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_events(glm, bad, remedy, mended):
    glm.write(glm.events, bad)
    assert "--no-glm" in glm.refuses(remedy)
    glm.accepts("--no-glm")
    glm.write(glm.events, mended)
    glm.accepts()


def test_a_table_that_is_too_large(glm, monkeypatch):
    monkeypatch.setattr("bidsapp.bids.text.MOST_BYTES", 100_000)
    glm.write(glm.events, EVENTS + "\n" * 100_000)
    glm.refuses("Check that it is the right file")
    glm.write(glm.events, EVENTS)
    glm.accepts()


def test_the_way_past_the_glm_also_holds_with_its_flags(glm):
    glm.write(glm.events, "")
    glm.refuses("--no-glm in place of any flags that set one up", "--contrast", "faces")
    glm.refuses("drop either", "--contrast", "faces", "--no-glm")
    glm.accepts("--no-glm")


def test_events_that_lie_elsewhere(glm):
    (glm.folder / "raw").mkdir()
    glm.events.rename(glm.folder / "raw" / glm.events.name)
    glm.refuses(f"give --raw-dir {glm.folder / 'raw'}.", "--contrast", "faces")
    glm.refuses("check the path", "--contrast", "faces", "--raw-dir", glm.folder / "row")
    glm.accepts("--contrast", "faces", "--raw-dir", glm.folder / "raw")


def test_events_for_each_echo_that_differ(glm):
    glm.events.unlink()
    first, second = (glm.raw / f"task-objects_echo-{echo}_events.tsv" for echo in (1, 2))
    glm.write(first, EVENTS)
    glm.write(second, events("36", "38"))
    glm.refuses("Keep the right one, without echo")
    first.rename(glm.events)
    glm.accepts("--contrast", "faces")


def test_two_tables_that_fit_alike(glm):
    rival = glm.write(glm.raw / "run-1_events.tsv", EVENTS)
    glm.refuses("remove one")
    rival.unlink()
    glm.accepts()


def test_a_modulator_named_like_a_condition(glm):
    glm.write(
        glm.events, "onset\tduration\ttrial_type\trt\n8\t9\trt\t1\n40\t9\trt\t2\n70\t9\trt\t4"
    )
    glm.refuses("CONDITION:COLUMN", "--modulator", "rt")
    glm.accepts("--modulator", "rt:rt")


def test_contrasts(glm):
    glm.refuses("of the conditions 'faces', 'houses'", "--contrast", "face - house")
    glm.refuses("at most 10,000 characters", "--contrast", "faces + " * 2000 + "faces")
    glm.write(glm.events, EVENTS + "n/a\t16\thouses\n")
    glm.refuses("set their condition to n/a", "--contrast", "faces - houses")
    glm.write(glm.events, EVENTS + "n/a\t16\tn/a\n")
    glm.accepts("--contrast", "faces - houses")
    glm.write(glm.events, EVENTS + "36\t16\tcars\n")
    glm.refuses("differ from each other", "--contrast", "cars - houses")
    glm.write(glm.events, EVENTS + "90\t16\tcars\n")
    glm.accepts("--contrast", "cars - houses")


def test_a_seed_outside_the_data(glm):
    glm.refuses("give x,y,z in mm", "--seed-region", "45,54,45")
    glm.accepts("--seed-region", "0,0,0")


def model(x=("trial_type.*",), instructions=({"Name": "Factor", "Input": "trial_type"},), **more):
    design = {"X": x, "HRF": {"Variables": x, "Model": "spm"}}
    node = {"Level": "Run", "Name": "run", "Model": design, "DummyContrasts": {"Test": "t"}}
    node |= {"Transformations": {"Instructions": instructions}} | more
    return json.dumps({"Nodes": [node]}, ensure_ascii=False)


FACES = {"Name": "faces", "ConditionList": ["trial_type.faces"]}


@pytest.mark.parametrize(
    ("bad", "remedy", "mended"),
    [
        ("{}", 'needs "Nodes"', model()),
        (model(Name="é").encode("latin-1"), "Save it as UTF-8", model(Name="é")),
        (model("trial_type.*"), "must be a list", model()),
        (model(["trial_type"], []), "Factor transformation, and list 'trial_type.*'", model()),
        (model(instructions=[{"Name": "Factor", "Input": "kind"}]), "names and inputs", model()),
        (model(["kind.*"]), "Input and Model.X", model()),
        (
            model(["trial_type.face"]),
            "Did you mean 'trial_type.faces'?",
            model(["trial_type.faces"]),
        ),
        (model(instructions=[{"Name": "Fact"}]), "transformation 1 (Fact) of node 'run'", model()),
        (model(instructions=[{"Name": "Scale", "Input": "trial_type"}]), "1 (Scale)", model()),
        (model(Contrast=[]), "Did you mean 'Contrasts'?", model(Contrasts=[])),
        (model(DummyContrasts={"Test": "F"}), "with t contrasts", model()),
        (model(Contrasts=[FACES]), "Weights", model(Contrasts=[FACES | {"Weights": [1]}])),
    ],
    ids=range(12),
)
def test_stats_models(glm, bad, remedy, mended):
    glm.refuses(remedy, "--model", glm.write("model.json", bad))
    glm.accepts("--model", glm.write("model.json", mended))


SIDECAR = '{"RepetitionTime": 2}'


@pytest.mark.parametrize(
    ("bad", "remedy", "mended"),
    [
        ("{}", "Add it, in seconds, to sub-01_task-objects_run-1_space", SIDECAR),
        ('{"RepetitionTime": 2000}', "write it in seconds", SIDECAR),
        ('{"RepetitionTime": "2 s"}', "a number of seconds", SIDECAR),
        ('{"RepetitionTime": 2,}', "trailing commas", SIDECAR),
        (f"[{SIDECAR}]", "one JSON object", SIDECAR),
        ('{"RepetitionTime": 2, "RepetitionTime": 3}', "remove one", SIDECAR),
        (
            '{"RepetitionTime": 2, "StartTime": 950}',
            "in seconds",
            SIDECAR[:-1] + ',"StartTime": 0.95}',
        ),
    ],
)
def test_sidecars(trial, bad, remedy, mended):
    trial.write(trial.file("bold.json"), bad)
    trial.refuses(remedy)
    trial.write(trial.file("bold.json"), mended)
    trial.accepts()


def test_unevenly_spaced_volumes(trial):
    trial.write(trial.file("bold.json"), '{"VolumeTiming": [0, 2, 5]}')
    trial.refuses("Leave the run out with --bids-filter-file")
    trial.accepts(*trial.only(run=2))


@pytest.mark.parametrize(
    ("bad", "remedy"),
    [
        ('{"bold": [1]}', 'such as {"run": [1, 2]}'),
        ('{"bold": {"runs": [1, 2]}}', "Did you mean 'run'? Correct it, or remove it"),
        ('{"bold": {"run": {"from": 1}}}', "or a list of them"),
        (
            '{"bold": {"run": 3}}',
            "Change --task-id, --session-label, --space or --bids-filter-file",
        ),
    ],
)
def test_filters(trial, bad, remedy):
    trial.refuses(remedy, "--bids-filter-file", trial.write("filter.json", bad))
    trial.accepts(*trial.only(run=[1, 2]))


def change_confounds(trial, change):
    for run in (1, 2):
        path = trial.file("timeseries.tsv", run=run)
        change(table_of(path)).to_csv(path, sep="\t", index=False, na_rep="n/a")


def test_missing_confounds(trial):
    trial.refuses("change --denoise-strategy", "--denoise-strategy", "ica_aroma")
    trial.refuses("change --denoise-strategy, --confounds or", "--denoise-strategy", "simple")
    trial.accepts("--denoise-strategy", "motion")
    trial.file("timeseries.tsv").unlink()
    trial.refuses("--denoise-strategy none, without --confounds or --fd-thresh", "--fd-thresh", 1)
    trial.accepts("--denoise-strategy", "none")


def test_a_gap_in_a_confound(trial):
    change_confounds(trial, lambda table: table.assign(rot_x=table.rot_x.mask(table.index == 5)))
    trial.refuses("Fill it in, or choose confounds without this column")
    trial.accepts("--denoise-strategy", "highpass", "--confounds", "trans_*")
    change_confounds(trial, lambda table: table.interpolate())
    trial.accepts()


def test_compcor_without_its_sidecar(trial, rng):
    columns = {f"a_comp_cor_{n:02d}": rng.standard_normal(60) for n in range(8)}
    change_confounds(trial, lambda table: table.assign(**columns))
    trial.refuses("--denoise-strategy motion and name", "--denoise-strategy", "compcor")
    trial.accepts("--denoise-strategy", "motion", "--confounds", "a_comp_cor_0[0-4]")
    for run in (1, 2):
        sidecar = trial.file("timeseries.tsv", run=run).with_suffix(".json")
        trial.write(sidecar, json.dumps({name: {"Mask": "combined"} for name in columns}))
    trial.accepts("--denoise-strategy", "compcor")


def test_volumes_that_were_cut_off_by_hand(trial):
    bold = trial.file("bold.nii.gz")
    original = bold.read_bytes()
    nib.load(bold).slicer[..., 4:].to_filename(bold)
    trial.refuses("restore the originals, and drop leading volumes with --dummy-scans")
    bold.write_bytes(original)
    trial.accepts("--dummy-scans", 4)


@pytest.mark.parametrize(
    ("bad", "remedy", "better"),
    [
        ("--fd-thresh 0.001", "Raise --fd-thresh", "--fd-thresh 0.5"),
        ("--dummy-scans 55", "lower --dummy-scans", "--dummy-scans 5"),
        (
            "--dummy-scans 48",
            "lighter --denoise-strategy",
            "--dummy-scans 48 --denoise-strategy none",
        ),
    ],
)
def test_too_few_volumes_left(trial, bad, remedy, better):
    trial.refuses(remedy, *bad.split())
    trial.accepts(*better.split())


def test_a_task_too_short_for_any_cleaning(trial):
    bold = trial.file("bold.nii.gz")
    short = bold.with_name(bold.name.replace("objects", "noise"))
    nib.load(bold).slicer[..., :5].to_filename(short)
    trial.write(short.with_name(short.name.replace(".nii.gz", ".json")), SIDECAR)
    trial.flags += ["--denoise-strategy", "none"]
    trial.refuses("leave this task out with --task-id")
    shutil.rmtree(trial.out)
    trial.accepts("--task-id", "objects")


@pytest.mark.parametrize("name", ["task-objects_event.tsv", "sub-01/task-Objects_events.csv"])
def test_events_under_another_name(glm, name):
    path = glm.events.rename(glm.raw / name)
    advised = re.search(r"save it as (\S+tsv)", glm.refuses(str(path), "--contrast", "faces"))
    Path(advised[1]).parent.mkdir()
    path.rename(advised[1])
    assert "No events were found, for some runs" in glm.accepts("--contrast", "faces")


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([(4, 8), (18, 8), (32, 8), (46, 8)], "end at 54 s of a run of 120 s"),
        ([(10, 8), (60, 8), (110, 8), (160, 8)], "1 events in task-objects_events.tsv start after"),
        ([(10, 8), (10, 8), (60, 8), (90, 8)], "1 rows of task-objects_events.tsv repeat"),
        ([(0, 65)], "Little is left to test 'task'"),
        ([], "has no event with"),
    ],
)
def test_events_that_may_be_a_mistake(glm, rows, said):
    glm.write(glm.events, "onset\tduration\n" + "".join(f"{a}\t{b}\n" for a, b in rows))
    assert said in glm.accepts(*["--band-pass", 0.05, "inf"] * ("Little" in said))
