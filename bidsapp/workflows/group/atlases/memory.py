"""Rough estimates of each group method's peak memory, in MB.

They count *columns*: one float32 value for each node.
"""

from collections.abc import Sequence

from bidsapp.models.atlas.consensus import MOST_SAMPLES
from bidsapp.models.atlas.pooled import reduced_width
from bidsapp.results.cohort import Cohort
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.participant.planning.memory import fit_columns
from bidsapp.workflows.participant.planning.scans import Scans

# Copies of a participant's data while they are read.
_PARTICIPANT_COPIES = 2
# Copies of the pooled data, over both halves, while they are reduced and fitted.
_POOLED_COPIES = 10
# Further copies of the samples while they are combined.
_SAMPLE_COPIES = 4
# A participant's shares take two bytes for each of up to 40 candidates, old and new.
_SHARE_COLUMNS = 40
# Copies of everyone's labels in a summary.
_LABEL_COPIES = 8
# A summary holds a few dozen sums for each edge: this many bytes for each entry of a connectome.
_BYTES_PER_ENTRY = 200
# The pooled data that the baselines are fitted to, and their copies.
_SCORING_COLUMNS = 2048


def _largest(cohort: Cohort) -> tuple[int, int]:
    """Return the most nodes and the most volumes that any participant has."""
    n_nodes = max(result.summary.parcels.n_nodes for result in cohort.results)
    n_volumes = max(result.amounts.n_acquired for result in cohort.results)
    return n_nodes, n_volumes


def consensus_mb(cohort: Cohort) -> int:
    n_nodes, n_volumes = _largest(cohort)
    n_stored = sum(result.summary.fit.n_samples for result in cohort.results)
    n_samples = min(n_stored, max(MOST_SAMPLES, len(cohort)))
    pooled_width = min(reduced_width(n_nodes), n_volumes * len(cohort))
    for_pooling = _PARTICIPANT_COPIES * n_volumes + _POOLED_COPIES * pooled_width
    for_combining = _SAMPLE_COPIES * n_samples
    return fit_memory_mb(n_nodes, n_samples + max(for_combining, for_pooling), copies=1)


def hierarchical_mb(cohort: Cohort, n_procs: int) -> int:
    """Each of `n_procs` workers holds a participant. The consensus comes first, and may be more."""
    n_nodes, n_volumes = _largest(cohort)
    n_workers = min(n_procs, len(cohort))
    n_columns = _PARTICIPANT_COPIES * n_volumes * n_workers + _SHARE_COLUMNS * len(cohort)
    return max(consensus_mb(cohort), fit_memory_mb(n_nodes, n_columns, copies=1))


def majority_mb(cohort: Cohort) -> int:
    parcels = cohort.first.summary.parcels
    labels_mb = fit_memory_mb(parcels.n_nodes, len(cohort), copies=_LABEL_COPIES)
    edges_mb = _BYTES_PER_ENTRY * parcels.n_parcels**2 // 2**20
    return labels_mb + edges_mb


def joint_mb(everyone: Sequence[Scans], method: str) -> int:
    """All the data are held at once, beside what `method` needs to fit them."""
    n_nodes = max(scans.n_nodes for scans in everyone)
    n_volumes = sum(scans.n_volumes for scans in everyone)
    for_fitting = fit_columns(method, n_nodes, n_volumes)
    return fit_memory_mb(n_nodes, round(n_volumes + for_fitting + _SCORING_COLUMNS), copies=1)
