"""Rough estimates of each group method's peak memory, in MB."""

from collections.abc import Sequence

from bidsapp.models.atlas.consensus import MOST_SAMPLES
from bidsapp.models.atlas.pooled import reduced_width
from bidsapp.results.cohort import Cohort
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.participant.planning.memory import fit_columns
from bidsapp.workflows.participant.planning.scans import Scans

# For each node: the pooled data that the yardsticks are fitted to, and their copies.
_SCORING_COLUMNS = 2048


def _largest(cohort: Cohort) -> tuple[int, int]:
    """Return the most nodes and the most volumes that any participant has."""
    n_nodes = max(result.summary.parcels.n_nodes for result in cohort.results)
    return n_nodes, max(result.amounts.n_acquired for result in cohort.results)


def consensus_mb(cohort: Cohort) -> int:
    n_nodes, n_volumes = _largest(cohort)
    n_stored = sum(result.summary.fit.n_samples for result in cohort.results)
    n_samples = min(n_stored, max(MOST_SAMPLES, len(cohort)))
    pooling = 2 * n_volumes + 10 * min(reduced_width(n_nodes), n_volumes * len(cohort))
    return fit_memory_mb(n_nodes, n_samples + max(4 * n_samples, pooling), copies=1)


def hierarchical_mb(cohort: Cohort, n_procs: int) -> int:
    n_nodes, n_volumes = _largest(cohort)
    # Each worker holds two copies of a participant, and each participant's shares take two more
    # bytes for each of up to 40 candidates, old and new.
    columns = 2 * n_volumes * min(n_procs, len(cohort)) + 40 * len(cohort)
    return max(consensus_mb(cohort), fit_memory_mb(n_nodes, columns, copies=1))


def majority_mb(cohort: Cohort) -> int:
    """Everyone's labels are held a few times over, and a few dozen sums for each edge."""
    parcels = cohort.first.summary.parcels
    of_edges = 200 * parcels.n_parcels**2 >> 20
    return fit_memory_mb(parcels.n_nodes, len(cohort), copies=8) + of_edges


def joint_mb(everyone: Sequence[Scans], method: str) -> int:
    n_nodes = max(scans.n_nodes for scans in everyone)
    n_volumes = sum(scans.n_volumes for scans in everyone)
    fitting = fit_columns(method, n_nodes, n_volumes)
    return fit_memory_mb(n_nodes, round(n_volumes + fitting + _SCORING_COLUMNS), copies=1)
