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

# The halves' fits and yardsticks; then the GLM's smoothers, each of its maps, and its halves.
_HALVES, _GLM, _MAP, _GLM_HALVES = 900, 500, 70, 950
# An adapted atlas's priors and posteriors, each of nodes × candidates.
_CANDIDATES = 320
# The default method does without scikit-learn and scipy.stats.
_NOT_LOADED_MB = 60


def fit_columns(method: str, n_nodes: int, n_volumes: int) -> float:
    """Return what a fit holds beside its data."""
    working = working_share(n_nodes, n_volumes) * n_volumes
    if method == "caesar":
        return working + min(working, SKETCH_WIDTH)
    if method == "individual":
        # It averages whole numbers of volumes, and holds them again as halves.
        return 2 * min(1.5 * working, n_volumes) + _CANDIDATES
    return find_method(method).copies * n_volumes


def peak_mb(scans: Scans, config: Config, n_nodes: int, n_maps: int) -> int:
    runs, split = scans.runs, config.split_half
    held, longest = scans.n_volumes, max(len(run.volumes) for run in runs)
    if scans.may_be_cut(config):
        held += sum(run.nuisance(run.volumes).shape[1] for run in runs)
    steps = (
        min(config.n_procs, len(runs)) * longest,
        fit_columns(config.model.name, n_nodes, scans.n_volumes) + split * _HALVES,
        bool(n_maps) * (3.8 * longest + _GLM + _MAP * n_maps + split * _GLM_HALVES),
    )
    # The halves of a single run are copies, but their steps need less than the whole's.
    columns = held * (1.7 if split and len(runs) == 1 else 1) + max(steps)
    saved = _NOT_LOADED_MB * (config.model.name == "caesar")
    return fit_memory_mb(n_nodes, round(columns), copies=1) - saved
