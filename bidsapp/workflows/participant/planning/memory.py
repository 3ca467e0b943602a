"""The peak memory of a participant's job: the data that it holds, and its costliest step.

Amounts are in columns: one float32 for each node. They were fitted to measured peaks, from 500 to
235,000 nodes and from 80 to 4,800 volumes, so as to lie just above them.
"""

from bidsapp.arrays import working_share
from bidsapp.config import Config
from bidsapp.models.core.reshape import SKETCH_WIDTH
from bidsapp.models.registry import find_method
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.participant.planning.scans import Scans

# The halves' fits, and the baselines that they are compared with.
_HALVES_COLUMNS = 900
# The GLM's smoothers.
_GLM_COLUMNS = 500
# Each of the GLM's contrasts or seeds, in all arms.
_COLUMNS_PER_MAP = 70
# The GLM of the halves.
_GLM_HALVES_COLUMNS = 950
# The GLM works run by run, and holds about so many copies of the longest.
_GLM_RUN_COPIES = 3.8
# The halves of a single run are copies, but their steps need less than the whole's.
_SPLIT_RUN_COPIES = 1.7
# An adapted atlas's priors and posteriors, each of nodes × candidates.
_CANDIDATE_COLUMNS = 320
# Adapting an atlas averages whole numbers of volumes, which can leave this times the working share.
_BINNING_EXCESS = 1.5
# The default method does without scikit-learn and scipy.stats.
_NOT_LOADED_MB = 60


def fit_columns(method: str, n_nodes: int, n_volumes: int) -> float:
    """Return the columns that a `method` holds beside data of `n_nodes` × `n_volumes`."""
    working = working_share(n_nodes, n_volumes) * n_volumes
    if method == "caesar":
        return working + min(working, SKETCH_WIDTH)
    if method == "individual":
        binned = min(_BINNING_EXCESS * working, n_volumes)
        # It holds the averaged volumes again as halves.
        return 2 * binned + _CANDIDATE_COLUMNS
    return find_method(method).copies * n_volumes


def _data_columns(scans: Scans, config: Config) -> float:
    """Return the columns of the cleaned data, which are held throughout."""
    columns: float = scans.n_volumes
    if scans.may_be_cut(config):
        columns += sum(run.nuisance(run.volumes).shape[1] for run in scans.runs)
    if config.split_half and len(scans.runs) == 1:
        columns *= _SPLIT_RUN_COPIES
    return columns


def _step_columns(scans: Scans, config: Config, n_nodes: int, n_maps: int) -> float:
    """Return the further columns of the costliest step: cleaning, parcellating or the GLM."""
    longest_run = max(len(run.volumes) for run in scans.runs)
    cleaning = min(config.n_procs, len(scans.runs)) * longest_run

    parcellating = fit_columns(config.model.name, n_nodes, scans.n_volumes)
    if config.split_half:
        parcellating += _HALVES_COLUMNS

    glm = 0.0
    if n_maps:
        glm = _GLM_RUN_COPIES * longest_run + _GLM_COLUMNS + _COLUMNS_PER_MAP * n_maps
        if config.split_half:
            glm += _GLM_HALVES_COLUMNS
    return max(cleaning, parcellating, glm)


def peak_mb(scans: Scans, config: Config, n_nodes: int, n_maps: int) -> int:
    """Estimate the peak, in MB, for `scans` on `n_nodes`, with `n_maps` contrasts and seeds."""
    columns = _data_columns(scans, config) + _step_columns(scans, config, n_nodes, n_maps)
    megabytes = fit_memory_mb(n_nodes, round(columns), copies=1)
    if config.model.name == "caesar":
        megabytes -= _NOT_LOADED_MB
    return megabytes
