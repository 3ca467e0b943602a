import html
import re
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from bidsapp.graph.adjacency import from_matrix, lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.images.colours import parcel_colours
from bidsapp.reports.participants import participant_rows
from bidsapp.reports.verdict import verdict
from bidsapp.results.storage import read_record
from tests.octants import Study
from tests.reports.records import cohort
from tests.support import one

pytestmark = pytest.mark.pictures
LONG_NAME = "A region with a name as long as some atlases give, no. {}"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A fixed atlas with nine contrasts, Ward's parcels with one, and a comparison of both."""
    study = Study(tmp_path_factory.mktemp("pages"), n_volumes=60)
    for number in range(6):
        study.add(f"{number + 1:02d}", fd=0.1 + number / 100)
    rows = [f"{n}\t{LONG_NAME.format(n)}\n" for n in range(1, 9)]
    study.atlas().with_suffix(".tsv").write_text("".join(["index\tname\n", *rows]))
    fixed = "--atlas", study.atlas(), "--fixed-atlas", "--contrast=a"
    study.run("participant", *fixed, "--outputs=essential")
    contrasts = [f"--contrast=c{n}=a + {n} * b" for n in range(1, 10)]
    study.people(group=list("xxxyyy")).run("group", "--compare=group")
    study.run("participant", "--method=ward", "--n-parcels=8", "--participant-label=01", *contrasts)
    return study.out


def text_of(path):
    return re.sub(r"<script.*?</script>|base64,[^\"]*", "", path.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize("name", ["sub-01.html", "sub-02.html", "group.html"])
def test_no_heading_has_nothing_under_it(folder, name):
    page = text_of(folder / name)
    assert not re.search(r"</h3>\s*<(h[23]|/section)|</h4>\s*<(h|/)|</summary>\s*</details", page)
    assert not re.search(r">\s*(n/a|nan|None)\s*<", page)


def test_what_is_left_out_or_cannot_vary_is_not_shown_as_a_result(folder):
    own, group = (html.unescape(text_of(folder / name)) for name in ("sub-01.html", "group.html"))
    assert "Only the first 8 contrasts are drawn" in own
    assert "the first 2 of the 9 contrasts" in own
    assert not re.search(
        r"(better than|worse than|as well as|quality from) Ward's[:.]",
        own.split("8 parcels by ward <")[1],
    )
    assert "Variability" not in group
    assert "_agreement.png" not in text_of(folder / "sub-02.html")


@pytest.mark.parametrize("name", ["sub-01.html", "group.html"])
def test_every_figure_is_linked_in_a_form_for_print(folder, name):
    figures = re.findall(r"<figure.*?</figure>", text_of(folder / name), re.DOTALL)
    kinds = set()
    for figure in figures:
        path = folder / unquote(re.search('href="([^"]*)"', figure)[1])
        kinds.add(path.suffix)
        if path.suffix == ".svg":
            assert len(ElementTree.parse(path).findall(".//{*}text")) >= 3
        elif not path.name.startswith("sub-01") or "ward" in path.name:
            assert Image.open(path).info["dpi"] == pytest.approx((300, 300), abs=0.01)
        # A label that was cut off would touch the edge.
        pixels = np.asarray(Image.open(path.with_suffix(".png")).convert("L"))
        assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255, path
    assert kinds == {".svg", ".png"}
    assert LONG_NAME.format(3) in one(folder, "tpl*_connectivity.svg").read_text()
    assert not list(folder.glob("sub-02/figures/*.svg"))


def test_the_command_names_a_page_that_exists(study, tmp_path, run):
    command = study.derivatives, tmp_path / "out", "participant", "--no-glm", "--no-split-half"
    page = tmp_path / "out/sub-02.html"
    assert f"Open the report: {page}\n" in run(*command, "--participant-label=02")
    assert "sub-01.html (and 1 more beside it)" in run(*command)


def test_methods_stand_side_by_side_and_losses_are_said(study, tmp_path, run):
    for method in ("caesar", "random"):
        run(
            study.derivatives,
            tmp_path / "out",
            "participant",
            "--method",
            method,
            "--n-parcels",
            "5",
            "--no-glm",
        )
    run(study.derivatives, tmp_path / "out", "group")
    for name in ("sub-01.html", "group.html"):
        table = (
            (tmp_path / "out" / name)
            .read_text()
            .partition("Side by side")[2]
            .partition("</table>")[0]
        )
        assert "seg-caesar5" in table
        assert "seg-random5" in table
    words = " ".join(verdict(read_record(one(tmp_path / "out", "sub-01*random5*record.json"))))
    assert "worse than Ward" in words
    assert "no better than random" in words


@pytest.mark.parametrize("graph", [lattice((12, 12, 12)), from_matrix(np.ones((40, 40)))])
def test_neighbouring_parcels_differ_in_colour(graph, rng):
    labels = random_parcels(graph, min(200, graph.n_nodes), rng)
    colours, (heads, tails) = parcel_colours(graph, labels)[labels], graph.edges()
    assert (
        np.abs(colours[heads] - colours[tails]).max(axis=1)[labels[heads] != labels[tails]].min()
        > 0.02
    )


def test_the_participants_table_flags_outliers():
    rows = participant_rows(cohort(9), [])
    assert [list(row.outlying) for row in rows] == [[]] * 7 + [["motion"], []]
    assert "is 0.9, far above the group's median of 0.12" in rows[7].outlying["motion"]
