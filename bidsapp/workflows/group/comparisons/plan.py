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


@dataclass(frozen=True)
class ComparisonPlan:
    """One question, and what it is asked of.

    Attributes
    ----------
    group
        The plan of the same participants' atlas, which lends its grid and its names.
    people, readings
        The columns that were taken from their tables, and how each column was read.
    measures, contrasts
        What is compared by parcel, and the contrasts whose maps are.
    warnings
        What planning found that could make the result wrong.
    """

    group: GroupPlan
    cohort: Cohort
    inquiry: StudyQuestion
    people: pd.DataFrame
    readings: list[str]
    measures: list[Measure]
    contrasts: list[str]
    warnings: list[str]

    @property
    def has_topography(self) -> bool:
        """Tell whether the results each have their own boundaries of a shared atlas."""
        are_own = not any(result.is_partial for result in self.cohort.results)
        return self.cohort.first.settings.adapts and are_own and not self.inquiry.is_of_task

    def memory_mb(self) -> int:
        first = self.cohort.first
        n_parcels = len(first.parcel_names) if first.settings.has_atlas else 0
        n_nodes = first.summary.parcels.n_nodes if self.contrasts or self.has_topography else 0
        return comparison_memory_mb(n_parcels, n_nodes, self.inquiry.question)


def comparison_memory_mb(
    n_parcels: int, n_nodes: int, question: Question, n_draws: int = N_DRAWS
) -> int:
    """Estimate the peak: copies of the values, the table of edges, and the draws.

    `n_parcels` are those of the connectome and `n_nodes` those of the maps, or 0 without any.
    """
    n_edges, n_rows = n_parcels**2 // 2, len(question.rows)
    values_mb = fit_memory_mb(max(n_edges, n_nodes), n_rows, copies=3)
    table_bytes = n_edges * len(question.levels) * 100
    draws_bytes = n_draws * n_rows * 4 * (3 + question.design.tested_basis.shape[1])
    return values_mb + ((table_bytes + draws_bytes) >> 20)
