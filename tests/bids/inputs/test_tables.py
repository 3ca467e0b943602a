import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bidsapp.bids.atlases.label_tables import read_label_table
from bidsapp.bids.inputs.confounds import read_confounds
from bidsapp.bids.inputs.events import read_events
from bidsapp.bids.inputs.filters import filters_of
from bidsapp.bids.inputs.timing import read_timing
from bidsapp.bids.names import BidsFile
from bidsapp.config import Cleaning, GlmConfig, Selection
from bidsapp.errors import BayesparcError, DataError
from tests.layouts import MOTION
from tests.support import DATA, needs_data

EVENTS = "onset\tduration\ttrial_type\n1.5\t0\tcafé noir\n10.25\t2\t2-back\n20\tn/a\tn/a\n"
SAVED = {
    "plain": EVENTS.encode(),
    **{
        name: EVENTS.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": EVENTS.replace("\n", "\r\n").encode(),
    "cr": EVENTS.replace("\n", "\r").encode(),
    "decimal commas": EVENTS.replace(".", ",").encode(),
    "semicolons": ("sep=;\n" + EVENTS.replace(".", ",").replace("\t", ";")).encode(),
    "commas": EVENTS.replace("\t", ",").encode(),
    "spaces": EVENTS.replace("\t", " \t\u00a0").encode(),
    "empty rows and columns": (
        "\n\t\t\n" + EVENTS.replace("\n", "\t\t\n\n").replace("\t", "\t\t")
    ).encode(),
    "header case": EVENTS.replace("onset", "ONSET").replace("trial_type", "Trial Type").encode(),
    "quotes": EVENTS.replace("2-back", '"2-back"').encode(),
    "decomposed accents": EVENTS.replace("é", "e\u0301").encode(),
}


def events_in(path):
    return read_events(path, 100, GlmConfig()).events


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="table.tsv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


@pytest.mark.parametrize("way", SAVED)
def test_events_however_they_were_saved(way, saved):
    events = events_in(saved(SAVED[way]))
    assert (events.onsets.tolist(), events.durations.tolist()) == ([1.5, 10.25], [0, 2])
    assert events.conditions == ["café noir", "2-back"]
    assert events.regressors(np.arange(50.0))["café noir"].argmax() in (6, 7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EVENTS.encode("cp1252"), "line 2, column trial_type: .*legacy code page"),
        (EVENTS.replace("\t2\t", "\t-2\t"), "line 3, column duration"),
        (EVENTS.replace("1.5", "1,500"), "decimals or thousands"),
        (EVENTS.replace("1.5", "1.5 s"), "line 2, column onset: '1.5 s' is not a number"),
        ("My events\n" + EVENTS, "first line"),
        (EVENTS.replace("duration", "onset"), "two columns"),
        (EVENTS.replace("café", '"café'), "never closed"),
        ("onset\tduration\n15000\t2000\n", "milliseconds"),
        ("", "empty"),
        (b"PK\3\4\0\0", "not a text file"),
    ],
)
def test_ambiguous_events_name_the_file_and_the_cause(content, message, saved):
    with pytest.raises(DataError, match=f"table.tsv.*{message}"):
        events_in(saved(content))


def test_no_trial_type_and_legacy_text_in_an_unused_column(saved):
    assert events_in(saved("onset\tduration\tnote\n1\t2\té\n".encode("cp1252"))).conditions == [
        "task"
    ]


def test_timing_comes_from_sidecars_then_cifti_and_is_never_assumed(saved, tmp_path):
    bold, empty = tmp_path / "bold.nii", saved("{}", "empty.json")
    windows = saved(
        '{" repetitiontime": "2,5",\r\n"StartTime": 1.2}'.encode("utf-16"), "other.json"
    )
    assert read_timing(bold, [empty, windows], 0.7) == (2.5, 1.2)
    assert read_timing(bold, [empty], 0.7) == (0.7, None)
    for content, message in [
        ("{}", "No sidecar gives"),
        ('{"VolumeTiming": [0, 2, 9]}', "VolumeTiming.*not supported"),
        ('{"RepetitionTime": 2000}', "milliseconds"),
        ('{"RepetitionTime": 2,5}', "not valid JSON"),
        ('{"RepetitionTime": 2, "RepetitionTime": 3}', "two different values"),
        ('{"RepetitionTime": NaN}', "number of seconds"),
    ]:
        with pytest.raises(DataError, match=message):
            read_timing(bold, [saved(content, "bad.json")], None)


