"""How well the chains of a fit agree."""

from itertools import combinations

import numpy as np

from bidsapp.evaluation.agreement import agreement
from bidsapp.models.result import Parcellation

# Comparing all pairs of chains costs the square of their number, so only the first few are.
_MOST_COMPARED_CHAINS = 4


def split_rhat(traces: np.ndarray) -> float:
    """Return the split R-hat of `traces`, which is chains × draws.

    It is infinite for chains that are stuck at different values, and NaN with too few draws or if
    nothing varies, as for a fixed number of parcels.
    """
    n_per_half = traces.shape[1] // 2
    if n_per_half < 2:
        return np.nan
    half_chains = np.vstack([traces[:, :n_per_half], traces[:, -n_per_half:]]).astype(float)
    within = half_chains.var(axis=1, ddof=1).mean()
    between = half_chains.mean(axis=1).var(ddof=1)
    if within == 0:
        return np.inf if between > 0 else np.nan
    # The estimated variance of all draws, over that within half a chain.
    variance_ratio = (n_per_half - 1) / n_per_half + between / within
    return float(np.sqrt(variance_ratio))


def _between_chain_ami(samples: np.ndarray, n_chains: int) -> float:
    """Return the mean AMI of the chains' last samples, from (n_samples, n_nodes) chain by chain."""
    chains = np.array_split(samples, n_chains)[:_MOST_COMPARED_CHAINS]
    last_samples = [chain[-1] for chain in chains]
    scores = [agreement(first, second)["ami"] for first, second in combinations(last_samples, 2)]
    if not scores:
        return np.nan
    return float(np.mean(scores))


def convergence(fit: Parcellation) -> list[dict]:
    """Compare the chains of `fit` over the second half of their sweeps, and by their last samples.

    The result is a table of one row, or of none for a method without chains.
    """
    if not fit.traces:
        return []
    n_chains, n_sweeps = fit.traces["n_parcels"].shape
    row = {
        "n_chains": n_chains,
        "n_sweeps": n_sweeps,
        "between_chain_ami": _between_chain_ami(fit.samples, n_chains),
    }
    for name, trace in fit.traces.items():
        row[f"rhat_{name}"] = split_rhat(trace[:, n_sweeps // 2 :])
    for key in ("converged", "settled", "rise_per_node"):
        row[key] = fit.settings["fitted"][key]
    return [row]
