"""Each sentence of the methods paragraph appears just for the runs that it is true of."""

import html
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bidsapp.cli import main
from tests.layouts import surface_dataset, write_volume
from tests.octants import BRIEF, OCTANTS, SHAPE, WARD, Study
from tests.support import one


def methods_in(path):
    """Return each result's paragraph with its references, in the page's order."""
    found = re.findall(r'<div class="methods">(.*?)</div>', path.read_text(), re.DOTALL)
    return list(map(html.unescape, found))


def plain_run(folder):
    study = Study(folder, n_volumes=60).add().run("participant", *BRIEF, *WARD)
    return methods_in(study.out / "sub-01.html")


def busy_run(folder):
    study = Study(folder).add().add(run=2)
    path = study.file("*run-1*confounds*.tsv")
    table = pd.read_csv(path, sep="\t").assign(non_steady_state_outlier00=np.eye(120)[0])
    table.to_csv(path, sep="\t", index=False)
    path = study.file("*run-2*preproc_bold.nii.gz")
    bold = nib.load(path).get_fdata()
    bold[..., 70], bold[..., -2:] = 0.1 * bold[..., 70], bold[..., [-3]]
    write_volume(path, bold, 2.0, study.affine)
    write_volume(folder / "roi.nii", np.ones(SHAPE, np.uint8), affine=study.affine)
    flags = (
        "--fd-thresh=0.4 --smoothing-fwhm=4 --band-pass 0.005 0.2 --global-signal --max-time=400 "
        "--contrast=a-b --hrf-model=glover+derivative --two-sided --correction=fdr --glm-fwhm=5"
    )
    study.run("participant", *flags.split(), "--mask", folder / "roi.nii")
    return methods_in(study.out / "sub-01.html")


def denoised_run(folder):
    study = Study(folder, n_volumes=60).add()
    bold, table = study.file("*preproc_bold.nii.gz"), study.file("*confounds*.tsv")
    bold.rename(str(bold).replace("preproc", "denoised"))
    study.file("*brain_mask*").unlink()
    table.rename(str(table).replace("desc-confounds_timeseries", "motion"))
    outliers = pd.DataFrame({"framewise_displacement": np.eye(60, dtype=int)[9]})
    outliers.to_csv(str(table).replace("desc-confounds_timeseries", "outliers"), index=False)
    flags = "--bold-desc=denoised", "--denoise-strategy=none", "--seed-region=8,-4,23"
    study.file("*events.tsv").unlink()
    study.run("participant", *WARD, "--no-split-half", *flags)
    return methods_in(study.out / "sub-01.html")


def surface_run(folder):
    root = surface_dataset(folder / "in", "cifti", ["01"])
    flags = *BRIEF, "--denoise-strategy=none", "--atlas=Yeo17", "--option=preset=paper"
    assert main([str(root), str(folder / "out"), "participant", *flags, "--dummy-scans=2"]) == 0
    assert "WU-Minn" in (folder / "out/sub-01.html").read_text()
    return methods_in(folder / "out/sub-01.html")


def group_runs(folder):
    study = Study(folder, n_volumes=60)
    for number in range(9):
        shifted = np.where((np.indices(SHAPE)[0] == 4) & (OCTANTS == 5) & (number < 4), 1, OCTANTS)
        study.add(f"{number + 1:02d}", labels=shifted)
    atlas = shutil.move(study.atlas(), folder / "Schaefer2018_MNI152NLin2009cAsym.nii")
    study.run("participant", "--atlas", atlas, "--contrast=a")
    columns = {"age": [3, 5, 4, 8, 7, 2, 6, 9, 1], "home": list("abcdefggh"), "bad": [0] * 8 + [1]}
    study.people(group=list("xxxxyyyyy"), **columns)
    flags = "--covariate=age", "--family=home", "--exclude=bad", "--connectome=individual"
    study.run("group", "--compare=group", *flags)
    return methods_in(study.out / "group.html")


def learned_runs(folder):
    study = Study(folder, n_volumes=60).add().add("02")
    study.run("participant", *BRIEF, "--method=ward", "--parcel-size=11")
    study.run("group", "--group-method=hierarchical", "--no-split-half")
    study.run("participant", *BRIEF, "--atlas=hierarchical", "--fixed-atlas")
    assert one(study.out, "sub-01*fixedHierarchical*record.json")
    return methods_in(study.out / "group.html")[0], methods_in(study.out / "sub-01.html")[0]


