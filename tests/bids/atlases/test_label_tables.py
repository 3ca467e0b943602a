"""The formats of label tables."""

import pytest

from bidsapp.bids.atlases.label_tables import read_label_table
from bidsapp.errors import DataError


@pytest.fixture
def read(tmp_path):
    def read(text, ending=".txt", hemi=None):
        (path := tmp_path / f"toy{ending}").write_text(text)
        return read_label_table(path, hemi)

    return read


def names_in(legend):
    return {index: label.name for index, label in legend.items()}


FORMATS = {
    "CAT12": "ROIid;ROIabbr;ROIname;ROIcolor\n1;lA;Left a;1 2 3\n2;rA;Right a;1 2 3\n",
    "abagen": "id,label,hemisphere,structure\n1,Left a,L,cortex\n2,Right a,R,cortex\n",
    "AtlasPack": "index\tlabel\tlabel_7network\tatlas_name\n1\tLeft a\tx\t4S\n2\tRight a\ty\t4S\n",
    "HCP-MMP": "regionName,regionIdLabel,region,regionID\nLeft a,1_L,a,1\nRight a,2_R,a,2\n",
    "Cole-Anticevic": "INDEX\tKEYVALUE\tLABEL\n1\t2\tRight a\n2\t1\tLeft a\n",
    "AICHA": "nom_c\tnom_l\tcolor\tvol_vox\nl\tLeft a\t1\t9\nr\tRight a\t2\t8\n",
    "numbers as labels": "index,label,description\n1,7,Left a\n2,8,Right a\n",
    "Julich-Brain": '<Atlas><Structures><Structure num="0" grayvalue="1">Left a</Structure>'
    '<Structure num="1" grayvalue="2">Right a</Structure></Structures></Atlas>',
    "Hammers": "<label><index>1</index><name>Left a</name></label>\n"
    "<label><index>2</index><name>Right a</name></label>\n",
    "MRIcron's bars": "1|Left a|the left one|1\n2|Right a|the right one|1\n",
    "neuroparc": "1,Left a,,,\n2,Right a,,,\n",
    "ITK-SNAP": '# IDX R G B\n1 9 9 9 1 1 1 "Left a"\n2 9 9 9 1 1 1 "Right a"\n',
    "quoted cells": '"1","Left a"\n"2","Right a"\n',
    "colours of three": "1,Left a,1,2,3\n2,Right a,1,2,3\n",
    "a header with spaces": "ID Name R G B A\n1 Left a 1 2 3 0\n2 Right a 1 2 3 0\n",
    "a list with a header": "name\nLeft a\nRight a\n",
    "a quoted list": '"Left a",\n"Right a",\n',
}


@pytest.mark.parametrize("text", FORMATS.values(), ids=FORMATS)
def test_formats(text, read):
    assert names_in(read(text)) == {1: "Left a", 2: "Right a"}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1 V1\n2 29\n", ["V1", "29"]),
        ("1 V1 1 2 3 0\n2 29 70 130 180 0\n", ["V1", "29"]),
        ("1 17 1 2 3 0\n2 29 70 130 180 0\n", ["17", "29"]),
        ("1 V1 1 2 3 0\n2 29 dorsal 70 130 180 0\n", ["V1", "29 dorsal"]),
        ("1 V1 1 2 3\n2 area 29 1 2 3\n", ["V1", "area 29"]),
        ("1 0.1 0.2 0.3 V1\n2 0.1 0.2 0.3 29\n", ["V1", "29"]),
        ("1 0.1 0.2 0.3 V1\n2 0.1 0.2 0.3 29 dorsal\n", ["V1", "29 dorsal"]),
        ("V1\n1 1 2 3 255\n29\n2 1 2 3 255\n", ["V1", "29"]),
        ("V1\n29\n", ["V1", "29"]),
        ("1 a 1 2 3 0 2\n2 b 1 2 3 0 3\n", ["a", "b"]),
        ("1\ta, front\n2\ta, back\n", ["a, front", "a, back"]),
        ('1,"a, front"\n2,"b\'s"\n', ["a, front", "b's"]),
        ('1 b\'s "a"\n2 c\n', ["b's a", "c"]),
        ("1 a 1 2 3 0  # a remark\n2 b 1 2 3 0\n", ["a", "b"]),
        ("1\tregion\n2\tother\n", ["region", "other"]),
    ],
)
def test_where_a_name_starts_and_ends(text, names, read):
    assert names_in(read(text)) == dict(enumerate(names, 1))


