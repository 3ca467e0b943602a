"""A measure takes one value and one row, as docs/architecture.md says."""

import numpy as np
import pandas as pd
from scipy import stats

from bidsapp.measures.measure import Measure, Values
from bidsapp.measures.registry import MEASURES
from tests.octants import BRIEF, Study


def strengths(cohort):
    values = np.column_stack([result.connectome().sum(axis=1) - 1 for result in cohort.results])
    return Values(values, pd.DataFrame({"parcel": cohort.parcel_names}))


def test_a_new_row_is_tested_stored_and_shown(tmp_path, monkeypatch):
    measure = Measure(
        stat="strength",
        read=strengths,
        must_agree=frozenset({"atlas", "mask", "cleaning"}),
        heading="Strength",
        noun="strengths",
        hint="The sum of a parcel's correlations.",
        description="Differences in each parcel's strength.",
    )
    monkeypatch.setitem(MEASURES, measure.stat, measure)
    study = Study(tmp_path, n_volumes=60)
    for number in range(1, 7):
        study.add(f"0{number}")
    study.people(group=list("aaabbb"))
    study.run("participant", *BRIEF, "--atlas", study.atlas(), "--fixed-atlas")
    study.run("group", "--compare", "group")
    own = [study.table(f"sub-0{n}*connectome_relmat.tsv").sum() - 1 for n in range(1, 7)]
    expected = stats.ttest_ind(own[3:], own[:3]).statistic
    np.testing.assert_allclose(study.table("*stat-strength_metrics.tsv").t, expected, atol=1e-3)
    page = (study.out / "group.html").read_text()
    assert ">Strength</h" in page
    assert "of 8 strengths" in page
