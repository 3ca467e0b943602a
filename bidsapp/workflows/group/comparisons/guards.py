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

# A confound is warned of under the conventional p, uncorrected, whatever the comparison's alpha.
_ALPHA = 0.05

_BALANCE = "Each group's mean motion and number of volumes, and the p of the same test on those."
# The built-in columns that are checked, and what a warning calls them.
_CONFOUNDS = {"mean_fd": "motion", "n_volumes": "amount of data"}
_REMEDIES = {
    "mean_fd": "Add --covariate mean_fd, and see the QC-FC.",
    "n_volumes": "Run the participant level with --max-time, or add --covariate n_volumes.",
}


def _p_of(values: np.ndarray, question: Question) -> float:
    """Ask the question, without its covariates, of `values` (n_rows,)."""
    by_person = question.by_person(values[None])
    design = question.unadjusted
    is_difference = np.allclose(design.weights.sum(axis=1), 0)
    if not is_difference:
        # The mean of everyone is tested. That compares nobody, unless it is of their changes.
        if not question.is_paired:
            return np.nan
        # The very same change in everyone has no variance to be tested by.
        if np.ptp(by_person) == 0 and by_person[0, 0] != 0:
            return 0.0
    return each_measure(by_person, design, n_draws=1).p[0]


def _group_means(values: np.ndarray, question: Question) -> dict[str, float]:
    """Average `values` (n_rows,) in each group that has any."""
    means = {}
    for level in question.levels:
        in_group = values[question.groups == level]
        if np.isfinite(in_group).any():
            means[str(level)] = float(np.nanmean(in_group))
    return means


def _warning_of(name: str, means: dict[str, float], p: float, question: Question) -> str:
    """Say that the confound of this `name` goes with what is tested, and what to do."""
    words = _CONFOUNDS[name]
    if question.scores:
        finding = f"{question.name} goes with {words} ({name}; p = {p:.2g})"
    else:
        listed = "; ".join(f"{level}: {mean:.3g}" for level, mean in means.items())
        finding = f"The groups differ in {words} ({name} of {listed}; p = {p:.2g})"
    remedy = _REMEDIES[name]
    if name in map(column_key, question.covariates):
        remedy = "It is a covariate."
    return f"{finding}, which can cause differences by itself. {remedy}"


def stage_balance(
    products: StagedOutputs, study_question: StudyQuestion, warnings: list[str]
) -> list[Balance]:
    """Stage each group's motion and amount of data, and add to `warnings` those that differ."""
    question = study_question.question
    rows = []
    for name in _CONFOUNDS:
        read = BUILT_IN[name]
        values = np.array([read(result) for result in study_question.results], float)
        means = _group_means(values, question)
        p = _p_of(values, question)
        for group, mean in means.items():
            rows.append({"measure": name, "group": group, "mean": mean, "p": p})
        is_tested = name in map(column_key, question.terms)
        if p < _ALPHA and not is_tested:
            warnings.append(_warning_of(name, means, p, question))
    products.table(rows, "balance", _BALANCE)
    return Balance.listed(rows)


def on_shared_scans(cohort: Cohort) -> Iterator[str]:
    """Name the participants who were given the very same file."""
    owners = defaultdict(set)
    for result in cohort.results:
        for uri, checksum in result.record.provenance.inputs.items():
            if "_bold." in uri and not uri.endswith(".json"):
                owners[checksum].add(result.participant_id)
    sharing = {" and ".join(sorted(names)) for names in owners.values() if len(names) > 1}
    if sharing:
        yield (
            f"These have the same scan under two labels: {list_names(sharing)}. Leave one of each "
            "out."
        )
