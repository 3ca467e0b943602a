"""The pages in Chromium, with a mouse at a desktop's width and a finger at a phone's."""

import html
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from bidsapp.cli import main
from bidsapp.reports.page import render_page
from bidsapp.simulate.study import write_study
from tests.layouts import surface_dataset
from tests.octants import BRIEF, Study
from tests.reports.records import cohort

pytestmark = [
    pytest.mark.pictures,
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium"),
]
HOSTILE = "</script><img src=x onerror=document.title=1>"
SCREENS = {
    "desktop": {"viewport": {"width": 1150, "height": 800}},
    "phone": {"viewport": {"width": 375, "height": 700}, "has_touch": True, "is_mobile": True},
}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture(params=SCREENS)
def page(browser, request):
    page, errors = browser.new_page(**SCREENS[request.param]), []
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    assert not errors
    page.close()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Eight people under an atlas of octants, of whom the seventh moves far more."""
    study = Study(tmp_path_factory.mktemp("browser"), n_volumes=60)
    for number in range(1, 9):
        study.add(f"{number:02d}", fd=0.9 if number == 7 else 0.1 + number / 200)
    rows = [f"{n}\tOctant {n}\t{'Left' if n < 5 else 'Right'}\n" for n in range(1, 9)]
    study.atlas().with_suffix(".tsv").write_text("".join(["index\tname\tnetwork\n", *rows]))
    study.run("participant", *BRIEF, "--atlas", study.atlas(), "--outputs=essential")
    return study.people(sex=["male", "female"] * 4).run("group", "--compare=sex").out


def open_viewer(page, path):
    page.goto(path.as_uri())
    page.wait_for_selector(".viewer[data-ready]")
    return page.locator(".viewer output")


def point_at(page, canvas, x, y):
    box = canvas.bounding_box()
    act = canvas.tap if page.viewport_size["width"] < 600 else canvas.click
    act(position={"x": x * box["width"], "y": y * box["height"]})


def shown(page):
    return page.locator(".sortable tbody tr:visible .name").all_text_contents()


def test_a_tap_or_click_names_the_parcel_under_it(page, folder):
    readout, axial = open_viewer(page, folder / "sub-01.html"), page.locator("canvas").last
    for x, y, words in (
        (0.05, 0.95, "Octant 1 (Left): 48 nodes; at 5, -10, 26 mm"),
        (0.55, 0.45, "Octant 7 (Right): 48 nodes; at 17, 2, 26 mm"),
        (0.45, 0.45, "Octant 3 (Left): 48 nodes; at 14, 2, 26 mm"),
    ):
        point_at(page, axial, x, y)
        expect(readout).to_have_text(words)


def test_the_viewer_works_by_keyboard_and_finds_a_parcel_by_name(page, folder):
    readout, axial = open_viewer(page, folder / "sub-01.html"), page.locator("canvas").last
    axial.focus()
    page.keyboard.press("ArrowLeft")
    expect(readout).to_contain_text("Octant 1")
    before = axial.evaluate("canvas => canvas.toDataURL()")
    page.keyboard.press("Enter")
    assert axial.evaluate("canvas => canvas.toDataURL()") != before
    page.get_by_label("Find a parcel").fill("octant 8")
    expect(readout).to_contain_text("Octant 8 (Right)")
    point_at(page, axial, 0.9, 0.1)
    expect(readout).to_contain_text("Octant 8")
    page.get_by_label("Find a parcel").fill("nonsense")
    expect(readout).to_have_text("No parcel is called nonsense.")


def test_the_list_is_filtered_by_name_and_group_also_after_going_back(page, folder):
    page.goto((folder / "group.html").as_uri())
    box = page.get_by_label("Filter")
    box.fill("male")
    assert shown(page) == ["sub-01", "sub-03", "sub-05", "sub-07"]
    for text in ("09", "2009"):
        box.fill(text)
        assert shown(page) == []
    box.fill("07")
    page.get_by_role("link", name="sub-07").click()
    expect(page.locator("main > .caution")).to_contain_text("displacement in mm is 0.9")
    page.go_back()
    expect(box).to_have_value("07")
    expect(page.locator(".filters output")).to_have_text("1 of 8 rows")
    page.goto((folder / "sub-01.html").as_uri())
    expect(page.locator("main > .caution")).to_have_count(0)
    page.get_by_role("link", name="Back to the group").click()
    expect(page).to_have_title("group: bayesparc report")


def test_a_table_of_a_thousand_is_filtered(page, tmp_path):
    page.set_content(render_page("group", tmp_path, [], cohort(1000), {}, ()))
    assert len(shown(page)) == 1000
    page.get_by_label("Filter").fill("sub-0042")
    assert shown(page) == ["sub-0042"]
    page.get_by_label("Filter").fill("")
    page.get_by_label("Only flagged").check()
    assert shown(page) == ["sub-0007"]


@pytest.fixture(scope="module", params=["volume", "one slice", "surface"])
def moved(request, tmp_path_factory):
    """A page by itself, of a study whose condition has a hostile name."""
    folder = tmp_path_factory.mktemp("moved")
    if request.param == "surface":
        root, task = surface_dataset(folder / "in", "fsnative", ["01"]), "a"
    else:
        shape = 9, 9, 6 if request.param == "volume" else 1
        root, task = write_study(folder / "in", 1, 2, shape, 5).derivatives, "objects"
    rows = [f"{onset}\t12\t{HOSTILE}\n" for onset in (10, 50, 90, 130)]
    events = "".join(["onset\tduration\ttrial_type\n", *rows])
    (folder / f"in/task-{task}_events.tsv").write_text(events)
    assert main([str(root), str(folder / "out"), "participant", "--denoise-strategy=none"]) == 0
    path = shutil.move(folder / "out/sub-01.html", folder / "moved.html")
    shutil.rmtree(folder / "out")
    return path


def test_a_moved_page_works(page, moved):
    text = moved.read_text()
    assert html.escape(HOSTILE) in text
    assert not re.search(r">\s*(n/a|nan)\s*<|<h[1-4][^>]*>[^<]*seg-|src=\"(?!data:)", text)
    readout, canvas = open_viewer(page, moved), page.locator("canvas").last
    pictures = {canvas.evaluate("canvas => canvas.toDataURL()")}
    expect(page.locator(".scale")).to_be_hidden()
    page.locator(".viewer select").select_option(index=2)
    expect(page.locator(".scale")).to_have_text("z: -88")
    pictures.add(canvas.evaluate("canvas => canvas.toDataURL()"))
    point_at(page, canvas, 0.5, 0.5)
    pictures.add(canvas.evaluate("canvas => canvas.toDataURL()"))
    assert (page.title(), len(pictures)) == ("sub-01: bayesparc report", 3)
    expect(readout).to_have_text(re.compile(r"^parcel\d+: \d+ nodes; at .* mm; z = [-\d.]+$"))
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) >= 8
    assert min(widths) > 100