RUNS = {
    plain_run: ["plain"],
    busy_run: ["busy"],
    denoised_run: ["denoised"],
    surface_run: ["surface"],
    group_runs: ["comparison", "summary"],
    learned_runs: ["learned", "fixed"],
}
SENTENCES = {
    "2 runs of the task a (in MNI152NLin2009cAsym space, TR 2 s, 120 volumes in a run)": "busy",
    "1 run of the task a for each participant": "comparison summary learned",
    "denoised by XCP-D": "denoised",
    "XCP-D marked as outliers": "denoised",
    "limited to the mask roi.nii": "busy",
    "limited to the brain mask": "plain comparison summary learned fixed",
    "marked them as non-steady": "busy",
    "the first 2 volumes": "surface",
    "displacement over 0.4 mm": "busy",
    "gross outliers": "busy",
    "repeated volumes": "busy",
    "beyond the first 400 s": "busy",
    "That left 59 of 60 volumes": "denoised",
    "smoothed (4 mm FWHM)": "busy",
    "six motion parameters": "plain busy comparison summary learned fixed",
    "the global signal": "busy",
    "filtered (0.005 to 0.2 Hz)": "busy",
    "high-pass filtered (128 s)": "plain comparison summary learned fixed",
    "Each run was z-scored": "denoised surface",
    "was set to 8": "plain denoised",
    "for a width of 11 mm": "learned",
    "inferred from the data": "busy",
    "doi:10.1371/journal.pone.0164703": "busy",
    "The noise was fitted": "busy",
    "The atlas Yeo17 (Yeo et al., 2011) was adapted": "surface",
    "doi:10.1152/jn.00338.2011": "surface",
    "doi:10.1093/cercor/bhx179": "comparison summary",
    "doi:10.1162/imag_a_00408": "comparison summary learned",
    "applied unchanged": "fixed",
    "paper preset": "surface",
    "HCP's average fsLR surface": "surface",
    "Data were provided": "",
    "within the atlas's unchanged boundaries": "surface",
    "evidence accumulation (Fred and Jain": "learned",
    "that it was in most often": "summary",
    "split into odd and even runs": "busy",
    "ICC(2,1)": "summary",
    "glover response (Abraham et al., 2014) and its time derivative": "busy",
    "spm response": "comparison summary",
    "The contrast was “a-b”": "busy",
    "The contrast was “a”": "comparison summary",
    "seed at 8, -4, 23 mm": "denoised",
    "smoothed by 5 mm FWHM": "busy",
    "averaged over posterior samples": "busy comparison summary",
    "fixed effects": "busy",
    "two-sided false discovery rate": "busy",
    "rotated residuals": "denoised",
    "one-sample t tests": "summary",
    "The GLM's reliability": "busy summary",
    "We compared 8 participants in edges": "comparison",
    "within each participant's own boundaries": "comparison",
    "whom bad marked": "comparison",
    "to test group, adjusted for age": "comparison",
    "arXiv:1008.5070": "comparison",
    "a score test": "comparison",
    "cluster-robust": "comparison",
    "7 families": "comparison",
    "HC2": "",
    "two sessions": "",
}


@pytest.fixture(scope="module")
def paragraphs(tmp_path_factory):
    found = {}
    for make, names in RUNS.items():
        found |= zip(names, make(tmp_path_factory.mktemp(names[0])), strict=True)
    return found


def test_each_sentence_is_there_just_where_it_is_true(paragraphs):
    found = {
        words: " ".join(name for name, text in paragraphs.items() if words in text)
        for words in SENTENCES
    }
    assert found == SENTENCES


def test_every_citation_has_its_reference_and_every_reference_is_cited(paragraphs):
    for text in paragraphs.values():
        paragraph, _, references = text.partition("</p>")
        cited = re.findall(r"(\w+) (?:et al\.|and \w+), (\d{4})", paragraph)
        assert set(cited) == set(re.findall(r"<li>(\w+) .*?\((\d{4})\)", references))