def test_confounds_rows_gaps_and_censoring(saved, rng):
    table = pd.DataFrame(rng.standard_normal((10, 6)), columns=MOTION)
    table["framewise_displacement"] = [np.nan, 0, 0, 0, 0.9, 0, 0, 0, 0, 0]
    table["non_steady_state_outlier00"] = np.eye(10)[0]

    def read(n_volumes=10, **cleaning):
        path = saved(table.to_csv(sep="\t", index=False, na_rep="n/a"))
        return read_confounds(path, path.with_name("bold.nii"), n_volumes, Cleaning(**cleaning))

    assert np.flatnonzero(~read(fd_thresh=0.5).keep).tolist() == [0, 4]
    kept = read(dummy_scans=0, confounds=("framewise_displacement", "trans_x_derivative1"))
    assert kept.keep.all()
    np.testing.assert_allclose(kept.values[:, -1], np.r_[0, np.diff(table.trans_x)])
    with pytest.raises(DataError, match=r"10 rows but bold\.nii has 11"):
        read(11)
    with pytest.raises(DataError, match="no column 'white_matter'"):
        read(strategy="simple")
    table.loc[3, "rot_y"] = np.nan
    with pytest.raises(DataError, match="line 5, column rot_y"):
        read()


@needs_data
@pytest.mark.parametrize(
    "path", sorted(DATA.glob("fmriprep-layouts/confounds/*/*.tsv")), ids=lambda path: path.stem
)
def test_real_confounds_of_every_generation(path):
    table = pd.read_csv(path, sep="\t")
    old, sidecar = "RotX" in table, path.with_suffix(".json")
    motion = read_confounds(path, path, len(table), Cleaning())
    np.testing.assert_allclose(
        motion.values, table[["X", "Y", "Z", "RotX", "RotY", "RotZ"] if old else MOTION]
    )
    assert motion.n_dummy == table.filter(like="non_steady").shape[1]
    if old:
        assert (
            len(read_confounds(path, path, len(table), Cleaning("compcor", ("WhiteMatter",))).names)
            == 31
        )
        return
    assert len(read_confounds(path, path, len(table), Cleaning("simple")).names) == 26
    scrubbed = read_confounds(path, path, len(table), Cleaning("scrubbing"))
    assert not scrubbed.keep[table.framewise_displacement > 0.5].any()
    if sidecar.exists():
        combined = {
            name
            for name, entry in json.loads(sidecar.read_text()).items()
            if entry.get("Mask") == "combined"
        }
        assert set(
            read_confounds(path, path, len(table), Cleaning("compcor")).names[24:]
        ) == combined & set(table)
    if "aroma_motion_02" in table:
        assert (
            "aroma_motion_02" in read_confounds(path, path, len(table), Cleaning("ica_aroma")).names
        )


PIECES = [
    *'\t\n\r;,."-e0159 \0\ufeff{}[]:',
    "onset",
    "duration",
    "trial_type",
    "n/a",
    "sep=",
    '"RepetitionTime"',
    '"bold"',
    '"run"',
    "null",
    "1e999",
]
fuzzed = st.lists(st.sampled_from(PIECES), max_size=25).map(
    lambda parts: "".join(parts).encode()
) | st.binary(max_size=30)


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(
        [b"", b"onset\tduration\n", b"\xff\xfe", b'{"RepetitionTime":', b'{"bold":{"run":']
    ),
    fuzzed,
    st.sampled_from([b"", b"}", b"}}"]),
)
def test_fuzzed_files_are_read_or_refused(saved, start, middle, end):
    path = saved(start + middle + end)
    with contextlib.suppress(BayesparcError):
        events = events_in(path)
        assert np.isfinite([events.onsets, events.durations]).all()
    for ending in (".tsv", ".txt", ".lut", ".xml"):
        with contextlib.suppress(BayesparcError):
            legend = read_label_table(saved(path.read_bytes(), f"labels{ending}"))
            assert all(isinstance(index, int) for index in legend)
    with contextlib.suppress(BayesparcError):
        assert 0 < read_timing(path, [path], None)[0] <= 30
    with contextlib.suppress(BayesparcError):
        assert read_confounds(path, path, 2, Cleaning("none", ("onset",))).values.shape == (2, 1)
    with contextlib.suppress(BayesparcError):
        assert all(one.labels for one in filters_of(Selection(filter_file=path)))


@given(st.text("ab1-_.+ é", min_size=1, max_size=20))
def test_fuzzed_names_give_only_plain_labels(name):
    from pathlib import Path

    file = BidsFile.parse(Path("folder") / name)
    assert file is None or all(
        value.replace("+", "a").isalnum() and value.isascii() for value in file.entities.values()
    )


@pytest.mark.parametrize(("other", "cifti_step"), [('{"RepetitionTime": 2}', None), ("{}", 2)])
def test_a_start_time_is_blamed_on_the_file_that_gives_it(other, cifti_step, saved, tmp_path):
    sidecars = [saved('{"StartTime": 950}', "start.json"), saved(other, "other.json")]
    with pytest.raises(DataError, match=r"start\.json: a StartTime of 950"):
        read_timing(tmp_path / "bold.nii", sidecars, cifti_step)
