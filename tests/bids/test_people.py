import json

import numpy as np
import pytest

from bidsapp.bids.people.joining import Scanned
from bidsapp.bids.people.tables import People
from bidsapp.errors import DataError, UsageError
from bidsapp.inference.people.columns import read_column

NAN = np.nan
AGES = [31, 45, 28, 52, 39, 41]


def read(root, name, n_people, sessions=(), as_groups=False):
    """Return a column's values for the first few participants, and all that was said of it."""
    subjects, notes = [f"{n + 1:02d}" for n in range(n_people)], []
    tables = People.find(root, None, None, subjects, notes)
    cells = tables.cells(name, [Scanned.of(one, sessions) for one in subjects], as_groups)
    column = read_column(cells, as_groups)
    return column.values.tolist(), " ".join([*notes, *column.notes, column.reading])


def column(root, name, cells, described=None, **options):
    lines = [f"sub-{n + 1:02d}\t{cell}" for n, cell in enumerate(cells)]
    (root / "participants.tsv").write_text("\n".join([f"participant_id\t{name}", *lines]))
    (root / "participants.json").write_text(json.dumps({name: described or {}}))
    return read(root, name, len(cells), **options)


@pytest.mark.parametrize(
    ("name", "real", "codes"),
    [
        ("income", [1, 4, 7, 10, 3, 2], [777, 999, 888]),
        ("iq", [88, 99, 120, 131, 77, 104], [-9999, 999, ".", "-"]),
        ("age", AGES, [-1, "unknown"]),
        ("age", AGES, [4500]),
        ("group", ["a", "b", "a", "b"], [999, "."]),
    ],
)
def test_codes_are_never_values(name, real, codes, tmp_path):
    values, said = column(tmp_path, name, real + codes)
    np.testing.assert_equal(values, real + [NAN] * len(codes))
    for number, code in enumerate(codes, len(real) + 1):
        assert f"missing in sub-{number:02d}" in said
        assert f"{code} " in said


@pytest.mark.parametrize(
    ("name", "real"),
    [
        ("reaction_time", [640, 777, 999, 1210, 888, 502]),
        ("change", [-1, 3, -4, 0, 2, -9]),
        ("group", [-1, 1, -1, 1]),
        ("age_in_months", [20, 40, 60, 90, 100, 250]),
    ],
)
def test_real_values_that_look_like_codes_are_kept(name, real, tmp_path):
    assert column(tmp_path, name, real)[0] == real


@pytest.mark.parametrize(
    ("cells", "levels", "expected"),
    [
        (AGES, {"n/a": "not given"}, AGES),
        ([-3, 0, 2, 1], {"-3": "left", "3": "right"}, [-3, 0, 2, 1]),
        ([1, 2, 1, 9], {"1": "a", "2": "b", "9": "Missing"}, ["1", "2", "1", NAN]),
        (["01", "10", "02"], {"1": "a", "2": "b", "10": "c"}, ["01", "10", "02"]),
    ],
)
def test_levels_make_groups_only_if_they_cover_the_values(cells, levels, expected, tmp_path):
    np.testing.assert_equal(column(tmp_path, "x", cells, {"Levels": levels})[0], expected)


def test_how_a_column_was_read_is_said_with_the_way_to_change_it(tmp_path):
    values, said = column(tmp_path, "site", [1, 2, 14, 2])
    assert values == [1, 2, 14, 2]
    assert "read as a number, from 1 to 14. If its numbers are codes for groups, add --cat" in said
    values, said = read(tmp_path, "site", 4, as_groups=True)
    assert values == ["1", "2", "14", "2"]
    assert said == "site was read as groups (1: 1, 14: 1, 2: 2)."


def test_what_bids_allows_for_sex_and_age(tmp_path):
    values, said = column(tmp_path, "sex", ["F", "f", "female", "Female", "M", "male"])
    assert values == ["female"] * 4 + ["male"] * 2
    assert "F, Female, f, female were read as one group" in said
    values, said = column(tmp_path, "age", ["89+", "31,5", 40])
    assert values == [89, 31.5, 40]
    assert "89+ of sub-01 was read as 89" in said
    with pytest.raises(DataError, match="decimals or thousands"):
        column(tmp_path, "income", ["1,200", "3,400", 900])


@pytest.mark.parametrize("title", ["Our study, wave 2\n\n", "People;;\n", "sep=;\nPeople\n"])
def test_a_title_above_the_header_is_passed_over(title, tmp_path):
    (tmp_path / "participants.tsv").write_text(f"{title}Participant ID;age\n1;30\n2;41,5\n")
    values, said = read(tmp_path, "age", 2)
    assert values == [30, 41.5]
    assert "was passed over" in said


def test_rows_are_joined_by_session(tmp_path):
    rows = ["participant_id session_id age sex arm", "sub-01 ses-1 30 F a", "sub-01 ses-2 32 n/a b"]
    rows += ["sub-02 ses-1 40 M a", "sub-02 ses-2 999 n/a a"]
    (tmp_path / "participants.tsv").write_text("\n".join(rows).replace(" ", "\t"))
    assert read(tmp_path, "age", 2, ["01"])[0] == [30, 40]
    np.testing.assert_equal(read(tmp_path, "age", 2, ["2"])[0], [32, NAN])
    values, said = read(tmp_path, "age", 2, ["1", "2"])
    assert values == [31, 40]
    assert "age of sub-01 is the mean over their sessions" in said
    values, said = read(tmp_path, "sex", 2, ["2"])
    assert values == ["F", "M"]
    assert "taken from another session's row" in said
    with pytest.raises(DataError, match=r"line 3, column arm: sub-01 has a, b .* --session-label"):
        read(tmp_path, "arm", 2, ["1", "2"])


def test_columns_are_found_in_sessions_and_phenotypes(tmp_path):
    column(tmp_path, "age", AGES[:2])
    for number in (1, 2):
        (folder := tmp_path / f"sub-0{number}").mkdir()
        text = f"session_id\tmood\nses-pre\t{number}\nses-post\t{number}.5\n"
        (folder / f"sub-0{number}_sessions.tsv").write_text(text)
    (tmp_path / "phenotype").mkdir()
    for name, heading in (("bdi", "bdi"), ("iq", "iq")):
        text = f"participant_id\t{heading}\ttotal\nsub-02\t7\t1\nsub-01\t12\t2\n"
        (tmp_path / f"phenotype/{name}.tsv").write_text(text)
    (tmp_path / "phenotype/broken.tsv").write_text("")
    assert read(tmp_path, "mood", 2, ["post"])[0] == [1.5, 2.5]
    values, said = read(tmp_path, "bdi", 2, ["post"])
    assert values == [12, 7]
    assert "bdi was taken from bdi.tsv" in said
    with pytest.raises(UsageError, match=r"bdi\.tsv, .*iq\.tsv each have a column 'total'"):
        read(tmp_path, "total", 2)
    with pytest.raises(UsageError, match=r"Did you mean 'mood'.*broken\.tsv is empty"):
        read(tmp_path, "mod", 2)
