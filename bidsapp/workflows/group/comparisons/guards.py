"""What else could pass for the tested difference: motion, the amount of data, or a copied scan."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.bids.text import column_key
from bidsapp.errors import list_names
from bidsapp.inference.people.questions import Question
from bidsapp.inference.statistics.univariate import each_measure
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import BUILT_IN
from bidsapp.results.records.tables import Balance
from bidsapp.workflows.group.comparisons.questions import StudyQuestion

_ALPHA = 0.05
_BALANCE = "Each group's mean motion and number of volumes, and the p of the same test on those."
_CHECKED = {"mean_fd": "motion", "n_volumes": "amount of data"}
_REMEDIES = {
    "mean_fd": "Add --covariate mean_fd, and see the QC-FC.",
    "n_volumes": "Run the participant level with --max-time, or add --covariate n_volumes.",
}


def _p_of(values: np.ndarray, question: Question) -> float:
    by_person, design = question.by_person(values[None]), question.unadjusted
    if not np.allclose(design.weights.sum(axis=1), 0):
        # The mean of everyone is tested. That compares nobody, unless it is of their changes.
        if not question.is_paired:
            return np.nan
        # The very same change in everyone has no variance to be tested by.
        if np.ptp(by_person) == 0 and by_person[0, 0]:
            return 0.0
    return each_measure(by_person, design, n_draws=1).p[0]


def stage_balance(
    products: StagedOutputs, inquiry: StudyQuestion, warnings: list[str]
) -> list[Balance]:
    """Stage each group's motion and amount of data, and warn of those that differ."""
    question, rows = inquiry.question, []
    for name, words in _CHECKED.items():
        values = np.array([BUILT_IN[name](result) for result in inquiry.results], float)
        means = {
            str(level): float(np.nanmean(values[question.groups == level]))
            for level in question.levels
            if np.isfinite(values[question.groups == level]).any()
        }
        p = _p_of(values, question)
        rows += [{"measure": name, "group": k, "mean": mean, "p": p} for k, mean in means.items()]
        if p < _ALPHA and name not in map(column_key, question.terms):
            listed = "; ".join(f"{level}: {mean:.3g}" for level, mean in means.items())
            found = f"The groups differ in {words} ({name} of {listed}; p = {p:.2g})"
            if question.scores:
                found = f"{question.name} goes with {words} ({name}; p = {p:.2g})"
            is_adjusted = name in map(column_key, question.covariates)
            remedy = "It is a covariate." if is_adjusted else _REMEDIES[name]
            warnings.append(f"{found}, which can cause differences by itself. {remedy}")
    products.table(rows, "balance", _BALANCE)
    return Balance.listed(rows)


def on_shared_scans(cohort: Cohort) -> Iterator[str]:
    """Name the participants who were given the very same file."""
    owners = defaultdict(set)
    for result in cohort.results:
        for uri, checksum in result.record.provenance.inputs.items():
            if "_bold." in uri and not uri.endswith(".json"):
                owners[checksum].add(result.participant_id)
    if shared := {" and ".join(sorted(names)) for names in owners.values() if len(names) > 1}:
        yield f"These have the same scan under two labels: {list_names(shared)}. Leave one of each out."
