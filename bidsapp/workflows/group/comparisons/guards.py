"""What else the compared participants differ in, which could pass for the tested difference."""

import numpy as np

from bidsapp.bids.outputs.products import Products
from bidsapp.bids.text import column_key
from bidsapp.inference.permutations import compare
from bidsapp.results.participant import BUILT_IN
from bidsapp.results.records.tables import Balance
from bidsapp.workflows.group.comparisons.questions import Question

_ALPHA = 0.05
_BALANCE = "Each group's mean motion and number of volumes, and the p of their difference."
_CHECKED = {"mean_fd": "motion", "n_volumes": "amount of data"}
_REMEDIES = {
    "mean_fd": "Add --covariate mean_fd, and see the QC-FC.",
    "n_volumes": "Run the participant level with --max-time, or add --covariate n_volumes.",
}


def stage_balance(products: Products, question: Question, warnings: list[str]) -> list[Balance]:
    """Stage each group's motion and amount of data, and warn of those that differ."""
    groups, rows = np.array(question.groups), []
    for name, words in _CHECKED.items():
        values = np.array([[BUILT_IN[name](result) for result in question.results]], float)
        means = {
            str(level): float(np.nanmean(values[0, groups == level]))
            for level in sorted(set(groups))
            if np.isfinite(values[0, groups == level]).any()
        }
        by_row = question.by_row(values)
        p = compare(by_row, question.tested, n_flips=1).p[0]
        if not question.paired and not np.allclose(question.tested.weights.sum(axis=1), 0):
            # A test of a mean compares nobody.
            p = np.nan
        elif question.paired and np.ptp(by_row) == 0 and by_row[0, 0]:
            p = 0.0
        rows += [{"measure": name, "group": k, "mean": mean, "p": p} for k, mean in means.items()]
        if p < _ALPHA and name != column_key(question.column):
            adjusted = name in map(column_key, question.covariates)
            listed = "; ".join(f"{level}: {mean:.3g}" for level, mean in means.items())
            warnings.append(
                f"The groups differ in {words} ({name} of {listed}; p = {p:.2g}), which can cause "
                f"differences by itself. {'It is a covariate.' if adjusted else _REMEDIES[name]}"
            )
    products.table(rows, "balance", _BALANCE)
    return Balance.listed(rows)
