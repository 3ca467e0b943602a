"""What a comparison's recipe is given, and how much memory it needs."""

from dataclasses import dataclass

import pandas as pd

from bidsapp.inference.people.questions import Question
from bidsapp.inference.statistics.univariate import N_DRAWS
from bidsapp.measures.measure import Measure
from bidsapp.results.cohort import Cohort
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group.comparisons.questions import StudyQuestion
from bidsapp.workflows.group.plan import GroupPlan

# The parts of the estimate, which a test holds to within twice the growth of the measured peak.
# Copies of everyone's edges or maps.
_VALUE_COPIES = 3
# Bytes in the table, for each edge and each group.
_TABLE_BYTES = 100
# float32 arrays of draws × rows, besides one for each tested dimension of the design.
_DRAW_COPIES = 3


@dataclass(frozen=True)
class ComparisonPlan:
    """One question, and what it is asked of.

    Attributes
    ----------
    group
        The plan of the same participants' atlas, which lends its grid and its names.
    cohort
        The results that are compared, one for each of the question's rows.
    people, readings
        The columns that were taken from their tables, and how each column was read.
    measures, contrasts
        What is compared by parcel, and the contrasts whose maps are.
    warnings
        What planning found that could make the result wrong.
    """

    group: GroupPlan
    cohort: Cohort
    study_question: StudyQuestion
    people: pd.DataFrame
    readings: list[str]
    measures: list[Measure]
    contrasts: list[str]
    warnings: list[str]

    @property
    def has_topography(self) -> bool:
        """Tell whether the results each have their own boundaries of a shared atlas to compare."""
        # Views of one result's sessions have the same boundaries.
        if any(result.is_partial for result in self.cohort.results):
            return False
        return self.cohort.first.settings.adapts and not self.study_question.is_of_task

    def memory_mb(self) -> int:
        first = self.cohort.first
        n_parcels = 0
        if first.settings.has_atlas:
            n_parcels = len(first.parcel_names)
        n_nodes = 0
        if self.contrasts or self.has_topography:
            n_nodes = first.summary.parcels.n_nodes
        return comparison_memory_mb(n_parcels, n_nodes, self.study_question.question)


def comparison_memory_mb(
    n_parcels: int, n_nodes: int, question: Question, n_draws: int = N_DRAWS
) -> int:
    """Estimate the peak, in MB: copies of the values, the table of edges, and the draws.

    Parameters
    ----------
    n_parcels, n_nodes
        Those of the connectome and those of the maps, or 0 if there are none.
    question
        Gives the number of people, of groups and of tested dimensions.
    n_draws
        The number of draws from the null distribution.
    """
    n_edges = n_parcels**2 // 2
    n_rows = len(question.rows)
    n_tested = question.design.tested_basis.shape[1]
    values_mb = fit_memory_mb(max(n_edges, n_nodes), n_rows, copies=_VALUE_COPIES)
    table_bytes = n_edges * len(question.levels) * _TABLE_BYTES
    draws_bytes = 4 * n_draws * n_rows * (_DRAW_COPIES + n_tested)
    return values_mb + (table_bytes + draws_bytes) // 2**20
