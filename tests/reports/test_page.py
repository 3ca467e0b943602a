import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from bidsapp.bids.spaces import Space
from bidsapp.graph.adjacency import from_matrix, lattice
from bidsapp.graph.labels import random_parcels
from bidsapp.images.colours import parcel_colours
from bidsapp.reports.boilerplate import methods_paragraph
from bidsapp.reports.page import render_page
from bidsapp.reports.participants import participant_rows
from bidsapp.reports.verdict import verdict
from bidsapp.results.records.identity import Identity
from bidsapp.results.records.provenance import Provenance
from bidsapp.results.records.record import Record, decode
from bidsapp.results.records.summaries import Fit, Parcels, ParticipantSummary, Run
from bidsapp.results.storage import read_record
from bidsapp.simulate.study import write_study
from tests.layouts import surface_dataset
from tests.support import one

pytestmark = pytest.mark.pictures

HOSTILE = "</script><img src=x onerror=document.title=1>"
# Appended to a copy of the page: use the viewer, and leave what happened in the DOM.
PROBE = """<script>
const poll = setInterval(() => {
  const viewer = document.querySelector(".viewer[data-ready]");
  if (!viewer) return;
  clearInterval(poll);
  const canvas = [...viewer.querySelectorAll("canvas")].pop(), box = canvas.getBoundingClientRect();
  const at = { clientX: box.left + box.width / 2, clientY: box.top + box.height / 2 };
  const pictures = [canvas.toDataURL()], menu = viewer.querySelector("select");
  menu.selectedIndex = 2;
  menu.dispatchEvent(new Event("change"));
  pictures.push(canvas.toDataURL());
  canvas.dispatchEvent(new MouseEvent("mousemove", at));
  canvas.dispatchEvent(new MouseEvent("click", at));
  pictures.push(canvas.toDataURL());
  document.body.textContent = JSON.stringify({
    title: document.title, pictures: new Set(pictures).size, layers: menu.textContent,
    readout: viewer.querySelector("output").textContent,
    images: [...document.images].map((image) => image.naturalWidth),
  });
}, 50);
</script>"""


FILTER = """<script>
const box = document.querySelector(".filters input[type=search]");
const shown = () => [...document.querySelectorAll(".sortable tbody tr")]
  .filter((row) => row.offsetHeight).map((row) => row.cells[0].textContent);
const seen = { all: shown().length };
box.value = "sub-0042";
box.dispatchEvent(new Event("input", { bubbles: true }));
seen.typed = shown();
box.value = "";
document.querySelector(".filters input[type=checkbox]").click();
seen.flagged = shown();
seen.overflow = document.documentElement.scrollWidth - document.documentElement.clientWidth;
document.body.textContent = JSON.stringify(seen);
</script>"""
needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")


def in_a_browser(page, folder, width=1150):
    """Return the JSON that a script in the page left as its text."""
    (folder / "moved.html").write_text(page)
    quiet = (
        "headless no-sandbox disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync dump-dom virtual-time-budget=600000"
    )
    flags = [*quiet.split(), f"user-data-dir={folder}/profile", f"window-size={width},800"]
    words = ["chromium", *(f"--{flag}" for flag in flags), folder / "moved.html"]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@needs_chromium
@pytest.mark.parametrize("kind", ["volume", "one slice", "surface"])
def test_a_moved_page_works_in_a_browser(kind, tmp_path, run):
    if kind == "surface":
        root = surface_dataset(tmp_path / "in", "fsnative", ["01"])
        events = tmp_path / "in/task-a_events.tsv"
    else:
        root = write_study(
            tmp_path / "in", 1, 2, (9, 9, 6 if kind == "volume" else 1), 5
        ).derivatives
        events = tmp_path / "in/task-objects_events.tsv"
    events.write_text(
        "onset\tduration\ttrial_type\n"
        + "".join(f"{t}\t12\t{HOSTILE}\n" for t in (10, 50, 90, 130))
    )
    run(root, tmp_path / "out", "participant", "--denoise-strategy", "none")
    page = (tmp_path / "out/sub-01.html").read_text()
    assert html.escape(HOSTILE) in page
    assert not re.search(r">\s*(n/a|nan)\s*<|<h[1-4][^>]*>[^<]*seg-", page)
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    shutil.rmtree(tmp_path / "out")
    seen = in_a_browser(page + PROBE, tmp_path)
    assert (seen["title"], seen["pictures"]) == ("sub-01: bayesparc report", 3)
    assert re.fullmatch(
        r"parcel\d+: \d+ nodes; the halves agree [\d.]+ here; z = [-\d.]+", seen["readout"]
    )
    assert len(seen["images"]) >= 8
    assert min(seen["images"]) > 100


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


def cohort(n_participants):
    """The eighth participant moves far more than the others."""

    def record(number):
        run = Run(
            confounds=[],
            dummy_scans=0,
            dropped_volumes=[],
            repetition_time=2,
            start_time=0,
            bold="",
            volumes=100,
            timeseries="",
            mean_framewise_displacement=0.9 if number == 7 else 0.1 + number % 5 / 100,
        )
        parcels = Parcels(
            kind="volume", dseg=[], n_nodes=999, n_parcels=50 + number % 5, sizes=[], stability=1
        )
        summary = ParticipantSummary(
            identity=Identity(),
            parcels=parcels,
            fit=Fit(n_samples=1),
            space=Space("volume", None),
            meshes=[],
            ensemble=[],
            runs=[run],
        )
        provenance = Provenance({"method": "ward"}, frozenset(), {}, "0.4.0", 1)
        return Record({"sub": f"{number:04d}", "seg": "ward"}, provenance, summary, [])

    return list(map(record, range(n_participants)))


def test_the_participants_table_flags_outliers():
    assert [row.outlying for row in participant_rows(cohort(9), {})] == [[]] * 7 + [["motion"], []]


@needs_chromium
def test_a_table_of_a_thousand_is_filtered_on_a_phone(tmp_path):
    page = render_page("group", tmp_path, [], cohort(1000), {}, ())
    assert "Local DCBC" not in page
    seen = in_a_browser(page + FILTER, tmp_path, 400)
    assert seen == {"all": 1000, "typed": ["sub-0042"], "flagged": ["sub-0007"], "overflow": 0}


def test_the_methods_paragraph_says_what_was_done(tmp_path, run):
    root = surface_dataset(tmp_path / "in", "cifti", ["01"])
    run(
        root,
        tmp_path / "out",
        "participant",
        "--denoise-strategy",
        "none",
        "--no-glm",
        "--no-split-half",
        "--option",
        "preset=paper",
        "--n-chains",
        "2",
    )
    record = json.loads(one(tmp_path / "out", "*record.json").read_text())
    record["Settings"]["cleaning.strategy"] = "scrubbing"
    text, references = methods_paragraph(decode(json.dumps(record).encode()))
    for words in (
        "non-steady",
        "DVARS over 1.5",
        "stretches of under 5",
        "paper preset",
        "2 × 110 sweeps",
        "WU-Minn",
    ):
        assert words in text
    assert "doi:10.1371/journal.pone.0164703" in references[0]