@pytest.mark.parametrize(
    "text",
    ["1 4\n2 7\n", "1,1\n2,2\n", "3\n1\n", "1 10 -4 8\n2 3 9 9\n", "1 5 1 2 3 0\n2 5 1 2 3 0\n"],
)
def test_a_table_of_numbers_has_no_names(text, read):
    with pytest.raises(DataError, match=r"toy\.txt holds only numbers"):
        read(text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("1\ta\n1,002\tb\n", "without grouping its digits"),
        ("1\ta\n1 002\tb\n", "without grouping its digits"),
        ("ROIid;ROIname\n1;a\nabout 2;b\n", "line 3, column roiid"),
    ],
)
def test_a_faulty_number_is_pointed_out(text, said, read):
    with pytest.raises(DataError, match=said):
        read(text)


def test_a_few_rows_may_lack_a_code_or_a_colour(read):
    rows = [f"{k} a{k} {2000 + k}" for k in range(1, 12)]
    assert names_in(read("\n".join([*rows, "12 a12"]))) == {k: f"a{k}" for k in range(1, 13)}
    legend = read("0 Unknown\n1 a 255 0 51 0\n2 b 0 0 0 0\n")
    assert [label[:2] for label in legend.values()] == [
        ("Unknown", None),
        ("a", (1, 0, 0.2)),
        ("b", (0, 0, 0)),
    ]


def test_a_number_with_two_names_gets_neither(read):
    assert names_in(read("1 a\n2 b\n2 c\n1 a\n")) == {1: "a"}


@pytest.mark.parametrize(
    "text",
    [
        "ROIid;ROIname;ROIcolor\n1;a;255 0 51\n",
        "index\tname\tcolor_red\tcolor_green\tcolor_blue\n1\ta\t255\t0\t51\n",
        "index,name,R,G,B\n1,a,1,0,0.2\n",
        "index,name,colour\n1,a,#ff0033\n",
    ],
)
def test_colours(text, read):
    assert read(text)[1].colour == (1, 0, 0.2)


def test_networks_without_names(read):
    legend = read("ParcelID,Hem,Centroid (MNI),Community\n1,L,1 2 3,Hand\n2,R,4 5 6,None\n", ".csv")
    assert [(label.name, label.network) for label in legend.values()] == [("", "Hand"), ("", None)]


@pytest.mark.parametrize("sides", [("L", "R"), ("lh", "rh"), ("Left", "Right")])
def test_a_hemisphere_takes_its_own_rows(sides, read):
    text = "index\themisphere\tname\n1\t{}\ta\n1\t{}\tb\n2\tn/a\tc\n".format(*sides)
    assert names_in(read(text, ".tsv", "R")) == {1: "b", 2: "c"}


def test_comments_may_stand_above_a_header(tmp_path):
    (path := tmp_path / "toy.tsv").write_text("# Version 2, 2020\n#\nindex\tname\n1\tV1\n2\tV2\n")
    assert {k: one.name for k, one in read_label_table(path).items()} == {1: "V1", 2: "V2"}


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#DIV/0!", "#NAME?"])
def test_a_spreadsheets_error_is_no_comment(error, tmp_path):
    (path := tmp_path / "toy.txt").write_text(f"1 V1\n{error} V2\n3 V3\n")
    with pytest.raises(DataError, match="is not a label's number and name"):
        read_label_table(path)
